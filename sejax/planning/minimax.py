"""One state's minimax solution."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sejax.model.stage import Stage, Strategies
from sejax.nash._zero_sum import with_constant_strategies


def minimax(
    stage: Stage, payoffs: Array, start: Strategies | None = None
) -> tuple[Array, Strategies]:
    """Solve one state's matrix game.

    At a turn it needs no solver, and the mover's strategy is uniform over exact ties. The value is
    differentiable, and the strategies count as constants.

    Args:
        stage: the game's state, as a matrix game.
        payoffs: `[A, B]`, to the max player. The padding is ignored.
        start: the strategies for similar payoffs, from which it is solved sooner.

    Returns:
        The value and both players' `Strategies`, or NaN if the solver fails.

    Examples:
        >>> stage = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]]).stage(0)
        >>> value, strategies = sejax.learners.minimax(stage, jnp.eye(2))
        >>> float(value), strategies.max_player.tolist()
        (0.5, [0.5, 0.5])
    """
    if stage.is_turn:
        return best(stage, payoffs), marginals(greedy(stage, payoffs), payoffs.dtype)
    solution = with_constant_strategies(payoffs, stage.masks, start)
    # Where nothing is known yet, no action deserves to be singled out.
    constant = jnp.all(stage.masked(payoffs == payoffs[0, 0], True))
    strategies = (
        jnp.where(constant, mask.astype(payoffs.dtype) / count.astype(payoffs.dtype), solved)
        for mask, count, solved in (
            (stage.max_mask, stage.rows, solution.row),
            (stage.min_mask, stage.columns, solution.column),
        )
    )
    return jax.tree.map(
        lambda result: jnp.where(solution.converged, result, jnp.nan),
        (solution.value, Strategies(*strategies)),
    )


def best(turn: Stage, payoffs: Array) -> Array:
    """The mover's best of the `[A, B]` payoffs to the max player."""
    if turn.min_moves:
        return turn.masked(payoffs, jnp.inf).min()
    return turn.masked(payoffs, -jnp.inf).max()


def greedy(turn: Stage, payoffs: Array) -> Array:
    """`[A, B]`: true for each action that ties for the mover's best."""
    return turn.masked(payoffs == best(turn, payoffs), False)


def marginals(weights: Array, dtype: Any) -> Strategies:
    """Each player's probabilities, if joint actions are in proportion to `[A, B]` weights."""

    def of(own: Array) -> Array:
        total = own.sum(dtype=own.dtype)
        return own.astype(dtype) / total.astype(dtype)

    weights = weights.astype(jnp.int32 if weights.dtype == bool else dtype)
    return Strategies(*(of(weights.sum(axis, weights.dtype)) for axis in (1, 0)))
