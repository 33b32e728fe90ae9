"""Coarse correlated equilibria of matrix games, by an exact linear program."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sejax.nash._arithmetic import largest, total
from sejax.nash._attempts import Attempt, first_verified
from sejax.nash._inputs import Input, as_masks, as_payoffs, as_step_limit
from sejax.nash._kernel import exact_solver
from sejax.nash._payoffs import rescale
from sejax.nash._simplex import simplex
from sejax.nash._tableau import as_strategy


class CorrelatedSolution(NamedTuple):
    joint: Array  # [M, N] the probability of each pair of actions
    gap: Array  # [] the sum of what each player would gain by playing one fixed action instead
    converged: Array  # [] whether the gap is within tolerance


def coarse_correlated(
    row_payoffs: Input,
    column_payoffs: Input,
    row_mask: Input | None = None,
    column_mask: Input | None = None,
    *,
    max_steps: ArrayLike | None = None,
) -> CorrelatedSolution:
    """One coarse correlated equilibrium of a game in which both players maximise.

    It is the minimax strategy of a mediator who picks a pair of actions, against an opponent who
    picks one player's fixed deviation and wins what that deviation gains.

    Args:
        row_payoffs: [M, N].
        column_payoffs: [M, N], also indexed by row and then column.
        row_mask: [M], true where a row is legal. The payoffs of other rows are ignored.
        column_mask: [N], likewise for columns.
        max_steps: The most pivots on one path; by default 100 (M + N).

    Returns:
        A solution. `converged` means that the players' gains from deviating, each as a share of
        that player's payoff range, add up to at most 1e-6, or 1e-9 in float64.
    """
    matrices = as_payoffs(row_payoffs=row_payoffs, column_payoffs=column_payoffs)
    shape = matrices[0].shape
    masks = as_masks(shape, row_mask, column_mask)
    return _solve(*matrices, *masks, as_step_limit(max_steps, 100 * sum(shape)))


@exact_solver
def _solve(
    row_payoffs: Array, column_payoffs: Array, row_mask: Array, column_mask: Array, max_steps: Array
) -> CorrelatedSolution:
    dtype = row_payoffs.dtype
    rows, columns = row_payoffs.shape
    legal = row_mask[:, None] & column_mask[None]
    row_unit, _, row_span = rescale(row_payoffs.astype(jnp.float64), legal)
    column_unit, _, column_span = rescale(column_payoffs.astype(jnp.float64), legal)
    gains = jnp.concatenate(  # [deviation, pair], in [-1, 1]
        [row_unit[:, None, :] - row_unit[None], column_unit.T[:, :, None] - column_unit[None]]
    ).reshape(rows + columns, rows * columns)
    deviations, pairs = jnp.concatenate([row_mask, column_mask]), legal.ravel()

    def solve(attempt: Attempt) -> tuple[tuple[Array, Array], Array]:
        _, weights = simplex((1 + gains) / 2, deviations, pairs, attempt, max_steps)
        joint = as_strategy(weights, pairs, dtype)
        expected = jnp.where(deviations, jnp.maximum(total(gains * joint[None], axis=1), 0), 0)
        row_gain, column_gain = largest(expected[:rows]), largest(expected[rows:])
        return (joint, row_span * row_gain + column_span * column_gain), row_gain + column_gain

    (joint, gap), passed = first_verified(solve, (jnp.zeros(pairs.shape), jnp.zeros(())), dtype)
    joint = joint.reshape(rows, columns).astype(dtype)
    return CorrelatedSolution(joint, gap.astype(dtype), passed & ~jnp.isnan(gap))
