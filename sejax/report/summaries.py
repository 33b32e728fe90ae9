"""What the report's tables say."""

import itertools
from collections.abc import Sequence

import numpy as np

from sejax.report import names
from sejax.report.curves import asked_curves, final_values
from sejax.report.statistics import (
    Comparison,
    Estimate,
    bootstrap_mean,
    bootstrap_means,
    compare,
    knows_relapses,
    time_to_solve,
)
from sejax.report.tables import Cell, Number, Section, Style, render
from sejax.results import Results, Runs
from sejax.results.panel import Clock

_MAX_ROUND_ROBIN = 7  # with more learners than this, each is compared with the first only
_CLOCKS: tuple[Clock, ...] = "episodes", "samples"
_INTERVALS = "Means, with 95% bootstrap intervals over instances and then seeds."


def format_summary(results: Results, style: Style = "text") -> str:
    """For each game, every learner's time to solve, and its final NashConv and metrics."""
    known = list(filter(knows_relapses, results))
    relapsed = any(_relapsed(runs).any() for runs in known)
    finals = ["nash_conv", *asked_curves(results)]
    header = ["learner", "solved", *["stayed solved"] * relapsed, "certified", "episodes to solve"]
    header += [*["stayed solved from"] * relapsed, "samples to solve"]
    header += [f"final {names.final_name(curve)}" for curve in finals]
    sections = [
        Section(game, header, [_summary_row(runs, relapsed, finals) for runs in pairs])
        for game, pairs in _by_game(results).items()
    ]

    notes = [_INTERVALS]
    if relapsed:
        notes.append(
            "Solved is a first hit. A run stayed solved from the episode shown to its end."
        )
    elif not all(map(knows_relapses, results)):
        notes.append("Solved is a first hit.")
    elif any(np.isfinite(runs.solved_episode).any() for runs in results):
        notes.append("Every run that solved stayed solved from then on.")
    if any(time_to_solve(runs, stayed=knows_relapses(runs))[1].any() for runs in results):
        notes.append("A > marks a lower bound: censored runs, unsolved, count as all they played.")
    if any(map(_is_void, results)):
        notes.append("A void certificate is one whose bounds may have closed on a wrong value.")
    if any(runs.withheld.any() for runs in results):
        notes.append("Runs whose verdict is withheld count in no time to solve.")
    finished = sum(int(runs.finished.sum()) for runs in results)
    if finished < (planned := sum(runs.finished.size for runs in results)):
        instances, seeds = np.max([runs.finished.shape for runs in results], axis=0)
        notes.append(
            f"The sweep is partial: {finished:,} of {planned:,} runs are finished. To complete it, "
            f"repeat the sweep with --instances {instances} --seeds {seeds}."
        )
    return render(sections, notes, style)


def format_comparisons(results: Results, style: Style = "text") -> str:
    """For each game, the learners compared in pairs. Empty if there is nothing to compare."""
    header = "A", "B", "episodes A / B", "samples A / B", "A first", "B first", "tied", "undecided"
    sections = []
    for game, pairs in _by_game(results).items():
        matches = list(itertools.combinations(pairs, 2))
        if len(pairs) > _MAX_ROUND_ROBIN:
            matches = matches[: len(pairs) - 1]
        if matches:
            rows = [_comparison_row(*match) for match in matches]
            sections.append(Section(f"{game}, paired by instance and seed", header, rows, labels=2))
    notes = [
        "Ratios of mean times to solve. With censored runs, < and > mark a bound, and ? a ratio",
        "that could lie on either side. The counts are of runs, by the episode that solved them.",
    ]
    return render(sections, notes, style) if sections else ""


