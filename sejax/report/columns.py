"""The columns of the report's main table: what each is called, and each learner's cell in it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sejax._text import match_name
from sejax.errors import InputError, unknown
from sejax.report import names, statistics
from sejax.report.statistics import Estimate, Median
from sejax.report.tables import Cell, Number
from sejax.results import Runs
from sejax.results.panel import Clock
from sejax.results.runs import DERIVED_CURVES
from sejax.results.warnings import has_unproven_certificates


class Column(NamedTuple):
    heading: str
    cell: Callable[[Runs], Cell]


def choose_columns(
    pairs: Sequence[Runs], wanted: str | Sequence[str] | None, baseline: Callable[..., Runs] | None
) -> list[Column]:
    """The columns with these names or headings. By default, those that say something here."""
    wrong = functools.cache(lambda runs: int(runs.closed_wrongly().sum()))
    known = {
        "solved": Column("solved", _solved),
        "stayed_solved": Column("stayed solved", _stayed_solved),
        "certified": Column("certified", _certified),
        "closed_wrongly": Column("gap closed on a wrong policy", lambda x: _share(x, wrong(x))),
        "episodes": Column("episodes to solve", functools.partial(_time, clock="episodes")),
        "stayed_from": Column("stayed solved from", _stayed_from),
        "samples": Column("samples to solve", functools.partial(_time, clock="samples")),
        "ratio": Column("episodes over the baseline's", functools.partial(_ratio, baseline)),
    }
    usual = list(known)
    for curve in dict.fromkeys((*pairs[0].curves, *DERIVED_CURVES)):
        heading = f"final {names.final_name(curve)}"
        known[f"final_{curve}"] = Column(heading, functools.partial(_final, curve=curve))
        known[f"mean_{curve}"] = Column(f"mean {heading}", functools.partial(_mean, curve=curve))

    if wanted is None:
        unused = {"ratio"} if baseline is None else set()
        unused |= set() if any(map(_has_relapses, pairs)) else {"stayed_solved", "stayed_from"}
        unused |= set() if any(map(wrong, pairs)) else {"closed_wrongly"}
        wanted = [*(name for name in usual if name not in unused), "nash_conv", "mean_nash_conv"]
        wanted += [f"final_{curve}" for curve in pairs[0].asked_curves]
    elif isinstance(wanted, str):
        wanted = (
            [wanted] if wanted in pairs[0].curves else list(filter(str.strip, wanted.split(",")))
        )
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


def median_cell(values: np.ndarray, runs: int) -> Number:
    """The median of `[instance, seed]` values, which says so if it rests on fewer than `runs`."""
    return Number(statistics.median_interval(values), remark=_left_out(values, runs))


def bracketed_cell(median: Median) -> Number:
    return Number("unknown") if median.mark == "?" else Number(Estimate(*median[:3]), median.mark)


def _left_out(values: np.ndarray, runs: int) -> str:
    count = int(np.sum(~np.isnan(values)))
    return f"{count:,} of {runs:,} runs" if 0 < count < runs else ""


def _has_relapses(runs: Runs) -> bool:
    """Whether a run is known to have lost its solution again."""
    differs = runs.stayed_solved_episode != runs.solved_episode
    return statistics.knows_relapses(runs) and (np.isfinite(runs.solved_episode) & differs).any()


def _share(runs: Runs, count: int) -> str:
    return f"{count:,}/{runs.finished.sum():,}"


def _count(runs: Runs, episodes: np.ndarray) -> str:
    return _share(runs, np.isfinite(episodes).sum())


def _solved(runs: Runs) -> Cell:
    flags = {"withheld": runs.withheld, "failed": runs.failed}
    remarks = (f"{flag.sum():,} {word}" for word, flag in flags.items() if flag.any())
    return Number(_count(runs, runs.solved_episode), remark=", ".join(remarks))


def _stayed_solved(runs: Runs) -> Cell:
    return (
        _count(runs, runs.stayed_solved_episode) if statistics.knows_relapses(runs) else "unknown"
    )


def _certified(runs: Runs) -> Cell:
    if has_unproven_certificates(runs):  # a table outlives the warning
        return Number(_count(runs, runs.certified_episode), remark="unproven")
    return "no proof" if runs.caveat else _count(runs, runs.certified_episode)


def _time(runs: Runs, clock: Clock, stayed: bool = False) -> Number:
    cell = bracketed_cell(statistics.median_time_to_solve(runs, clock, stayed=stayed))
    times, _ = statistics.time_to_solve(runs, clock, stayed=stayed)
    return cell._replace(remark=_left_out(times, runs.finished.sum()), is_count=True)


def _stayed_from(runs: Runs) -> Cell:
    return _time(runs, "episodes", stayed=True) if statistics.knows_relapses(runs) else "unknown"


def _ratio(baseline: Callable[..., Runs] | None, runs: Runs) -> Cell:
    other = baseline and baseline(runs.game)
    if other is runs or not other:
        return "1" if other else "none"
    return bracketed_cell(statistics.median_ratio(runs, other))


def _final(runs: Runs, curve: str) -> Cell:
    return median_cell(runs.final(curve), runs.finished.sum())


def _mean(runs: Runs, curve: str) -> Cell:
    """The plain mean, which shows the minority of bad runs that a median hides."""
    values = runs.final(curve)
    mean = Estimate(statistics.mean_interval(values).value, np.nan, np.nan)
    return Number(mean, remark=_left_out(values, runs.finished.sum()))
