"""The verdicts of stored runs under another tolerance, from their curves."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np

from sejax.errors import InputError
from sejax.results import outcomes
from sejax.results.protocol import Protocol
from sejax.results.runs import Runs

# Below this share of the spread, the arithmetic's resolution can decide a verdict.
_FINE = 1e-7

# An instance's spread, resolution and policy error, from the game itself.
Measure = Callable[[int], tuple[float, float, float]]


def rejudged(runs: Runs, protocol: Protocol, measure: Measure) -> Runs:
    """The runs as a sweep under `protocol` would have judged them, and stopped them."""
    table = runs.table.copy()
    for block in runs.blocks():
        finished = runs.finished[block]
        if not finished.any():
            continue
        stored = table[block][finished]
        curves = {
            name: runs.curve(name, block)[finished] for name in ("nash_conv", "gap", "samples")
        }
        # An early stop repeats its last evaluation, and a failure does not.
        last = np.where(stored["failed"], protocol.episodes, stored["final_episode"])
        curves["episodes"] = np.minimum(runs.episodes, last[:, None])
        errors = [runs.rounding(name, block)[finished] for name in outcomes.ROUNDING]
        scales = np.array([stored["spread"], *errors])
        instances = np.arange(len(table))[block][np.nonzero(finished)[0]]
        spread, resolution, policy_error = _completed(scales, curves, protocol, instances, measure)
        tolerance, resolution = outcomes.tolerances(protocol, spread, resolution)
        if protocol.stop_early:
            stops = curves["gap"] <= outcomes.certifying_gaps(tolerance, resolution)[:, None]
            stop = np.where(stops.any(1), stops.argmax(1), len(runs.episodes))[:, None]
            reached = np.minimum(np.arange(len(runs.episodes)), stop)
            curves = {name: np.take_along_axis(x, reached, 1) for name, x in curves.items()}
        new = outcomes.judge(curves, tolerance, resolution, policy_error)
        for name in ("instance", "seed", "usual_difference", "game_digest"):
            new[name] = stored[name]
        new["spread"], new["failed"] = spread, np.isnan(curves["nash_conv"][:, -1])
        table[block][finished] = new
    return runs.with_table(table, protocol)


def with_tolerance(protocol: Protocol, share: float | None, absolute: float | None) -> Protocol:
    """The protocol with one of the two kinds of tolerance, which this checks."""
    if (share is None) == (absolute is None):
        raise InputError(
            "Give one tolerance: a share of the spread of returns, or an absolute one."
        )
    given, limit = (absolute, np.inf) if share is None else (share, 1)
    if not isinstance(given, int | float | np.number) or not 0 <= given < limit:
        allowed = "at least 0" if share is None else "a share of the spread, from 0 up to 1"
        raise InputError(f"The tolerance must be {allowed}, not {given!r}.")
    kind = "absolute" if share is None else "spread"
    return dataclasses.replace(protocol, tolerance=float(given), tolerance_of=kind)


def _completed(
    scales: np.ndarray,  # [3, runs] as from `Measure`; NaN where an earlier release stored none
    curves: dict[str, np.ndarray],  # [runs, evaluations] each
    protocol: Protocol,
    instances: np.ndarray,  # [runs]
    measure: Measure,
) -> np.ndarray:  # [3, runs]
    """Fill in what the folder lacks from the games, wherever that could change a verdict."""
    spread, resolution, _ = scales
    tolerance, _ = outcomes.tolerances(protocol, spread, np.zeros_like(spread))
    limit = tolerance[:, None]
    outruns_gap = ((curves["gap"] <= limit) & (curves["nash_conv"] > limit)).any(1)
    matters = ~(tolerance > _FINE * spread) | outruns_gap
    for row in np.flatnonzero(np.isnan(resolution) & matters):
        if np.isnan(tolerance[row]):
            scales[:, row] = measure(int(instances[row]))
        else:
            with contextlib.suppress(InputError):  # then no verdict is withheld
                scales[:, row] = measure(int(instances[row]))
    scales[1:] = np.nan_to_num(scales[1:])
    return scales
