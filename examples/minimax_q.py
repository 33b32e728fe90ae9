"""The shortest minimax-Q, to learn from: `sejax sweep --learner examples.minimax_q.MinimaxQ`.

For a baseline use `sejax.MinimaxQ`, which has Littman's optimistic start and falling rate.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import sejax
from sejax import Game
from sejax.learners import Stage, Step, Strategies, minimax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MinimaxQ(sejax.Learner):
    local = True

    epsilon: float = 0.2
    learning_rate: float = 0.5

    def init(self, game: Game, key: Array | None = None) -> Any:
        return game.edge_table(0), game.node_table(0), sejax.uniform_policy(game)

    def exploration_weights(self, game: Game, state: Any, stage: Stage) -> Array:
        played = jnp.outer(*self.strategies(game, state, stage))
        return (1 - self.epsilon) * played + self.epsilon * stage.mask / stage.mask.sum()

    def observe(self, game: Game, state: Any, step: Step) -> Any:
        q, values, policy = state
        error = step.reward + step.following(values) - q[step.edge]
        q = q.at[step.edge].add(self.learning_rate * error)
        last = step.stage.read_strategies(policy)
        return q, *step.stage.write((values, policy), minimax(step.stage, step.stage.read(q), last))

    def strategies(self, game: Game, state: Any, stage: Stage) -> Strategies:
        return stage.read_strategies(state[2])
