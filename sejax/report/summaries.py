"""The report's three tables, and the notes that a reader needs with them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from sejax._text import counted
from sejax.errors import InputError
from sejax.report import names
from sejax.report.columns import bracketed_cell, choose_columns, median_cell
from sejax.report.statistics import compare, median_ratio
from sejax.report.tables import Cell, Number, Section, Style, render
from sejax.results import Results, Runs
from sejax.results.labels import matching

_MAX_ROUND_ROBIN = 7  # with more learners than this, each is compared with the first only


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
    chosen = choose_columns(list(results), columns, _baseline(results, baseline))
    header = ["learner", *(column.heading for column in chosen)]
    sections = []
    for game, pairs in _by_game(results).items():
        rows = [[_name(runs, style), *(column.cell(runs) for column in chosen)] for runs in pairs]
        sections.append(Section(game, header, rows, subtitle=_threshold(results, pairs)))
    notes = [_on_intervals(results), *_on_times(results, sections), *_on_partial(results)]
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
            matches = [(x, other) for x in pairs if (other := baseline_on(game)) not in (x, None)]
        elif len(pairs) > _MAX_ROUND_ROBIN:
            matches = matches[: len(pairs) - 1]
        if matches:
            rows = [_comparison_row(*match, style) for match in matches]
            title = f"{game}, paired by instance and seed"
            sections.append(Section(title, header, rows, 2, _threshold(results, pairs)))
    notes = [_on_intervals(results), *_on_times(results, sections)]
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
            [f"{number} {_name(runs, style)}", *(median_cell(cell, shared.sum()) for cell in row)]
            for number, runs, row in zip(numbers, pairs, returns, strict=True)
        ]
        header = ["max player", *(f"against {number}" for number in numbers)]
        size = f"{counted(shared.sum(), 'run')} on {counted(shared.any(1).sum(), 'instance')}"
        sections.append(Section(f"{game}, cross-play of {size}", header, rows))
    notes = [
        "The row's expected return as max against the column as min, on runs that all finished.",
        _on_intervals(results),
        *_on_partial(results),
    ]
    return render(sections, notes, style)


def _by_game(results: Results) -> dict[str, list[Runs]]:
    games: dict[str, list[Runs]] = {game: [] for game in results.games}
    for runs in results:
        if runs.finished.any():
            games[runs.game].append(runs)
    return {game: pairs for game, pairs in games.items() if pairs}


def _baseline(results: Results, name: str | None) -> Callable[[str], Any] | None:
    """A function from a game to the baseline's runs on it, or to None if it has none."""
    if name is None:
        return None
    records = [runs.record for runs in results]
    label, *others = sorted(matching(records, "learner", name, only_exact_if_any=True))
    if others:
        raise InputError(f"The baseline {name!r} could be any of: {', '.join([label, *others])}.")
    return {runs.game: runs for runs in results if runs.learner == label}.get


def _name(runs: Runs, style: Style) -> str:
    """Name a learner: in words for LaTeX, and otherwise by the label that can be typed."""
    return names.learner_name(runs.learner) if style == "latex" else runs.learner


def _comparison_row(first: Runs, second: Runs, style: Style) -> list[Cell]:
    ratios = median_ratio(first, second, "episodes"), median_ratio(first, second, "samples")
    order = compare(first, second)
    counts = order.faster, order.slower, order.tied, order.undecided
    row: list[Cell] = [_name(first, style), _name(second, style)]
    return [*row, *map(bracketed_cell, ratios), *(f"{count:,}" for count in counts)]


def _threshold(results: Results, pairs: Sequence[Runs]) -> str:
    return f"solved means {names.threshold(results, pairs)}"


def _on_intervals(results: Results) -> str:
    pairs = [runs for runs in results if runs.finished.any()]
    by_seed = (runs.finished.any(1).sum() == 1 < runs.finished.sum() for runs in pairs)
    units = {"seeds" if is_by_seed else "instances" for is_by_seed in by_seed}
    over = " or ".join(sorted(units)) or "instances"
    fewest = names.FEWEST_VALUES
    if names.interval(pairs) == "range":
        return f"Medians over {over}, each with its range. A 95% interval needs {fewest} of them."
    # Even then a cell can have too few, as a ratio has only the runs that both learners finished.
    return f"Medians over {over}, each with its 95% interval, or below {fewest} values its range."


def _on_times(results: Results, sections: Sequence[Section]) -> Iterator[str]:
    cells = (cell for section in sections for row in section.rows for cell in row)
    notes = []
    if len(results.episodes) < results.episodes[-1]:
        notes.append("Intervals of times allow for the spacing of evaluations.")
    if any(isinstance(cell, Number) and cell.mark for cell in cells):
        notes.append("A > or < marks a bound, as runs never solved.")
    if notes:
        yield " ".join(notes)


def _on_partial(results: Results) -> Iterator[str]:
    finished = sum(int(runs.finished.sum()) for runs in results)
    if finished < (planned := sum(runs.finished.size for runs in results)):
        instances, seeds = np.max([runs.finished.shape for runs in results], axis=0)
        yield (
            f"The sweep is partial: {finished:,} of {planned:,} runs are finished. To complete it, "
            f"repeat the command that asked for --instances {instances} --seeds {seeds}."
        )
