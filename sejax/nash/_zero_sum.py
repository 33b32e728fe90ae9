"""Zero-sum matrix games, solved exactly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sejax.nash._arithmetic import argmin, indices, largest, smallest, take, total
from sejax.nash._attempts import Attempt, first_verified
from sejax.nash._inputs import Input, as_masks, as_payoffs, as_step_limit
from sejax.nash._kernel import exact_solver
from sejax.nash._payoffs import rescale
from sejax.nash._simplex import simplex
from sejax.nash._tableau import as_strategy


class ZeroSumSolution(NamedTuple):
    row: Array  # [M] the maximiser's strategy
    column: Array  # [N] the minimiser's strategy
    value: Array  # [] to the row player
    gap: Array  # [] the sum of what each player would gain by a best response
    converged: Array  # [] whether the gap is within tolerance


def zero_sum(
    payoffs: Input,
    row_mask: Input | None = None,
    column_mask: Input | None = None,
    *,
    max_steps: ArrayLike | None = None,
) -> ZeroSumSolution:
    """Minimax strategies and the value of a zero-sum game, by the simplex method.

    Args:
        payoffs: [M, N], which the row player maximises and the column player minimises.
        row_mask: [M], true where a row is legal. The payoffs of other rows are ignored.
        column_mask: [N], likewise for columns.
        max_steps: The most pivots on one path; by default 50 (M + N).

    Returns:
        A solution whose `value` is differentiable in `payoffs`, and exact at a saddle point.
        `converged` means that `gap` is at most 1e-6 of the payoff range, or 1e-9 in float64.
    """
    (matrix,) = as_payoffs(payoffs=payoffs)
    masks = as_masks(matrix.shape, row_mask, column_mask)
    return _solve(matrix, *masks, as_step_limit(max_steps, 50 * sum(matrix.shape)))


def with_value_gradient(solve: Callable[..., ZeroSumSolution]) -> Callable[..., ZeroSumSolution]:
    """Differentiate the value by the envelope theorem, which holds the strategies constant."""
    differentiable = jax.custom_jvp(solve)

    @differentiable.defjvp
    def jvp(primals: Any, tangents: Any) -> tuple[ZeroSumSolution, ZeroSumSolution]:
        solution = differentiable(*primals)
        joint = jnp.outer(*lax.stop_gradient((solution.row, solution.column)))
        # An ignored payoff may be infinite, and its tangent NaN.
        slope = jnp.sum(joint * jnp.where(joint > 0, tangents[0], 0))
        return solution, jax.custom_derivatives.zero_from_primal(solution)._replace(value=slope)

    return differentiable


@with_value_gradient
@exact_solver
def _solve(
    payoffs: Array, row_mask: Array, column_mask: Array, max_steps: Array
) -> ZeroSumSolution:
    dtype = payoffs.dtype
    legal = row_mask[:, None] & column_mask[None]
    floors = jnp.where(row_mask, smallest(jnp.where(legal, payoffs, jnp.inf), axis=1), -jnp.inf)
    ceilings = jnp.where(column_mask, largest(jnp.where(legal, payoffs, -jnp.inf), axis=0), jnp.inf)
    safest_row, safest_column = argmin(-floors), argmin(ceilings)
    floor, ceiling = take(floors, safest_row), take(ceilings, safest_column)

    def pure() -> ZeroSumSolution:
        row = (indices(row_mask.size) == safest_row).astype(dtype)
        column = (indices(column_mask.size) == safest_column).astype(dtype)
        return ZeroSumSolution(row, column, floor, jnp.zeros((), dtype), jnp.bool(True))

    def mixed() -> ZeroSumSolution:
        unit, low, span = rescale(payoffs.astype(jnp.float64), legal)

        def solve(attempt: Attempt) -> tuple[tuple[Array, ...], Array]:
            row, column = simplex(unit, row_mask, column_mask, attempt, max_steps)
            row, column = as_strategy(row, row_mask, dtype), as_strategy(column, column_mask, dtype)
            returns = total(unit * column[None], axis=1)
            least = smallest(jnp.where(column_mask, total(unit * row[:, None], axis=0), jnp.inf))
            gap = jnp.maximum(largest(returns) - least, 0)
            # Rounded probabilities need not add up to one.
            share = total(row * returns) / (total(row) * total(column))
            return (row, column, share, gap), gap

        blank = jnp.zeros(row_mask.shape), jnp.zeros(column_mask.shape), *jnp.zeros(2)
        (row, column, share, gap), passed = first_verified(solve, blank, dtype)
        value = jnp.clip((low + span * share).astype(dtype), floor, ceiling)
        row, column, gap = (array.astype(dtype) for array in (row, column, span * gap))
        return ZeroSumSolution(row, column, value, gap, passed & ~jnp.isnan(span))

    is_finite = jnp.all(jnp.isfinite(payoffs) | ~legal) & jnp.isfinite(floor)
    return lax.cond(is_finite & (floor == ceiling), pure, mixed)
