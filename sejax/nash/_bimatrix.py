"""Nash equilibria of general-sum matrix games, by the Lemke-Howson method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sejax.nash._arithmetic import argmin, indices, largest, total
from sejax.nash._attempts import Attempt, first_verified
from sejax.nash._inputs import Input, as_integer, as_masks, as_payoffs, as_step_limit
from sejax.nash._kernel import exact_solver
from sejax.nash._payoffs import rescale
from sejax.nash._tableau import Tableau, as_strategy, at_origin, pivot, vertex


class BimatrixSolution(NamedTuple):
    row: Array  # [M]
    column: Array  # [N]
    gap: Array  # [] the sum of what each player would gain by a best response
    converged: Array  # [] whether the gap is within tolerance


def bimatrix(
    row_payoffs: Input,
    column_payoffs: Input,
    row_mask: Input | None = None,
    column_mask: Input | None = None,
    *,
    label: ArrayLike = 0,
    max_steps: ArrayLike | None = None,
) -> BimatrixSolution:
    """One Nash equilibrium of a game in which both players maximise, by Lemke-Howson.

    Args:
        row_payoffs: [M, N].
        column_payoffs: [M, N], also indexed by row and then column.
        row_mask: [M], true where a row is legal. The payoffs of other rows are ignored.
        column_mask: [N], likewise for columns.
        label: The action that starts the path: row `i` is `i` and column `j` is `M + j`. Labels
            can lead to different equilibria. An illegal one gives way to the next legal one.
        max_steps: The most pivots on one path; by default 10 (M + N) ** 2.

    Returns:
        A solution. `converged` means that the players' gains from a best response, each as a
        share of that player's payoff range, add up to at most 1e-6, or 1e-9 in float64.
    """
    matrices = as_payoffs(row_payoffs=row_payoffs, column_payoffs=column_payoffs)
    shape = matrices[0].shape
    return _solve(
        *matrices,
        *as_masks(shape, row_mask, column_mask),
        as_integer("label", label, most=sum(shape) - 1),
        as_step_limit(max_steps, 10 * sum(shape) ** 2),
    )


@exact_solver
def _solve(
    row_payoffs: Array,
    column_payoffs: Array,
    row_mask: Array,
    column_mask: Array,
    label: Array,
    max_steps: Array,
) -> BimatrixSolution:
    dtype = row_payoffs.dtype
    rows, columns = row_payoffs.shape
    legal = row_mask[:, None] & column_mask[None]
    row_unit, _, row_span = rescale(row_payoffs.astype(jnp.float64), legal)
    column_unit, _, column_span = rescale(column_payoffs.astype(jnp.float64), legal)
    earnings = jnp.block(
        [
            [jnp.zeros((rows, rows)), jnp.where(legal, 1 + row_unit, 0)],
            [jnp.where(legal, 1 + column_unit, 0).T, jnp.zeros((columns, columns))],
        ]
    )

    def solve(attempt: Attempt) -> tuple[tuple[Array, Array, Array], Array]:
        start = _next_legal(label + attempt.number, jnp.concatenate([row_mask, column_mask]))
        weights = _lemke_howson(earnings, start, attempt, max_steps)
        row = as_strategy(weights[:rows], row_mask, dtype)
        column = as_strategy(weights[rows:], column_mask, dtype)
        row_gain, column_gain = _gain(row_unit, row, column), _gain(column_unit.T, column, row)
        return (
            row,
            column,
            row_span * row_gain + column_span * column_gain,
        ), row_gain + column_gain

    blank = jnp.zeros(rows), jnp.zeros(columns), jnp.zeros(())
    answer, passed = first_verified(solve, blank, dtype)
    row, column, gap = (array.astype(dtype) for array in answer)
    return BimatrixSolution(row, column, gap, passed & ~jnp.isnan(gap))


def _lemke_howson(earnings: Array, label: Array, attempt: Attempt, max_steps: Array) -> Array:
    """[M + N] weights on both players' actions, in proportion to an equilibrium.

    Each action has two variables: its weight, and its slack in `earnings @ weights <= 1`. At an
    equilibrium one of each pair is zero. The path lifts that rule for `label` alone: whenever a
    variable falls to zero its partner is raised, until one of `label`'s own pair falls.
    """
    actions = len(earnings)

    def is_open(state: tuple[Tableau, Array, Array]) -> Array:
        _, entering, steps = state
        is_back = (steps > 0) & ((entering == label) | (entering == label + actions))
        return ~is_back & (steps < max_steps)

    def follow(state: tuple[Tableau, Array, Array]) -> tuple[Tableau, Array, Array]:
        tableau, entering, steps = state
        column = jnp.max(jnp.where(tableau.nonbasic == entering, indices(actions), 0))
        tableau, left = pivot(tableau, column, attempt)
        return tableau, jnp.where(left < actions, left + actions, left - actions), steps + 1

    start = at_origin(earnings, attempt), label, jnp.int32(0)
    return vertex(lax.while_loop(is_open, follow, start)[0])


def _next_legal(label: Array, mask: Array) -> Array:
    """The first legal label from `label` on, wrapping round."""
    distance = indices(mask.size) - label % mask.size
    distance = jnp.where(distance < 0, distance + mask.size, distance)
    return argmin(jnp.where(mask, distance, jnp.inf))


def _gain(unit: Array, own: Array, other: Array) -> Array:
    """What a best response gains over `own`, for the player who picks a row of `unit`."""
    returns = total(unit * other[None], axis=1)
    return total(own * (largest(returns) - returns))
