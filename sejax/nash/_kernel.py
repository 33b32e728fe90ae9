"""How the exact solvers are compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from sejax._compile import rewrite, sharding, xla

T = TypeVar("T")


def exact_solver(function: Callable[..., T]) -> Callable[..., T]:
    """Let `function` use float64 whether or not x64 is on, and make it one kernel on the CPU.

    Payoffs one float32 step apart give pivots near 1e-7, which would leave no correct digit in
    float32. With one kernel for a single game, a batch and a caller's loop, all three agree to
    the last bit, however hard XLA optimises, and each game takes only the pivots it needs.
    """

    @functools.wraps(function)
    def with_float64(*arrays: Array) -> T:
        with jax.enable_x64(True):
            return (rewrite.rewritten(function) if xla.on_cpu() else function)(*arrays)

    one_game = xla.native(with_float64)
    kernel = jax.custom_batching.custom_vmap(one_game)

    @kernel.def_vmap
    def batch(size: int, batched: list[bool], *arrays: Array) -> tuple[T, Any]:
        # Compiling the loop over games too saves JAX 0.10 a microsecond on each.
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)
        solutions = xla.native(jax.vmap(one_game, axes))(*arrays)
        return solutions, jax.tree.map(lambda _: True, solutions)

    @jax.jit
    @sharding.on_each_device
    @functools.wraps(function)
    def solver(*arrays: Array) -> T:
        return (kernel if xla.on_cpu() else with_float64)(*lax.stop_gradient(arrays))

    return solver
