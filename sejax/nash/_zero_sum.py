"""Zero-sum matrix games, solved exactly."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sejax import indexing
from sejax.nash._attempts import Attempt, Played, Refit, Weights, best_attempt
from sejax.nash._derivatives import with_all_gradients, with_value_gradient
from sejax.nash._inputs import Input, as_game, as_played, as_step_limit
from sejax.nash._kernel import exact_solver
from sejax.nash._payoffs import Bracket, argmin, is_playable
from sejax.nash._simplex import simplex
from sejax.nash._support import equalising
from sejax.nash._verdict import Gain, Verdict, as_strategy, verdict
from sejax.nash._warm_start import MOST_PLAYED, on_same_support


class ZeroSumSolution(NamedTuple):
    """The solution of a zero-sum matrix game with M rows and N columns.

    Attributes:
        row: `[M]`, the maximiser's strategy.
        column: `[N]`, the minimiser's strategy.
        value: the row player's expected payoff.
        gap: the sum of what each player would gain by a best response.
        converged: whether the gap is within the solver's tolerance.

    Examples:
        >>> bool(sejax.nash.zero_sum([[1.0, 0.0], [0.0, 1.0]]).converged)
        True
    """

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
    start: tuple[Input, Input] | None = None,
    max_steps: ArrayLike | None = None,
) -> ZeroSumSolution:
    """Compute the minimax strategies and the value of a zero-sum game, by the simplex method.

    Args:
        payoffs: [M, N], which the row player maximises and the column player minimises.
        row_mask: [M], true where a row is legal. The payoffs of other rows are ignored.
        column_mask: [N], likewise for columns.
        start: The strategies of a similar game, [M] and [N]. If an equilibrium plays the same
            actions, it is found faster. Zeros stand for no start.
        max_steps: The most pivots on one path; by default 50 (M + N).

    Returns:
        A solution whose `value`, `row` and `column` are differentiable in `payoffs`.
        `converged` means that `gap` is at most 1e-6 of the payoffs in play, or 1e-9 in float64.

    Examples:
        >>> solution = sejax.nash.zero_sum([[1.0, 0.0], [0.0, 1.0]])
        >>> solution.row.tolist(), float(solution.value)
        ([0.5, 0.5], 0.5)
    """
    return with_all_gradients(_solve)(*_checked(payoffs, row_mask, column_mask, start, max_steps))


def with_constant_strategies(
    payoffs: Array, masks: tuple[Array, Array], start: Any
) -> ZeroSumSolution:
    """Solve as `zero_sum` does, but hold the strategies constant, as learners' kernels need."""
    return with_value_gradient(_solve)(*_checked(payoffs, *masks, start, None))


def _checked(payoffs: Any, row_mask: Any, column_mask: Any, start: Any, max_steps: Any) -> Any:
    (matrix,), masks = as_game(row_mask, column_mask, payoffs=payoffs)
    limit = as_step_limit(max_steps, 50 * sum(matrix.shape))
    return matrix, *masks, as_played(masks, start), limit


@exact_solver
def _solve(
    given: Array, row_mask: Array, column_mask: Array, start: Played | None, max_steps: Array
) -> ZeroSumSolution:
    masks = row_mask, column_mask
    if start is None:
        return _by_pivoting(given, *masks, None, max_steps)
    *numbers, is_exact = on_same_support(given.astype(jnp.float64), masks, start, given.dtype)
    larger_start = start if min(given.shape) > MOST_PLAYED else None
    return lax.cond(
        is_exact,
        lambda: ZeroSumSolution._make([*(one.astype(given.dtype) for one in numbers), is_exact]),
        lambda: _by_pivoting(given, *masks, larger_start, max_steps),
    )


def _by_pivoting(
    given: Array, row_mask: Array, column_mask: Array, start: Played | None, max_steps: Array
) -> ZeroSumSolution:
    dtype, payoffs = given.dtype, given.astype(jnp.float64)
    legal = row_mask[:, None] & column_mask[None]
    bracket = Bracket.of(payoffs, row_mask, column_mask)
    floor, ceiling, safest, whole = bracket

    def unit(attempt: Attempt) -> Array:
        return bracket.widened(attempt.reach).unit(payoffs)

    def refit(played: Played) -> Weights:
        return equalising(payoffs - floor + bracket.width, *played)  # its value is above 0

    def judge(weights: Weights) -> Verdict:
        row, column = (as_strategy(side, dtype) for side in weights)
        # Differences from a payoff that is often played keep their digits, whatever the others are.
        is_likely = (row > 0.5 / row.size)[:, None] & (column > 0.5 / column.size)[None]
        centre = jnp.min(jnp.where(is_likely, payoffs, jnp.inf))
        centred = jnp.where(legal, payoffs - centre, 0)
        by_row, by_column = centred * column[None], (centred * row[:, None]).T
        regret, row_spread = _best_response(by_row, row_mask)
        loss, column_spread = _best_response(-by_column, column_mask)
        gain = Gain(abs(regret + loss), row_spread + column_spread, abs(centre), whole.span)
        value = jnp.sum(row * by_row.sum(1))
        if dtype != payoffs.dtype:  # rounded probabilities need not add up to one
            value /= jnp.sum(row) * jnp.sum(column)
        return verdict(dtype, (row, column), gain, value=centre + value)

    is_valid = is_playable(legal, payoffs)
    gap = jnp.where(is_valid, bracket.width, jnp.nan)
    first = verdict(dtype, safest, Gain(gap, gap, abs(floor), whole.span), value=floor)
    first = first._replace(is_final=first.is_final | ~is_valid)
    found = best_attempt(
        simplex(unit, row_mask, column_mask), judge, first, max_steps, Refit(refit, start)
    )
    value = jnp.where(is_valid, jnp.clip(found.value, floor, ceiling), jnp.nan)
    row, column, value, gap = (one.astype(dtype) for one in (*found.strategies, value, found.gap))
    return ZeroSumSolution(row, column, value, gap, found.converged)


def _best_response(terms: Array, mask: Array) -> tuple[Array, Array]:
    """The largest sum of a legal row of terms, and the sum of those terms' sizes."""
    returns = jnp.where(mask, terms.sum(1), -jnp.inf)
    best = argmin(-returns)
    return indexing.get(returns, best), abs(indexing.get(terms, best)).sum()
