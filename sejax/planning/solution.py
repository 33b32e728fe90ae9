"""The exact solution of a known game."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sejax import nash
from sejax.model.game import Game
from sejax.model.policy import Policy, tabulate
from sejax.model.stage import AnyStage, Strategies, Turn
from sejax.planning.induction import at_start, plan_all, true_q


class Solution(NamedTuple):
    value: Array  # [], to the max player; NaN if a Nash solve failed
    policy: Policy  # an equilibrium from every state


@jax.jit
def solve(game: Game) -> Solution:
    """The game's value, which is differentiable in the rewards, and an equilibrium."""

    def solve_stage(stage: AnyStage, values: Array) -> tuple[Array, Strategies]:
        return minimax(stage, true_q(game, stage, values))

    values = plan_all(game.layout, lambda *given: solve_stage(*given)[0], game.node_table(0))
    policy = tabulate(game, lambda stage: solve_stage(stage, jax.lax.stop_gradient(values))[1])
    return Solution(at_start(game, values), policy)


def minimax(stage: AnyStage, payoffs: Array) -> tuple[Array, Strategies]:
    """One state's value and minimax strategies, or NaN where the solver fails."""
    if isinstance(stage, Turn):
        return stage.best(payoffs), stage.strategies(stage.greedy(payoffs))
    solution = nash.zero_sum(payoffs, stage.max_mask, stage.min_mask)
    # Where nothing is known yet, no action deserves to be singled out.
    constant = jnp.all((payoffs == payoffs[0, 0]) | ~stage.mask)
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
