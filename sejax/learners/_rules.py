"""The strategic and the optimistic rule: what one state's bounds on Q say to play and to value.

At a turn the two explore alike. They differ in the value of the waiting player's bound, and at
simultaneous states.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sejax import nash
from sejax._compile import xla
from sejax.model.stage import AnyStage, Stage, Strategies, Turn, mean
from sejax.planning.induction import Bounds
from sejax.planning.solution import minimax


class Strategic:
    """Each player expects the best of the game, and the worst of the opponent."""

    def joint(self, stage: Stage, q: Bounds) -> Array:  # [A, B]
        _, lower, upper = _minimax_of_both(stage, q)
        return xla.times(upper.max_player[:, None], lower.min_player[None, :])

    def values(self, stage: AnyStage, q: Bounds, explored: Callable[[], Array]) -> Bounds:
        if isinstance(stage, Turn):
            return Bounds(stage.best(q.lower), stage.best(q.upper))
        return _minimax_of_both(stage, q)[0]


class Optimistic(NamedTuple):
    """Both players expect the best at once, which makes the game general-sum."""

    equilibrium: str

    def joint(self, stage: Stage, q: Bounds) -> Array:  # [A, B]
        general_sum = q.upper, -q.lower, stage.max_mask, stage.min_mask
        if self.equilibrium == "nash":
            pair = nash.bimatrix(*general_sum)
            return jnp.where(pair.converged, jnp.outer(pair.row, pair.column), jnp.nan)
        correlated = nash.coarse_correlated(*general_sum)
        return jnp.where(correlated.converged, correlated.joint, jnp.nan)

    def values(self, stage: AnyStage, q: Bounds, explored: Callable[[], Array]) -> Bounds:
        weights = explored().ravel()
        if isinstance(stage, Turn):
            # The mover's own bound is the same for each action that it may take.
            own, other = xla.select(stage.min_moves, (q.lower, q.upper), (q.upper, q.lower))
            pair = stage.best(own), mean(other, weights)
            return xla.select(stage.min_moves, Bounds(*pair), Bounds(*reversed(pair)))
        return jax.tree.map(lambda bound: mean(bound.ravel(), weights), q)


Rule = Strategic | Optimistic


def hopeful_actions(turn: Turn, q: Bounds) -> Array:
    """`[A]`: 1 for each action with the mover's best optimistic bound."""
    return turn.greedy(jnp.where(turn.min_moves, q.lower, q.upper))


def cautious_strategies(stage: AnyStage, q: Bounds) -> Strategies:
    """The evaluation policy: each player's minimax strategy under its pessimistic bound."""
    if isinstance(stage, Turn):
        return stage.strategies(stage.greedy(jnp.where(stage.min_moves, q.upper, q.lower)))
    _, lower, upper = _minimax_of_both(stage, q)
    return Strategies(lower.max_player, upper.min_player)


def marginals(stage: AnyStage, weights: Array) -> Strategies:
    """Each player's part in `[A]` weights on a turn's actions, or in an `[A, B]` joint strategy."""
    if isinstance(stage, Turn):
        return stage.strategies(weights)
    return Strategies(xla.total(weights.T), xla.total(weights))


def _minimax_of_both(stage: Stage, q: Bounds) -> tuple[Bounds, Strategies, Strategies]:
    """The two values, and the strategies under each bound. A batch compiles the solver once."""
    values, (rows, columns) = jax.vmap(lambda bound: minimax(stage, bound))(jnp.stack(q))
    return Bounds(*values), Strategies(rows[0], columns[0]), Strategies(rows[1], columns[1])
