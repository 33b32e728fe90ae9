"""The strategic and the optimistic rule: what one state's bounds on Q say to play and to value.

At a turn the two explore alike. They differ in the value of the waiting player's bound, and at
simultaneous states.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax import nash
from sejax.model.stage import Stage, Strategies
from sejax.planning.dynamics import Bounds, mean
from sejax.planning.minimax import best, greedy, marginals, minimax


class Decision(NamedTuple):
    """What a rule makes of one state's bounds on Q."""

    values: Bounds  # [] each
    explored: Array  # [A, B], weights on the joint actions to try; 0 on the padding
    policy: Strategies  # the rule's own guess at an equilibrium


def strategic(stage: Stage, q: Bounds, last: Decision | None = None) -> Decision:
    """Each player expects the best of the game, and the worst of the opponent.

    The state's `last` decision, if there is one, is where the solver starts.
    """
    if stage.is_turn:
        values = Bounds(best(stage, q.lower), best(stage, q.upper))
        cautious = greedy(stage, q.upper if stage.min_moves else q.lower)
        return Decision(values, _hopeful(stage, q), marginals(cautious))
    starts = None
    if last is not None:
        tried = last.explored.sum(axis=1), last.explored.sum(axis=0)
        rows, columns = (last.policy.max_player, tried[0]), (tried[1], last.policy.min_player)
        starts = Strategies(jnp.stack(rows), jnp.stack(columns))
    # One loop over the two bounds compiles the solver once.
    values, (rows, columns) = lax.map(lambda pair: minimax(stage, *pair), (jnp.stack(q), starts))
    return Decision(
        Bounds(*values), jnp.outer(rows[1], columns[0]), Strategies(rows[0], columns[1])
    )


def optimistic(stage: Stage, q: Bounds, equilibrium: str = "nash") -> Decision:
    """Both players expect the best at once, which makes the game general-sum."""
    general_sum = q.upper, -q.lower, *stage.masks
    if stage.is_turn:
        joint = _hopeful(stage, q)
        # The mover's own bound is the same for each action that it may take.
        lower = best(stage, q.lower) if stage.min_moves else mean(q.lower, joint)
        upper = mean(q.upper, joint) if stage.min_moves else best(stage, q.upper)
        return Decision(Bounds(lower, upper), joint, marginals(joint))
    if equilibrium == "nash":
        pair = nash.bimatrix(*general_sum)
        joint = jnp.where(pair.converged, jnp.outer(pair.row, pair.column), jnp.nan)
    else:
        correlated = nash.coarse_correlated(*general_sum)
        joint = jnp.where(correlated.converged, correlated.joint, jnp.nan)
    return Decision(jax.tree.map(lambda bound: mean(bound, joint), q), joint, marginals(joint))


def _hopeful(turn: Stage, q: Bounds) -> Array:
    """`[A, B]`: 1 for each action with the mover's best optimistic bound."""
    return greedy(turn, q.lower if turn.min_moves else q.upper)
