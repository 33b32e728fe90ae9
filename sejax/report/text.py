"""The tables that the command prints."""

import itertools
from collections.abc import Sequence

import numpy as np

from sejax.report.statistics import Comparison, Estimate, bootstrap_mean, compare, time_to_solve
from sejax.results import Results, Runs
from sejax.results.panel import Clock

_MAX_ROUND_ROBIN = 7  # with more learners than this, each is compared with the first only


def format_summary(results: Results) -> str:
    """For each game, every learner's time to solve and final NashConv."""
    header = "learner", "solved", "certified", "episodes to solve", "samples to solve"
    sections = [
        _table(game, (*header, "final NashConv"), [_summary_row(runs) for runs in pairs])
        for game, pairs in _by_game(results).items()
    ]
    notes = ["Means, with 95% bootstrap intervals over instances and then seeds."]
    if any(time_to_solve(runs)[1].any() for runs in results):
        notes.append(
            "> marks a lower bound: censored runs, never solved, count as all they played."
        )
    finished = sum(int(runs.finished.sum()) for runs in results)
    if finished < (planned := sum(runs.finished.size for runs in results)):
        notes.append(f"The sweep is partial: {finished:,} of {planned:,} runs are finished.")
    return "\n\n".join([*sections, "\n".join(notes)])


def format_comparisons(results: Results) -> str:
    """For each game, the learners compared in pairs. Empty if there is nothing to compare."""
    header = "A", "B", "episodes A / B", "samples A / B", "A first", "B first", "tied", "undecided"
    sections = []
    for game, pairs in _by_game(results).items():
        matches = list(itertools.combinations(pairs, 2))
        if len(pairs) > _MAX_ROUND_ROBIN:
            matches = matches[: len(pairs) - 1]
        if matches:
            rows = [_comparison_row(*match) for match in matches]
            sections.append(_table(f"{game}, paired by instance and seed", header, rows, labels=2))
    note = (
        "Ratios of mean times to solve. With censored runs, < and > mark a bound, and ? a ratio\n"
        "that could lie on either side. The counts are of runs, by the episode that solved them."
    )
    return "\n\n".join([*sections, note]) if sections else ""


def _by_game(results: Results) -> dict[str, list[Runs]]:
    games: dict[str, list[Runs]] = {game: [] for game in results.games}
    for runs in results:
        if runs.finished.any():
            games[runs.game].append(runs)
    return {game: pairs for game, pairs in games.items() if pairs}


def _summary_row(runs: Runs) -> list[str]:
    episodes, censored = time_to_solve(runs, "episodes")
    samples, _ = time_to_solve(runs, "samples")
    total = int(runs.finished.sum())
    # One bootstrap serves all three, unless failed runs lack the last.
    estimates = bootstrap_mean(
        np.stack([episodes, samples, np.nan_to_num(runs.final_nash_conv)], -1)
    )
    to_episodes, to_samples, loss = (Estimate(*ends) for ends in zip(*estimates, strict=True))
    if runs.failed.any():
        loss = bootstrap_mean(runs.final_nash_conv)
    bound = "> " if censored.any() else ""
    return [
        runs.learner,
        f"{total - censored.sum():,}/{total:,}",
        f"{np.isfinite(runs.certified_episode).sum():,}/{total:,}",
        bound + _format(to_episodes, ",.0f"),
        bound + _format(to_samples, ",.0f"),
        _format(loss, ".3g") + (f", {runs.failed.sum():,} failed" if runs.failed.any() else ""),
    ]


def _comparison_row(first: Runs, second: Runs) -> list[str]:
    clocks: tuple[Clock, ...] = "episodes", "samples"
    episodes, samples = (compare(first, second, clock) for clock in clocks)
    counts = episodes.faster, episodes.slower, episodes.tied, episodes.undecided
    ratios = _format_ratio(episodes), _format_ratio(samples)
    return [first.learner, second.learner, *ratios, *(f"{count:,}" for count in counts)]


def _format_ratio(comparison: Comparison) -> str:
    first, second = comparison.censored
    mark = "? " if first and second else "> " if first else "< " if second else ""
    return mark + _format(comparison.ratio, ".3g")


def _format(estimate: Estimate, style: str) -> str:
    value, low, high = (format(number, style) for number in estimate)
    if np.isnan(estimate.value):
        return "none"
    return value if np.isnan(estimate.low) or low == high else f"{value} [{low}, {high}]"


def _table(
    title: str, header: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1
) -> str:
    """Columns of text, with the first `labels` of them aligned left and the rest right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = (
        "  ".join(
            cell.ljust(width) if column < labels else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in (header, *rows)
    )
    return "\n  ".join([title, *lines])
