"""When a run is evaluated."""

from collections.abc import Iterable, Sized
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sejax import checks

_BYTES_PER_EVALUATION = 64  # of the schedule and one run's record


def interval_lengths(
    episodes: int, eval_every: int, eval_at: Iterable[int] | None, played: Any = 0
) -> Array | np.ndarray:
    """`[T]`: how many of `episodes` further episodes come before each evaluation.

    `eval_every` and `eval_at` count the episodes already `played` too. If that number is traced,
    `T` cannot depend on it, and is what it would be for 0.
    """
    xp, known = (jnp, None) if checks.is_traced(played) else (np, int(played))
    last = played + episodes
    if eval_at is None:
        eval_every = min(eval_every, checks.MOST_INDICES)
        count = ((known or 0) % eval_every + episodes - 1) // eval_every
        _check_fits(count + 1)
        times = (played // eval_every + 1 + xp.arange(count)) * eval_every
    else:
        times = xp.clip(xp.asarray(_checked(eval_at, episodes, known), int), played, last)
    return xp.diff(xp.append(times, last), prepend=played).astype(np.int32)


def _checked(eval_at: Iterable[int], episodes: int, played: int | None) -> list[int]:
    """The different times in `eval_at`, in order, without that of the last episode if known."""
    if checks.is_traced(eval_at) or not isinstance(eval_at, Iterable) or isinstance(eval_at, str):
        raise ValueError(f"eval_at must list numbers of episodes, such as [1, 10, 100]: {eval_at}")
    first, last = (1, checks.MOST_INDICES) if played is None else (played + 1, played + episodes)
    if isinstance(eval_at, Sized):
        _check_fits(len(eval_at))
    times = set()
    for time in map(checks.real, eval_at):
        if time is None or not time.is_integer() or not first <= time <= last:
            end = f"episodes={episodes}" if played == 0 else f"{last}, counted from the run's start"
            raise ValueError(f"eval_at must hold whole numbers from {first} to {end}, not {time}")
        times.add(int(time))
    return sorted(times - {last})


def _check_fits(evaluations: int) -> None:
    checks.fits_in_memory(
        f"a record of {evaluations:,} evaluations",
        evaluations * _BYTES_PER_EVALUATION,
        "Raise eval_every, or list fewer episodes in eval_at.",
    )
