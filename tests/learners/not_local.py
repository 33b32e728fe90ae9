"""Minimax-Q without `local`, so that it gets padded stages and the batched executor."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

import sejax
from sejax.learners import Noise, Stage, Step

Tables = dict[str, Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MinimaxQ(sejax.Learner):
    epsilon: float = 0.2
    learning_rate: float = 0.5

    def init(self, game: sejax.Game, key: Array | None = None) -> Tables:
        return {"q": game.edge_table(0), "values": game.node_table(0)}

    def explore(self, game: sejax.Game, state: Tables, stage: Stage, noise: Noise) -> Array:
        row, column = self.strategies(game, state, stage)
        uniform = stage.mask / stage.mask.sum()
        joint = (1 - self.epsilon) * jnp.outer(row, column) + self.epsilon * uniform
        return stage.draw(joint, noise)

    def observe(self, game: sejax.Game, state: Tables, step: Step) -> Tables:
        error = step.reward + step.following(state["values"]) - state["q"][step.edge]
        q = state["q"].at[step.edge].add(self.learning_rate * error)
        stage = game.stage(step.node)
        value = sejax.nash.zero_sum(stage.read(q), *stage.masks).value
        return {"q": q, "values": state["values"].at[step.node].set(value)}

    def strategies(self, game: sejax.Game, state: Tables, stage: Stage) -> tuple[Array, Array]:
        solution = sejax.nash.zero_sum(stage.read(state["q"]), *stage.masks)
        return solution.row, solution.column
