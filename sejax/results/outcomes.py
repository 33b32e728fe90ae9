"""A run's verdicts, and the other numbers that runs.csv draws from its curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sejax.results.protocol import Protocol

NEVER, UNKNOWN = -1, -2  # in place of an episode or a number of samples
SLACK = 0.1  # the share of the tolerance by which rounding may move a verdict
ROUNDING = ("resolution", "policy_error")  # the arrays of a batch that `judge` takes again
_EXTREME = 1e4

_FORMAT_1 = [
    ("instance", "<i4"),
    ("seed", "<i4"),
    ("solved_episode", "<i4"),
    ("solved_samples", "<i4"),
    ("certified_episode", "<i4"),
    ("final_nash_conv", "<f8"),
    ("final_episode", "<i4"),
    ("final_samples", "<i4"),
    ("failed", "?"),
]
_ADDED = [("stayed_solved_episode", "<i4"), ("stayed_solved_samples", "<i4"), ("withheld", "?")]
_OF_THE_GAME = [
    ("tolerance", "<f8"),
    ("spread", "<f8"),
    ("usual_difference", "<f8"),  # between rewards, if a few lie far from the rest; otherwise 0
    ("game_digest", "S12"),
]

# The `runs` array of a batch file.
RUN_DTYPE = np.dtype(_FORMAT_1 + _ADDED + _OF_THE_GAME)
FORMAT_1_DTYPE = np.dtype(_FORMAT_1)
OUTCOMES = tuple(name for name, _ in _FORMAT_1[2:] + _ADDED)


def judge(
    curves: Mapping[str, np.ndarray],  # [runs, evaluations] each
    tolerance: np.ndarray,  # [runs], in the game's units
    resolution: np.ndarray,  # [runs], the error that NashConv and the gap may have
    policy_error: np.ndarray | float = 0,  # [runs], the NashConv that rounding a policy may add
) -> np.ndarray:  # [runs] of RUN_DTYPE
    """When each run was solved and certified, unless rounding could have decided that."""
    loss, gap, limit = curves["nash_conv"], curves["gap"], tolerance[:, None]
    near = (abs(curve - limit) <= resolution[:, None] for curve in (loss, gap))
    withheld = np.logical_or(*near).any(1) & (resolution > SLACK * tolerance)
    excess = loss - (1 + SLACK) * limit  # of a policy that was rounded after its bounds closed
    withheld |= ((gap <= limit) & (excess > 0) & (excess <= np.reshape(policy_error, (-1, 1)))).any(
        1
    )
    solved, certified = ((curve <= limit) & ~withheld[:, None] for curve in (loss, gap))

    runs = np.zeros(len(loss), RUN_DTYPE)
    for clock, name in ("episodes", "episode"), ("samples", "samples"):
        runs[f"solved_{name}"] = _first(solved, curves[clock])
        runs[f"stayed_solved_{name}"] = _first(_from_then_on(solved), curves[clock])
        runs[f"final_{name}"] = np.where(np.isnan(loss), 0, curves[clock]).max(1)
    runs["certified_episode"] = _first(certified, curves["episodes"])
    runs["final_nash_conv"], runs["withheld"], runs["tolerance"] = loss[:, -1], withheld, tolerance
    return runs


def tolerances(
    protocol: Protocol, spread: np.ndarray, resolution: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each run's tolerance in its game's units, and the error that `judge` has to allow for."""
    if protocol.tolerance_of == "absolute":
        return np.full(spread.shape, protocol.tolerance), resolution
    # Without a spread every policy is an equilibrium, and only rounding is left.
    tolerance = np.where(spread == 0, resolution, protocol.tolerance * spread)
    return tolerance, np.where(spread == 0, 0, resolution)


def certifying_gaps(
    tolerance: np.ndarray, resolution: np.ndarray, dtype: Any = float
) -> np.ndarray:
    """For each run, the largest gap of that type that `judge` certifies; negative if none is."""
    limits = tolerance - resolution * (resolution > SLACK * tolerance)
    gaps = limits.astype(dtype)
    return np.where(gaps <= limits, gaps, np.nextafter(gaps, np.array(-np.inf, dtype)))


def policy_error(game: Any, spread: Any) -> Any:
    """The NashConv that storing a policy in the game's type may add."""
    return np.finfo(game.rewards.dtype).eps * game.effective_horizon * spread


def usual_difference(rewards: np.ndarray) -> float:
    """Measure how much typical rewards differ, if a few extreme ones dwarf that. Else give 0."""
    distinct = np.unique(rewards).astype(float)
    usual = np.median(abs(distinct - np.median(distinct)))
    return usual if np.ptp(distinct) > _EXTREME * usual else 0


def from_format_1(
    stored: np.ndarray,  # [runs] of FORMAT_1_DTYPE
    curves: Mapping[str, np.ndarray],  # [runs, evaluations] each
    share: float,  # the protocol's tolerance
) -> np.ndarray:  # [runs] of RUN_DTYPE
    """Add what format 1 lacks. Its verdicts bound the tolerance, which it did not store."""
    runs = np.zeros(len(stored), RUN_DTYPE)
    for name, _ in _FORMAT_1:
        runs[name] = stored[name]
    runs["tolerance"] = runs["spread"] = np.nan

    loss, first_hit = curves["nash_conv"], stored["solved_episode"][:, None]
    before = (curves["episodes"] < first_hit) | (first_hit == NEVER)
    # No NashConv exceeds the return range, of which the tolerance was a share.
    known_within = np.where(curves["episodes"] == first_hit, loss, share * loss)
    surely = ~before & (loss <= np.fmax.reduce(known_within, axis=1, keepdims=True))
    known_beyond = np.fmin.reduce(np.where(before, loss, np.inf), axis=1, keepdims=True)
    possibly = ~before & (loss < known_beyond)
    decided = (_from_then_on(surely) == _from_then_on(possibly)).all(1)
    for clock, name in ("episodes", "episode"), ("samples", "samples"):
        since = _first(_from_then_on(surely), curves[clock])
        runs[f"stayed_solved_{name}"] = np.where(decided, since, UNKNOWN)
    return runs


def _from_then_on(holds: np.ndarray) -> np.ndarray:  # [runs, evaluations]
    return np.logical_and.accumulate(holds[:, ::-1], axis=1)[:, ::-1]


def _first(holds: np.ndarray, clock: np.ndarray) -> np.ndarray:  # [runs]
    times = np.broadcast_to(clock, holds.shape)[np.arange(len(holds)), holds.argmax(1)]
    return np.where(holds.any(1), times, NEVER)
