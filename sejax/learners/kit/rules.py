"""The strategic and the optimistic rule: what one state's bounds on Q say to play and to value.

At a turn the two explore alike. They differ in the value of the waiting player's bound, and at
simultaneous states.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sejax import nash
from sejax.model.stage import Stage, Strategies
from sejax.nash._zero_sum import each_on_same_support
from sejax.planning.dynamics import Bounds, mean
from sejax.planning.minimax import best, greedy, marginals, minimax


class Decision(NamedTuple):
    """What a rule makes of one state's bounds on Q.

    Attributes:
        values: the lower and the upper bound on the state's value.
        explored: `[A, B]` weights or booleans on the joint actions to try, with 0 on the padding.
        policy: the rule's own guess at an equilibrium.

    Examples:
        >>> stage = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]]).stage(0)
        >>> q = sejax.learners.Bounds(jnp.eye(2), jnp.eye(2))
        >>> sejax.learners.strategic(stage, q).explored.tolist()
        [[0.25, 0.25], [0.25, 0.25]]
    """

    values: Bounds  # [] each
    explored: Array  # [A, B], weights or booleans on the joint actions to try; 0 on the padding
    policy: Strategies  # the rule's own guess at an equilibrium


def strategic(stage: Stage, q: Bounds, last: Decision | None = None) -> Decision:
    """Apply the paper's strategic rule to one state's bounds on Q.

    Max explores with its minimax strategy of the upper bound, and min with that of the lower. So
    each expects the best of the game, and the worst of its opponent.

    Args:
        stage: the game's state, as a matrix game.
        q: its lower and upper bound, `[A, B]` each.
        last: the state's previous decision, as a start for the solver.

    Returns:
        A decision whose values are the two minimax values. In its policy each player guards against
        the bound that is worse for it.

    Examples:
        >>> stage = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]]).stage(0)
        >>> q = sejax.learners.Bounds(jnp.eye(2), jnp.ones((2, 2)))
        >>> [float(value) for value in sejax.learners.strategic(stage, q).values]
        [0.5, 1.0]
    """
    if stage.is_turn:
        values = Bounds(best(stage, q.lower), best(stage, q.upper))
        cautious = greedy(stage, q.upper if stage.min_moves else q.lower)
        return Decision(values, _hopeful(stage, q), marginals(cautious, q.lower.dtype))
    starts = None if last is None else _by_bound(last)
    return _strategic_decision(*jax.vmap(lambda *game: minimax(stage, *game))(jnp.stack(q), starts))


def strategic_as_before(stage: Stage, q: Bounds, last: Decision) -> tuple[Decision, Array]:
    """Try to apply the strategic rule with the same actions in play as last time."""
    played = tuple(weights > 0 for weights in _by_bound(last))
    found = each_on_same_support(jnp.stack(q), stage.masks, played)
    return _strategic_decision(found.value, (found.row, found.column)), found.is_exact.all()


def optimistic(stage: Stage, q: Bounds, equilibrium: str = "nash") -> Decision:
    """Apply the optimistic rule, in which both players expect the best at once.

    They explore with an equilibrium of the general-sum game in which max gets the upper bound on Q,
    and min gets minus the lower.

    Args:
        stage: the game's state, as a matrix game.
        q: its lower and upper bound, `[A, B]` each.
        equilibrium: what to solve for at a simultaneous state: `"nash"` or `"coarse_correlated"`.

    Returns:
        A decision whose values are both bounds' means under that equilibrium.

    Examples:
        >>> stage = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]]).stage(0)
        >>> q = sejax.learners.Bounds(jnp.eye(2), jnp.eye(2) + 1)
        >>> [float(value) for value in sejax.learners.optimistic(stage, q).values]
        [0.5, 1.5]
    """
    general_sum = q.upper, -q.lower, *stage.masks
    if stage.is_turn:
        joint = _hopeful(stage, q)
        # The mover's own bound is the same for each action that it may take.
        lower = best(stage, q.lower) if stage.min_moves else mean(q.lower, joint)
        upper = mean(q.upper, joint) if stage.min_moves else best(stage, q.upper)
        return Decision(Bounds(lower, upper), joint, marginals(joint, q.lower.dtype))
    if equilibrium == "nash":
        pair = nash.bimatrix(*general_sum)
        joint = jnp.where(pair.converged, jnp.outer(pair.row, pair.column), jnp.nan)
    else:
        correlated = nash.coarse_correlated(*general_sum)
        joint = jnp.where(correlated.converged, correlated.joint, jnp.nan)
    return Decision(
        jax.tree.map(lambda bound: mean(bound, joint), q), joint, marginals(joint, q.lower.dtype)
    )


def _strategic_decision(values: Array, strategies: tuple[Array, Array]) -> Decision:
    """Make the strategic decision from the stacked minimax solutions of both bounds."""
    rows, columns = strategies
    return Decision(
        Bounds(*values), jnp.outer(rows[1], columns[0]), Strategies(rows[0], columns[1])
    )


def _by_bound(decision: Decision) -> Strategies:
    """`[2, A]` and `[2, B]`: the strategies from which a strategic decision was made."""
    explored, (row, column) = decision.explored, decision.policy
    return Strategies(
        jnp.stack([row, explored.sum(axis=1)]), jnp.stack([explored.sum(axis=0), column])
    )


def _hopeful(turn: Stage, q: Bounds) -> Array:
    """`[A, B]`: true for each action with the mover's best optimistic bound."""
    return greedy(turn, q.lower if turn.min_moves else q.upper)
