"""Means and paired comparisons, with bootstrap intervals that respect instances and seeds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sejax.errors import InputError, unknown
from sejax.results import Runs
from sejax.results.panel import Clock

_RESAMPLES = 1000
_DRAWS_AT_ONCE = 2**17  # keeps the working arrays in cache, and memory flat


class Estimate(NamedTuple):
    """A value with its bootstrap interval. The ends are NaN if there is a single run."""

    value: Any
    low: Any
    high: Any


class Comparison(NamedTuple):
    """One learner against another, over the instances and seeds that both have finished."""

    ratio: Estimate  # of the first learner's mean time to solve to the second's
    faster: int  # runs that the first solved sooner
    slower: int
    tied: int
    undecided: int  # runs whose order censoring or a withheld verdict hides
    censored: tuple[int, int]  # each learner's runs that never solved


def bootstrap_mean(
    values: ArrayLike,  # [instance, seed, ...], NaN where there is no run
    *,
    confidence: float = 0.95,
    resamples: int = _RESAMPLES,
    seed: int = 0,
) -> Estimate:
    """The mean over runs. The interval resamples instances, and then the seeds within each."""
    return _estimate(*_resampled_means(values, resamples, seed), confidence)


def bootstrap_means(columns: Sequence[np.ndarray]) -> list[Estimate]:  # [instance, seed] each
    """`bootstrap_mean` of each. Those that lack the same runs share the resampling."""
    groups: dict[bytes, list[int]] = {}
    for index, column in enumerate(columns):
        groups.setdefault(np.isnan(column).tobytes(), []).append(index)
    estimates: dict[int, Estimate] = {}
    for group in groups.values():
        together = bootstrap_mean(np.stack([columns[index] for index in group], axis=-1))
        estimates |= {index: Estimate(*ends) for index, *ends in zip(group, *together, strict=True)}
    return [estimates[index] for index in range(len(columns))]


def time_to_solve(
    runs: Runs, clock: Clock = "episodes", *, stayed: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Each run's time to solve, and whether it is censored: both [instance, seed].

    That is its first hit, or with `stayed` the time from which it was solved to its end. A run
    without one counts as the time that it played, which is a lower bound. A run whose verdict is
    withheld has NaN.
    """
    if clock not in ("episodes", "samples"):
        raise unknown("clock", clock, ("episodes", "samples"))
    if stayed and not knows_relapses(runs):
        raise InputError(
            f"Format 1 kept too little to tell from when {runs.learner} stayed solved on "
            f"{runs.game}. Sweep into a new folder."
        )
    unit = "episode" if clock == "episodes" else "samples"
    solved = getattr(runs, f"stayed_solved_{unit}" if stayed else f"solved_{unit}")
    censored = runs.finished & ~runs.withheld & np.isnan(solved)
    return np.where(censored, getattr(runs, f"final_{unit}"), solved), censored


def knows_relapses(runs: Runs) -> bool:
    return "stayed_solved_episode" in runs.outcomes


def compare(
    first: Runs,
    second: Runs,
    clock: Clock = "episodes",
    *,
    confidence: float = 0.95,
    resamples: int = _RESAMPLES,
    seed: int = 0,
) -> Comparison:
    """Compare two learners' times to solve, pairing the runs with the same instance and seed."""
    shared = tuple(map(slice, np.minimum(first.finished.shape, second.finished.shape)))
    paired = first.finished[shared] & second.finished[shared]
    a, a_censored = (array[shared] for array in time_to_solve(first, clock))
    b, b_censored = (array[shared] for array in time_to_solve(second, clock))
    mean, resampled = _resampled_means(np.stack([a, b], axis=-1), resamples, seed)
    with np.errstate(divide="ignore", invalid="ignore"):  # a run can fail before it is evaluated
        ratio = _estimate(mean[0] / mean[1], resampled[:, 0] / resampled[:, 1], confidence)

    a_solved, b_solved = paired & ~a_censored, paired & ~b_censored
    faster = int(np.sum(a_solved & np.where(b_censored, a <= b, a < b)))
    slower = int(np.sum(b_solved & np.where(a_censored, b <= a, b < a)))
    tied = int(np.sum(a_solved & b_solved & (a == b)))
    censored = int(np.sum(paired & a_censored)), int(np.sum(paired & b_censored))
    undecided = int(paired.sum()) - faster - slower - tied
    return Comparison(ratio, faster, slower, tied, undecided, censored)


def _resampled_means(values: ArrayLike, resamples: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean [...], and the mean of each resample [resample, ...]."""
    values = np.asarray(values, float)
    if values.ndim < 2:
        raise ValueError(f"values must have the axes [instance, seed, ...], not {values.shape}.")
    shape = values.shape[2:]
    present = ~np.isnan(values).any(axis=tuple(range(2, values.ndim)))
    runs = values[present].reshape(present.sum(), int(np.prod(shape)))  # grouped by instance
    mean = runs.mean(0).reshape(shape) if len(runs) else np.full(shape, np.nan)
    if len(runs) < 2:
        return mean, np.full((resamples, *shape), np.nan)

    seeds = present.sum(1)[present.any(1)]  # [instance]
    first_run = np.cumsum(seeds) - seeds
    generator = np.random.default_rng(seed)
    means = []
    step = max(1, _DRAWS_AT_ONCE // len(runs))
    for count in np.diff([*range(0, resamples, step), resamples]):
        drawn = generator.integers(len(seeds), size=(count, len(seeds)))
        row_start = np.arange(count)[:, None] * len(runs)
        chosen = (row_start + first_run[drawn]).ravel()
        if len(runs) > len(seeds):
            sizes = seeds[drawn].ravel()
            chosen = chosen.repeat(sizes) + generator.integers(sizes.repeat(sizes))
        weights = np.bincount(chosen, minlength=count * len(runs)).reshape(count, len(runs))
        means.append(weights.astype(float) @ runs / weights.sum(1, keepdims=True))
    return mean, np.concatenate(means).reshape(resamples, *shape)


def _estimate(value: np.ndarray, resampled: np.ndarray, confidence: float) -> Estimate:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence}.")
    low, high = np.quantile(resampled, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    return Estimate(value[()], low, high)
