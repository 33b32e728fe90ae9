"""No answer without a check, and another attempt when the check fails.

Rounding can spoil a path that meets a nearly singular basis. That happens to about one game in a
thousand among those full of near ties, and a slightly different path almost always avoids it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from sejax.nash._arithmetic import take

T = TypeVar("T")

_ATTEMPTS = 25
_FIRST_NUDGE = 1e-10
_RETRIES = [(0.03, 0), (0.03, 0.1), (0.003, 0.3)]  # nudge and leniency, as shares of the tolerance


class Attempt(NamedTuple):
    number: Array  # [] from 0
    nudge: Array  # [] how far the constraints are moved to break ties
    leniency: Array  # [] how far a constraint may be broken to avoid a tiny pivot

    def irregular(self, size: int) -> Array:
        """[size] numbers in (1, 3) that differ between attempts, and that no fractions cancel."""
        integers = np.arange(1, size * _ATTEMPTS + 1).reshape(size, _ATTEMPTS).T
        return take(jnp.asarray(2 + np.sin(integers**2.0)), self.number)


def first_verified(
    solve: Callable[[Attempt], tuple[T, Array]], blank: T, dtype: DTypeLike
) -> tuple[T, Array]:
    """Call `solve` until the gap beside its answer, a share of the payoff range, is small enough.

    Returns the last answer, which is shaped like `blank`, and whether it passed.
    """
    tolerance = 1e-9 if dtype == jnp.float64 else 1e-6
    settings = np.vstack([(_FIRST_NUDGE, 0), tolerance * np.resize(_RETRIES, (_ATTEMPTS - 1, 2))])

    def should_try(state: tuple[Array, T, Array]) -> Array:
        number, _, passed = state
        return ~passed & (number < _ATTEMPTS)

    def attempt(state: tuple[Array, T, Array]) -> tuple[Array, T, Array]:
        number = state[0]
        answer, gap = solve(Attempt(number, *take(jnp.asarray(settings), number)))
        return number + 1, answer, gap <= tolerance

    return lax.while_loop(should_try, attempt, (jnp.int32(0), blank, jnp.bool(False)))[1:]
