"""The report's three tables: their columns, and the notes that a reader needs with them."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sejax._support.messages import counted, match_name, unknown
from sejax.errors import InputError
from sejax.report import statistics, wording
from sejax.report.statistics import Estimate, Median, compare, knows_relapses, median_ratio
from sejax.report.tables import Cell, Number, Section, Style, render
from sejax.sweep.caveats import has_unproven_certificates
from sejax.sweep.panel import Clock
from sejax.sweep.results import Results
from sejax.sweep.runs import Runs, curve_names, largest_shape
from sejax.sweep.selection import matching

_MAX_ROUND_ROBIN = 7  # with more learners than this, each is compared with the first only


Baseline = dict[str, Runs]  # the runs of the learner that others are compared with, by game


class _Column(NamedTuple):
    heading: str
    cell: Callable[[Runs], Cell]


def format_summary(
    results: Results,
    style: Style = "text",
    *,
    columns: str | Sequence[str] | None = None,
    baseline: str | None = None,
) -> str:
    """Tabulate each learner's median time to solve, final NashConv and metrics, game by game.

    Args:
        results: a folder's runs, or a selection of them.
        style: `"text"`, `"markdown"` or `"latex"`.
        columns: any of `solved`, `stayed_solved`, `certified`, `closed_wrongly`, `episodes`,
            `stayed_from`, `samples` and `ratio`. The name of a curve or metric gives the median of
            its final values, and with `mean_` before it their mean.
        baseline: a learner, whose episodes to solve divide the others' in the column `ratio`.

    Returns:
        The table as text.

    Examples:
        >>> results = sejax.load_results("results/example")
        >>> "10/10" in sejax.report.format_summary(results, "latex", columns="solved,episodes")
        True
    """
    chosen = _choose_columns(list(results), columns, _baseline(results, baseline))
    header = ["learner", *(column.heading for column in chosen)]
    sections = []
    for game, pairs in _by_game(results).items():
        rows = [[_name(runs, style), *(column.cell(runs) for column in chosen)] for runs in pairs]
        sections.append(Section(game, header, rows, subtitle=_threshold(results, pairs)))
    notes = [_on_intervals(results), _on_times(results, sections), _on_partial(results)]
    if results.chosen_by:
        notes.append(
            f"Each algorithm has its best settings by {results.chosen_by}. They were chosen on "
            "these same runs, so they look better than they are."
        )
    return render(sections, notes, style)


def format_comparisons(
    results: Results, style: Style = "text", *, baseline: str | None = None
) -> str:
    """Tabulate each game's learners in pairs. The text is empty if there is nothing to compare.

    Args:
        results: a folder's runs, or a selection of them.
        style: `"text"`, `"markdown"` or `"latex"`.
        baseline: the learner to compare each other one with. By default all pairs are compared.

    Returns:
        The table as text.

    Examples:
        >>> results = sejax.load_results("results/example")
        >>> "episodes A / B" in sejax.report.format_comparisons(results, baseline="strategic_ulcb")
        True
    """
    header = "A", "B", "episodes A / B", "samples A / B", "A first", "B first", "tied", "undecided"
    sections, baseline_on = [], _baseline(results, baseline)
    for game, pairs in _by_game(results).items():
        matches = list(itertools.combinations(pairs, 2))
        if baseline_on:
            matches = [
                (x, other) for x in pairs if (other := baseline_on.get(game)) not in (x, None)
            ]
        elif len(pairs) > _MAX_ROUND_ROBIN:
            matches = matches[: len(pairs) - 1]
        if matches:
            rows = [_comparison_row(*match, style) for match in matches]
            title = f"{game}, paired by instance and seed"
            sections.append(Section(title, header, rows, 2, _threshold(results, pairs)))
    notes = [_on_intervals(results), _on_times(results, sections)]
    notes.append("The counts are of runs, by which learner solved first.")
    return render(sections, notes, style) if sections else ""


def format_cross_play(results: Results, style: Style = "text") -> str:
    """Tabulate the expected return of each learner's saved policy against each other's.

    Args:
        results: the runs of a sweep that saved its policies.
        style: `"text"`, `"markdown"` or `"latex"`.

    Returns:
        The table as text.

    Examples:
        >>> "iql" in sejax.report.format_cross_play(sejax.load_results("results/example"))
        True
    """
    sections = []
    for game, pairs in _by_game(results).items():
        present = [runs in pairs for runs in results if runs.game == game]
        # [max's learner, min's learner, instance, seed], on the runs that every learner has
        returns = results.cross_play(game)[np.ix_(present, present)]
        shared = ~np.isnan(returns).any(axis=(0, 1))
        returns = np.where(shared, returns, np.nan)
        # Columns go by the rows' numbers, as whole labels would make the table too wide.
        numbers = [f"({index + 1})" for index in range(len(pairs))]
        rows: list[list[Cell]] = [
            [f"{number} {_name(runs, style)}", *(_median_cell(cell, shared.sum()) for cell in row)]
            for number, runs, row in zip(numbers, pairs, returns, strict=True)
        ]
        header = ["max player", *(f"against {number}" for number in numbers)]
        size = f"{counted(shared.sum(), 'run')} on {counted(shared.any(1).sum(), 'instance')}"
        sections.append(Section(f"{game}, cross-play of {size}", header, rows))
    about = "The row's expected return as max against the column as min, on runs that all finished."
    return render(sections, [about, _on_intervals(results), _on_partial(results)], style)


def _by_game(results: Results) -> dict[str, list[Runs]]:
    games: dict[str, list[Runs]] = {game: [] for game in results.games}
    for runs in results:
        if runs.finished.any():
            games[runs.game].append(runs)
    return {game: pairs for game, pairs in games.items() if pairs}


def _baseline(results: Results, name: str | None) -> Baseline | None:
    if name is None:
        return None
    records = [runs.record for runs in results]
    label, *others = sorted(matching(records, "learner", name, only_exact_if_any=True))
    if others:
        raise InputError(f"The baseline {name!r} could be any of: {', '.join([label, *others])}.")
    return {runs.game: runs for runs in results if runs.learner == label}


def _name(runs: Runs, style: Style) -> str:
    """Name a learner: in words for LaTeX, and otherwise by the label that can be typed."""
    return wording.learner_name(runs.learner) if style == "latex" else runs.learner


def _comparison_row(first: Runs, second: Runs, style: Style) -> list[Cell]:
    ratios = median_ratio(first, second, "episodes"), median_ratio(first, second, "samples")
    order = compare(first, second)
    counts = order.faster, order.slower, order.tied, order.undecided
    row: list[Cell] = [_name(first, style), _name(second, style)]
    return [*row, *map(_bracketed_cell, ratios), *(f"{count:,}" for count in counts)]


def _threshold(results: Results, pairs: Sequence[Runs]) -> str:
    return f"solved means {wording.threshold(results, pairs)}"


def _on_intervals(results: Results) -> str:
    pairs = [runs for runs in results if runs.finished.any()]
    by_seed = (runs.finished.any(1).sum() == 1 < runs.finished.sum() for runs in pairs)
    units = {"seeds" if is_by_seed else "instances" for is_by_seed in by_seed}
    over = " or ".join(sorted(units)) or "instances"
    fewest = wording.FEWEST_VALUES
    if wording.interval(pairs) == "range":
        return f"Medians over {over}, each with its range. A 95% interval needs {fewest} of them."
    # Even then a cell can have too few, as a ratio has only the runs that both learners finished.
    return f"Medians over {over}, each with its 95% interval, or below {fewest} values its range."


def _on_times(results: Results, sections: Sequence[Section]) -> str:
    cells = (cell for section in sections for row in section.rows for cell in row)
    notes = []
    if len(results.episodes) < results.episodes[-1]:
        notes.append("Intervals of times allow for the spacing of evaluations.")
    if any(isinstance(cell, Number) and cell.mark for cell in cells):
        notes.append("A > or < marks a bound, as runs never solved.")
    return " ".join(notes)


def _on_partial(results: Results) -> str:
    finished = sum(int(runs.finished.sum()) for runs in results)
    if finished == (planned := sum(runs.finished.size for runs in results)):
        return ""
    instances, seeds = largest_shape(results)
    return (
        f"The sweep is partial: {finished:,} of {planned:,} runs are finished. To complete it, "
        f"repeat the command that asked for --instances {instances} --seeds {seeds}."
    )


def _choose_columns(
    pairs: Sequence[Runs], wanted: str | Sequence[str] | None, baseline: Baseline | None
) -> list[_Column]:
    """The columns with these names or headings. By default, those that say something here."""
    wrong = functools.cache(lambda runs: int(runs.closed_wrongly().sum()))
    known = {
        "solved": _Column("solved", _solved),
        "stayed_solved": _Column("stayed solved", _stayed_solved),
        "certified": _Column("certified", _certified),
        "closed_wrongly": _Column("gap closed on a wrong policy", lambda x: _share(x, wrong(x))),
        "episodes": _Column("episodes to solve", functools.partial(_time, clock="episodes")),
        "stayed_from": _Column("stayed solved from", _stayed_from),
        "samples": _Column("samples to solve", functools.partial(_time, clock="samples")),
        "ratio": _Column("episodes over the baseline's", functools.partial(_ratio, baseline)),
    }
    usual = list(known)
    for curve in curve_names(pairs[0]):
        heading = f"final {wording.final_name(curve)}"
        known[f"final_{curve}"] = _Column(heading, functools.partial(_final, curve=curve))
        known[f"mean_{curve}"] = _Column(f"mean {heading}", functools.partial(_mean, curve=curve))

    if wanted is None:
        unused = {"ratio"} if baseline is None else set()
        unused |= set() if any(map(_has_relapses, pairs)) else {"stayed_solved", "stayed_from"}
        unused |= set() if any(map(wrong, pairs)) else {"closed_wrongly"}
        wanted = [*(name for name in usual if name not in unused), "nash_conv", "mean_nash_conv"]
        wanted += [f"final_{curve}" for curve in pairs[0].asked_curves]
    elif isinstance(wanted, str):
        is_one = wanted in pairs[0].curves  # a metric's name may hold a comma
        wanted = [wanted] if is_one else list(filter(str.strip, wanted.split(",")))
    spellings = {name.removeprefix("final_"): name for name in reversed(known)}
    spellings |= {text: name for name in known for text in (known[name].heading, name)}
    chosen = []
    for given in wanted or [""]:
        if not (spelling := match_name(given, spellings)):
            raise unknown("column", given, dict.fromkeys(x.removeprefix("final_") for x in known))
        if spellings[spelling] == "ratio" and baseline is None:
            raise InputError("The column ratio needs a baseline. Name one with --baseline.")
        chosen.append(known[spellings[spelling]])
    return chosen


def _median_cell(values: np.ndarray, runs: int) -> Number:
    """The median of `[instance, seed]` values, which says so if it rests on fewer than `runs`."""
    return Number(statistics.median_interval(values), remark=_left_out(values, runs))


def _bracketed_cell(median: Median) -> Number:
    return Number("unknown") if median.mark == "?" else Number(Estimate(*median[:3]), median.mark)


def _left_out(values: np.ndarray, runs: int) -> str:
    count = int(np.sum(~np.isnan(values)))
    return f"{count:,} of {runs:,} runs" if 0 < count < runs else ""


def _has_relapses(runs: Runs) -> bool:
    """Whether a run is known to have lost its solution again."""
    differs = runs.stayed_solved_episode != runs.solved_episode
    return knows_relapses(runs) and (np.isfinite(runs.solved_episode) & differs).any()


def _share(runs: Runs, count: int) -> str:
    return f"{count:,}/{runs.finished.sum():,}"


def _count(runs: Runs, episodes: np.ndarray) -> str:
    return _share(runs, np.isfinite(episodes).sum())


def _solved(runs: Runs) -> Cell:
    flags = {"withheld": runs.withheld, "failed": runs.failed}
    remarks = (f"{flag.sum():,} {word}" for word, flag in flags.items() if flag.any())
    return Number(_count(runs, runs.solved_episode), remark=", ".join(remarks))


def _stayed_solved(runs: Runs) -> Cell:
    return _count(runs, runs.stayed_solved_episode) if knows_relapses(runs) else "unknown"


def _certified(runs: Runs) -> Cell:
    if has_unproven_certificates(runs):  # a table outlives the warning
        return Number(_count(runs, runs.certified_episode), remark="unproven")
    return "no proof" if runs.caveat else _count(runs, runs.certified_episode)


def _time(runs: Runs, clock: Clock, stayed: bool = False) -> Number:
    cell = _bracketed_cell(statistics.median_time_to_solve(runs, clock, stayed=stayed))
    times, _ = statistics.time_to_solve(runs, clock, stayed=stayed)
    return cell._replace(remark=_left_out(times, runs.finished.sum()), is_count=True)


def _stayed_from(runs: Runs) -> Cell:
    return _time(runs, "episodes", stayed=True) if knows_relapses(runs) else "unknown"


def _ratio(baseline: Baseline | None, runs: Runs) -> Cell:
    other = baseline and baseline.get(runs.game)
    if other is runs or not other:
        return "1" if other else "none"
    return _bracketed_cell(median_ratio(runs, other))


def _final(runs: Runs, curve: str) -> Cell:
    return _median_cell(runs.final(curve), runs.finished.sum())


def _mean(runs: Runs, curve: str) -> Cell:
    """The plain mean, which shows the minority of bad runs that a median hides."""
    values = runs.final(curve)
    mean = Estimate(statistics.mean_interval(values).value, np.nan, np.nan)
    return Number(mean, remark=_left_out(values, runs.finished.sum()))
