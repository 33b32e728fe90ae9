"""The columns of the report's main table: what each is called, and each learner's cell in it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sejax._text import match_name
from sejax.errors import InputError, unknown
from sejax.report import names, statistics
from sejax.report.statistics import Comparison, Estimate
from sejax.report.tables import Cell, Number
from sejax.results import Runs
from sejax.results.panel import Clock
from sejax.results.runs import DERIVED_CURVES


class Column(NamedTuple):
    heading: str
    cell: Callable[[Runs], Cell]


def choose_columns(
    pairs: Sequence[Runs], wanted: str | Sequence[str] | None, baseline: Callable[..., Runs] | None
) -> list[Column]:
    """The columns with these names or headings. By default, those that say something here."""
    known = {
        "solved": Column("solved", _solved),
        "stayed_solved": Column("stayed solved", _stayed_solved),
        "certified": Column("certified", _certified),
        "episodes": Column("episodes to solve", functools.partial(_time, clock="episodes")),
        "stayed_from": Column("stayed solved from", _stayed_from),
        "samples": Column("samples to solve", functools.partial(_time, clock="samples")),
        "ratio": Column("episodes over the baseline's", functools.partial(_ratio, baseline)),
    }
    for curve in dict.fromkeys((*pairs[0].curves, *DERIVED_CURVES)):
        heading = f"final {names.final_name(curve)}"
        known[f"final_{curve}"] = Column(heading, functools.partial(_final, curve=curve))

    if wanted is None:
        unused = {"ratio"} if baseline is None else set()
        unused |= set() if any(map(has_relapses, pairs)) else {"stayed_solved", "stayed_from"}
        wanted = [name for name in known if name not in unused and not name.startswith("final_")]
        wanted += [f"final_{curve}" for curve in ("nash_conv", *pairs[0].asked_curves)]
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


def mean_cell(values: np.ndarray, runs: int, estimate: Estimate | None = None) -> Number:
    """The mean of `[instance, seed]` values, which says so if it rests on fewer than `runs`."""
    count = int(np.sum(~np.isnan(values)))
    return Number(
        estimate or statistics.mean_interval(values),
        is_skewed=statistics.is_skewed(values),
        remark=f"{count:,} of {runs:,} runs" if 0 < count < runs else "",
    )


def ratio_cell(comparison: Comparison) -> Number:
    first, second = comparison.censored
    mark = "?" if first and second else ">" if first else "<" if second else ""
    return Number(comparison.ratio, mark)


def has_relapses(runs: Runs) -> bool:
    """Whether a run is known to have lost its solution again."""
    differs = runs.stayed_solved_episode != runs.solved_episode
    return statistics.knows_relapses(runs) and (np.isfinite(runs.solved_episode) & differs).any()


def is_void(runs: Runs) -> bool:
    """Whether some run's bounds closed though they prove nothing. A table outlives a warning."""
    return bool(runs.caveat and np.isfinite(runs.certified_episode).any())


def _count(runs: Runs, episodes: np.ndarray) -> str:
    return f"{np.isfinite(episodes).sum():,}/{runs.finished.sum():,}"


def _solved(runs: Runs) -> Cell:
    flags = {"withheld": runs.withheld, "failed": runs.failed}
    remarks = (f"{flag.sum():,} {word}" for word, flag in flags.items() if flag.any())
    return Number(_count(runs, runs.solved_episode), remark=", ".join(remarks))


def _stayed_solved(runs: Runs) -> Cell:
    return (
        _count(runs, runs.stayed_solved_episode) if statistics.knows_relapses(runs) else "unknown"
    )


def _certified(runs: Runs) -> Cell:
    return Number(_count(runs, runs.certified_episode), remark="void" * is_void(runs))


def _time(runs: Runs, clock: Clock, stayed: bool = False) -> Number:
    times, censored = statistics.time_to_solve(runs, clock, stayed=stayed)
    cell = mean_cell(times, runs.finished.sum(), statistics.mean_time_to_solve(runs, clock, stayed))
    return cell._replace(mark=">" * bool(censored.any()), is_count=True)


def _stayed_from(runs: Runs) -> Cell:
    return _time(runs, "episodes", stayed=True) if statistics.knows_relapses(runs) else "unknown"


def _ratio(baseline: Callable[..., Runs] | None, runs: Runs) -> Cell:
    other = baseline and baseline(runs.game)
    if other is runs or not other:
        return "1" if other else "none"
    return ratio_cell(statistics.compare(runs, other))


def _final(runs: Runs, curve: str) -> Cell:
    values = runs.final(curve)
    return mean_cell(values, runs.finished.sum(), final_estimate(values, curve))


def final_estimate(values: np.ndarray, curve: str) -> Estimate:
    """The mean of a curve's `[instance, seed]` final values, within what that curve can be."""
    estimate = statistics.mean_interval(values)
    is_a_loss = curve in ("nash_conv", "regret", "max_exploitability", "min_exploitability")
    return estimate._replace(low=np.maximum(estimate.low, 0)) if is_a_loss else estimate
