"""The verdicts of stored runs under another tolerance, from their curves."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np

from sejax.errors import InputError
from sejax.results import outcomes
from sejax.results.protocol import Protocol, checked_tolerance
from sejax.results.runs import Runs

_FINE = 2.0**-21  # below this share of the spread, rounding can put a tolerance out of reach

Measure = Callable[[int], tuple[float, float]]  # an instance's spread and rounding


def rejudged(runs: Runs, protocol: Protocol, measure: Measure) -> Runs:
    """The runs as a sweep under `protocol` would have judged them, and stopped them."""
    table = runs.table.copy()
    for block in runs.blocks():
        finished = runs.finished[block]
        if not finished.any():
            continue
        stored = table[block][finished]
        _complete(stored, protocol, measure)
        curves = {
            name: runs.curve(name, block)[finished] for name in ("nash_conv", "gap", "samples")
        }
        # An early stop repeats its last evaluation, and a failure does not.
        last = np.where(stored["failed"], protocol.episodes, stored["final_episode"])
        curves["episodes"] = np.minimum(runs.episodes, last[:, None])
        thresholds = np.fmax(protocol.asked(stored["spread"]), stored["rounding"])
        if protocol.stop_early and not runs.caveat:
            stops = curves["gap"] <= thresholds[:, None]
            stop = np.where(stops.any(1), stops.argmax(1), len(runs.episodes))[:, None]
            reached = np.minimum(np.arange(len(runs.episodes)), stop)
            curves = {name: np.take_along_axis(x, reached, 1) for name, x in curves.items()}
        new = outcomes.judge(curves, thresholds, is_proof=not runs.caveat)
        for name in ("instance", "seed", "spread", "rounding", "game_digest"):
            new[name] = stored[name]
        new["failed"] = np.isnan(curves["nash_conv"][:, -1])
        table[block][finished] = new
    return runs.with_table(table, protocol)


def with_tolerance(protocol: Protocol, share: float | None, absolute: float | None) -> Protocol:
    """The protocol with one of the two kinds of tolerance, which this checks."""
    if share is None and absolute is None:
        raise InputError("Give a tolerance: a share of the spread of returns, or an absolute one.")
    tolerance, kind = checked_tolerance(absolute, share)
    return dataclasses.replace(protocol, tolerance=tolerance, tolerance_of=kind)


def _complete(stored: np.ndarray, protocol: Protocol, measure: Measure) -> None:
    """Fill in what `[runs]` of RUN_DTYPE lack from their games, where a threshold needs it."""
    asked = protocol.asked(stored["spread"])
    is_fine = np.isnan(stored["rounding"]) & (asked <= _FINE * stored["spread"])
    for row in np.flatnonzero(is_fine | np.isnan(asked)):
        # Without the game, a tolerance that is known holds as it was asked for.
        with contextlib.suppress(InputError) if is_fine[row] else contextlib.nullcontext():
            stored["spread"][row], stored["rounding"][row] = measure(int(stored["instance"][row]))