def format_cross_play(results: Results, style: Style = "text") -> str:
    """For each game, the expected return of each learner's saved policy against each other's."""
    sections = []
    for game in _by_game(results):
        learners = [runs.learner for runs in results if runs.game == game]
        returns = results.cross_play(game)  # [max's learner, min's learner, instance, seed]
        # Columns go by the rows' numbers, as whole labels would make the table too wide.
        numbers = [f"({index + 1})" for index in range(len(learners))]
        rows: list[list[Cell]] = [
            [f"{number} {learner}", *(_number(bootstrap_mean(cell)) for cell in row)]
            for number, learner, row in zip(numbers, learners, returns, strict=True)
        ]
        header = ["max player", *(f"against {number}" for number in numbers)]
        sections.append(Section(f"{game}, cross-play", header, rows))
    note = (
        "The row's expected return as max against the column as min, on the same instance and seed."
    )
    return render(sections, [note, _INTERVALS], style)


def _by_game(results: Results) -> dict[str, list[Runs]]:
    games: dict[str, list[Runs]] = {game: [] for game in results.games}
    for runs in results:
        if runs.finished.any():
            games[runs.game].append(runs)
    return {game: pairs for game, pairs in games.items() if pairs}


def _relapsed(runs: Runs) -> np.ndarray:  # [instance, seed]
    return np.isfinite(runs.solved_episode) & (runs.stayed_solved_episode != runs.solved_episode)


def _is_void(runs: Runs) -> bool:
    """Whether some run's bounds closed though they prove nothing. A table outlives a warning."""
    return bool(runs.caveat and np.isfinite(runs.certified_episode).any())


def _summary_row(runs: Runs, relapsed: bool, finals: Sequence[str]) -> list[Cell]:
    def count(episodes: np.ndarray) -> str:
        return f"{np.isfinite(episodes).sum():,}/{runs.finished.sum():,}"

    def remark(flags: np.ndarray, word: str) -> str:
        return f"{flags.sum():,} {word}" if flags.any() else ""

    times = [time_to_solve(runs, clock) for clock in _CLOCKS]
    times.append(time_to_solve(runs, stayed=knows_relapses(runs)))
    means = bootstrap_means([time for time, _ in times] + [final_values(runs, y) for y in finals])
    episodes, samples, since = (
        _number(mean, whole=True)._replace(mark=">" if censored.any() else "")
        for mean, (_, censored) in zip(means, times, strict=False)
    )
    loss, *others = map(_number, means[len(times) :])
    stayed: list[Cell] = [count(runs.stayed_solved_episode), since]
    if not knows_relapses(runs):
        stayed = ["unknown"] * 2
    return [
        runs.learner,
        Number(count(runs.solved_episode), remark=remark(runs.withheld, "withheld")),
        *(stayed[:1] if relapsed else []),
        Number(count(runs.certified_episode), remark="void" * _is_void(runs)),
        episodes,
        *(stayed[1:] if relapsed else []),
        samples,
        loss._replace(remark=remark(runs.failed, "failed")),
        *others,
    ]


def _comparison_row(first: Runs, second: Runs) -> list[Cell]:
    episodes, samples = (compare(first, second, clock) for clock in _CLOCKS)
    counts = episodes.faster, episodes.slower, episodes.tied, episodes.undecided
    ratios = _ratio(episodes), _ratio(samples)
    return [first.learner, second.learner, *ratios, *(f"{count:,}" for count in counts)]


def _ratio(comparison: Comparison) -> Number:
    first, second = comparison.censored
    mark = "?" if first and second else ">" if first else "<" if second else ""
    return _number(comparison.ratio)._replace(mark=mark)


def _number(estimate: Estimate, whole: bool = False) -> Number:
    """Three digits, or as many more as tell the ends of the interval apart."""
    if np.isnan(estimate.value):
        return Number("none")
    size, spread = abs(estimate.value), estimate.high - estimate.low
    digits = max(3, int(np.log10(size / spread)) + 2) if size > spread > 1e-9 * size else 3
    whole |= 10**digits - 0.5 <= size < 1e12
    value, low, high = (format(end, "z,.0f" if whole else f"z,.{digits}g") for end in estimate)
    return Number(value, None if np.isnan(spread) or low == high else (low, high))
