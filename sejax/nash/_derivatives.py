"""How the solution of a zero-sum matrix game changes with its payoffs."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def with_value_gradient(solve: Callable[..., T]) -> Callable[..., T]:
    """Differentiate the value by the envelope theorem, which holds the strategies constant."""
    differentiable = jax.custom_jvp(solve)

    @differentiable.defjvp
    def jvp(primals: Any, tangents: Any) -> tuple[T, T]:
        solution: Any = differentiable(*primals)
        tangent = _value_change(*lax.stop_gradient((solution.row, solution.column)), tangents[0])
        return solution, jax.custom_derivatives.zero_from_primal(solution)._replace(value=tangent)

    return differentiable


def with_all_gradients(solve: Callable[..., T]) -> Callable[..., T]:
    """Differentiate the value as `with_value_gradient` does, and the strategies too."""
    differentiable = jax.custom_jvp(solve)

    @differentiable.defjvp
    def jvp(primals: Any, tangents: Any) -> tuple[T, T]:
        solution: Any = differentiable(*primals)
        row, column = strategy_changes(primals[0], solution.row, solution.column, tangents[0])
        value = _value_change(solution.row, solution.column, tangents[0])
        zeros = jax.custom_derivatives.zero_from_primal(solution)
        return solution, zeros._replace(row=row, column=column, value=value)

    return differentiable


def strategy_changes(
    payoffs: Array,  # [M, N]
    row: Array,  # [M], with `column` an equilibrium
    column: Array,  # [N]
    changes: Array,  # [M, N], of the payoffs
) -> tuple[Array, Array]:
    """Compute how both strategies must change for all played actions to stay equally good.

    In a degenerate game these equations have many solutions or none. The result is then the
    smallest change that fits them best.
    """
    is_played = (row > 0)[:, None] & (column > 0)[None, :]
    # An ignored payoff may be infinite, and its change NaN.
    payoffs, changes = jnp.where(is_played, payoffs, 0), jnp.where(is_played, changes, 0)
    payoffs, changes = (
        jnp.where(is_played, own - _value_change(row, column, own), 0) for own in (payoffs, changes)
    )

    def change(payoffs: Array, own: Array, other: Array, changes: Array) -> Array:
        # Each equation and each unknown has its own unit. With one for all, a huge payoff would
        # make the others look like rounding.
        sizes = abs(payoffs)
        spreads = jnp.sum(own[:, None] * sizes, axis=0)
        spreads = jnp.maximum(spreads, jnp.sum(other * spreads))
        spreads = lax.stop_gradient(jnp.where(spreads > 0, spreads, 1))
        units = lax.stop_gradient(1 / (sizes / spreads).max(axis=1, initial=1))
        # A row for each of the opponent's actions, and one that keeps the sum at 1.
        system = jnp.vstack([(payoffs / spreads).T, (own > 0).astype(payoffs.dtype)]) * units
        drift = jnp.sum(own[:, None] * changes, axis=0) / spreads
        found = -jnp.sum(jnp.linalg.pinv(system)[:, :-1] * drift, axis=1)
        return jnp.where(own > 0, found * units, 0)

    return change(payoffs, row, column, changes), change(payoffs.T, column, row, changes.T)


def _value_change(row: Array, column: Array, changes: Array) -> Array:
    joint = row[..., :, None] * column[..., None, :]
    return jnp.sum(joint * jnp.where(joint > 0, changes, 0), axis=(-2, -1))
