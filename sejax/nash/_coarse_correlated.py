"""Coarse correlated equilibria of matrix games, by an exact linear program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sejax.nash._attempts import Attempt, Weights, best_attempt
from sejax.nash._general_sum import (
    Player,
    both_players,
    no_answer,
    stacked,
    strategy_or_uniform,
    units,
)
from sejax.nash._inputs import Input, as_game, as_step_limit
from sejax.nash._kernel import exact_solver
from sejax.nash._simplex import simplex
from sejax.nash._verdict import Gain, Verdict, verdict


class CorrelatedSolution(NamedTuple):
    """A coarse correlated equilibrium of a matrix game with M rows and N columns.

    Attributes:
        joint: `[M, N]`, the probability of each pair of actions.
        gap: the sum of what each player would gain by switching to its best fixed action.
        converged: whether the gap is within the solver's tolerance.

    Examples:
        >>> sejax.nash.coarse_correlated(np.eye(2), np.eye(2)).joint.shape
        (2, 2)
    """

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
    """Find one coarse correlated equilibrium of a game in which both players maximise.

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
        its payoffs in play, add up to at most 1e-6, or 1e-9 in float64.

    Examples:
        >>> float(sejax.nash.coarse_correlated(np.eye(2), np.eye(2)).joint.trace())
        1.0
    """
    matrices, masks = as_game(
        row_mask, column_mask, row_payoffs=row_payoffs, column_payoffs=column_payoffs
    )
    return _solve(*matrices, *masks, as_step_limit(max_steps, 100 * sum(matrices[0].shape)))


@exact_solver
def _solve(
    row_payoffs: Array, column_payoffs: Array, row_mask: Array, column_mask: Array, max_steps: Array
) -> CorrelatedSolution:
    dtype, shape = row_payoffs.dtype, row_payoffs.shape
    players, is_valid = both_players(row_payoffs, column_payoffs, row_mask, column_mask)
    row_mask, column_mask = players.mask[0, : shape[0]], players.mask[1, : shape[1]]
    deviations = jnp.concatenate([row_mask, column_mask])
    pairs = (row_mask[:, None] & column_mask[None]).ravel()

    def gains(attempt: Attempt) -> Array:  # [deviation, pair], moved from [-1, 1] to [0, 1]
        row, column = units(players, attempt, shape)
        both = jnp.concatenate([row[:, None, :] - row[None], column[:, :, None] - column.T[None]])
        return (1 + both.reshape(deviations.size, pairs.size)) / 2

    def gain(player: Player, joint: Array) -> Gain:
        return player.gain(joint, jnp.sum(joint, axis=0))

    def judge(weights: Weights) -> Verdict:
        joint = strategy_or_uniform(weights[1], pairs, dtype).reshape(shape)
        return verdict(dtype, (joint,), jax.vmap(gain)(players, stacked(joint, joint.T)))

    method = simplex(gains, deviations, pairs)
    found = best_attempt(method, judge, no_answer(shape, is_valid), max_steps)
    joint, gap = found.strategies[0].astype(dtype), found.gap.astype(dtype)
    return CorrelatedSolution(joint, gap, found.converged)
