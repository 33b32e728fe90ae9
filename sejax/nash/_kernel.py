"""How the exact solvers are compiled."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax

from sejax._compile.kernel import CPU_ONLY, EVERYWHERE, kernel

T = TypeVar("T")

_THREAD_PAYOFFS = 1024  # a GPU solves a larger game sooner with all its threads than with one


def exact_solver(function: Callable[..., T]) -> Callable[..., T]:
    """Let `function` use float64 whether or not x64 is on, and make it one kernel.

    Payoffs one float32 step apart give pivots near 1e-7, which would leave no correct digit in
    float32. With one kernel for a single game, a batch and a caller's loop, all three agree to
    the last bit, and each game takes only the pivots it needs.
    """

    def with_float64(*arrays: Array) -> T:
        with jax.enable_x64(True):
            return function(*arrays)

    @jax.jit
    @functools.wraps(function)
    def solver(*arrays: Array) -> T:
        platforms = EVERYWHERE if arrays[0].size <= _THREAD_PAYOFFS else CPU_ONLY
        return kernel(with_float64, platforms)(*lax.stop_gradient(arrays))

    return solver
