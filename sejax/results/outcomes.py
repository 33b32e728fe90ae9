"""A run's verdicts, and the other numbers that runs.csv draws from its curves."""

from collections.abc import Mapping

import numpy as np

NEVER, UNKNOWN = -1, -2  # in place of an episode or a number of samples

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
_SCALES = [("tolerance", "<f8"), ("spread", "<f8")]
_DIGEST = ("game_digest", "S12")

# The `runs` array of a batch file, in each format.
RUN_DTYPES = {
    1: np.dtype(_FORMAT_1),
    2: np.dtype([*_FORMAT_1, *_ADDED, *_SCALES, ("usual_difference", "<f8"), _DIGEST]),
    3: np.dtype([*_FORMAT_1, *_ADDED, *_SCALES, ("rounding", "<f8"), _DIGEST]),
}
RUN_DTYPE = RUN_DTYPES[3]
OUTCOMES = tuple(name for name, _ in _FORMAT_1[2:] + _ADDED)


def judge(
    curves: Mapping[str, np.ndarray],  # [runs, evaluations] each
    thresholds: np.ndarray,  # [runs], in the game's units
    is_proof: bool,  # whether the learner has no caveat
) -> np.ndarray:  # [runs] of RUN_DTYPE
    """When each run was solved, and when a gap that never misled certified it."""
    loss, gap = curves["nash_conv"], curves["gap"]
    solved, closed = (curve <= thresholds[:, None] for curve in (loss, gap))
    certified = closed & is_proof & ~closed_wrongly(loss, gap, thresholds)[:, None]

    runs = np.zeros(len(loss), RUN_DTYPE)
    for clock, name in ("episodes", "episode"), ("samples", "samples"):
        runs[f"solved_{name}"] = _first(solved, curves[clock])
        runs[f"stayed_solved_{name}"] = _first(_from_then_on(solved), curves[clock])
        runs[f"final_{name}"] = np.where(np.isnan(loss), 0, curves[clock]).max(1)
    runs["certified_episode"] = _first(certified, curves["episodes"])
    runs["final_nash_conv"], runs["tolerance"] = loss[:, -1], thresholds
    return runs


def closed_wrongly(
    loss: np.ndarray,  # [..., evaluations], NashConv
    gap: np.ndarray,  # [..., evaluations]
    thresholds: np.ndarray,  # [...]
) -> np.ndarray:  # [...]
    """Whether each run's gap was ever within the threshold while its NashConv was not."""
    limits = thresholds[..., None]
    return np.asarray(np.any((gap <= limits) & (loss > limits), axis=-1))


def upgraded(stored: np.ndarray) -> np.ndarray:  # [runs] of RUN_DTYPE
    """Copy a table of any format. What it lacks of its games' scales is NaN."""
    runs = np.zeros(len(stored), RUN_DTYPE)
    runs["tolerance"] = runs["spread"] = runs["rounding"] = np.nan
    for name in set(stored.dtype.names or ()).intersection(RUN_DTYPE.names or ()):
        runs[name] = stored[name]
    return runs


def from_format_1(
    stored: np.ndarray,  # [runs] of RUN_DTYPES[1]
    curves: Mapping[str, np.ndarray],  # [runs, evaluations] each
    share: float,  # the protocol's tolerance
) -> np.ndarray:  # [runs] of RUN_DTYPE
    """Add what format 1 lacks. Its verdicts bound the tolerance, which it did not store."""
    runs = upgraded(stored)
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
