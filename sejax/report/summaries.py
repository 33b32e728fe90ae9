"""The report's three tables, and the notes that a reader needs with them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from sejax._text import counted
from sejax.errors import InputError
from sejax.report import names
from sejax.report.columns import choose_columns, has_relapses, is_void, mean_cell, ratio_cell
from sejax.report.statistics import compare, knows_relapses
from sejax.report.tables import Cell, Number, Section, Style, render
from sejax.results import Results, Runs
from sejax.results.labels import matching

_MAX_ROUND_ROBIN = 7  # with more learners than this, each is compared with the first only
_FEW_INSTANCES = 10  # below this, skewed data usually look harmless


def format_summary(
    results: Results,
    style: Style = "text",
    *,
    columns: str | Sequence[str] | None = None,
    baseline: str | None = None,
) -> str:
    """Tabulate each learner's time to solve, and its final NashConv and metrics, game by game.

    Args:
        results: a folder's runs, or a selection of them.
        style: `"text"`, `"markdown"` or `"latex"`.
        columns: any of `solved`, `stayed_solved`, `certified`, `episodes`, `stayed_from`, `samples`
            and `ratio`, and of the curves and metrics, for their final values.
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
        sections.append(Section(game, header, rows))

    notes = list(_on_intervals(results, sections))
    if any(map(has_relapses, results)):
        notes.append(
            "Solved is a first hit. A run stayed solved from the episode shown to its end."
        )
    elif not all(map(knows_relapses, results)):
        notes.append("Solved is a first hit.")
    elif any(np.isfinite(runs.solved_episode).any() for runs in results):
        notes.append("Every run that solved stayed solved from then on.")
    if any(cell.mark for cell in _numbers(sections)):
        notes.append(
            "A > marks a lower bound: a run that never solved counts as all that it played."
        )
    if any(cell.mark in ("<", "?") for cell in _numbers(sections)):
        notes.append("A < marks an upper bound, and a ? a ratio of two lower bounds.")
    if "certified" in header and any(map(is_void, results)):
        notes.append("A void certificate is one whose bounds may have closed on a wrong policy.")
    return render(sections, [*notes, *_on_results(results)], style, _threshold(results))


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
            sections.append(Section(f"{game}, paired by instance and seed", header, rows, labels=2))
    notes = [
        "Ratios of mean times to solve. With censored runs, < and > mark a bound, and ? a ratio",
        "that could lie on either side. The counts are of runs, by the episode that solved them.",
        *_on_spacing(results),
    ]
    return render(sections, notes, style, _threshold(results)) if sections else ""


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
            [f"{number} {_name(runs, style)}", *(mean_cell(cell, shared.sum()) for cell in row)]
            for number, runs, row in zip(numbers, pairs, returns, strict=True)
        ]
        header = ["max player", *(f"against {number}" for number in numbers)]
        size = f"{counted(shared.sum(), 'run')} on {counted(shared.any(1).sum(), 'instance')}"
        sections.append(Section(f"{game}, cross-play of {size}", header, rows))
    notes = [
        "The row's expected return as max against the column as min, paired by instance and seed.",
        "Every cell of a table averages the same runs: those that all of its learners finished.",
        *_on_intervals(results, sections),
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
    episodes, samples = compare(first, second, "episodes"), compare(first, second, "samples")
    counts = episodes.faster, episodes.slower, episodes.tied, episodes.undecided
    row: list[Cell] = [_name(first, style), _name(second, style)]
    return [*row, ratio_cell(episodes), ratio_cell(samples), *(f"{count:,}" for count in counts)]


def _numbers(sections: Sequence[Section]) -> list[Number]:
    cells = (cell for section in sections for row in section.rows for cell in row)
    return [cell for cell in cells if isinstance(cell, Number)]


def _threshold(results: Results) -> str:
    return f"Solved means {names.threshold(results)}."


def _on_intervals(results: Results, sections: Sequence[Section]) -> Iterator[str]:
    yield "Means, with 95% t intervals over instances. A mean of equal values has none."
    if any(cell.is_skewed for cell in _numbers(sections)):
        yield "A * marks skewed values, whose interval may be much too narrow: add instances."
    counts = [runs.finished.any(1).sum() for runs in results if runs.finished.sum() > 1]
    if counts and min(counts) == 1:
        yield "With one instance the intervals are over its seeds, and say nothing of other games."
    elif counts and min(counts) < _FEW_INSTANCES:
        yield f"Below {_FEW_INSTANCES} instances, intervals hold only for near-normal values."


def _on_spacing(results: Results) -> Iterator[str]:
    if len(results.episodes) < results.episodes[-1]:
        yield "Times to solve and regret are known only to within the spacing of evaluations."
        yield "Intervals of times allow for that. To narrow them, sweep with --eval-every 1 or log."


def _on_partial(results: Results) -> Iterator[str]:
    finished = sum(int(runs.finished.sum()) for runs in results)
    if finished < (planned := sum(runs.finished.size for runs in results)):
        instances, seeds = np.max([runs.finished.shape for runs in results], axis=0)
        yield (
            f"The sweep is partial: {finished:,} of {planned:,} runs are finished. To complete it, "
            f"repeat the command that asked for --instances {instances} --seeds {seeds}."
        )


def _on_results(results: Results) -> Iterator[str]:
    yield from _on_spacing(results)
    if results.chosen_by:
        yield (
            f"Each algorithm has its best settings by {results.chosen_by}. They were chosen on "
            "these same runs, so they look better than they are."
        )
    yield from _on_partial(results)
