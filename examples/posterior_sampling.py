"""Play an equilibrium of a game drawn from the posterior: `examples.posterior_sampling.PSRL`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import sejax
from sejax import Game, Policy
from sejax.learners import Model, Noise, Stage, Step, Strategies, minimax


class State(NamedTuple):
    model: Model
    noise: Noise
    values: Array  # [N + 1], of the game that was drawn
    policy: Policy  # its equilibrium


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PSRL(sejax.Learner):
    """Each action has a Dirichlet posterior over what it has led to, and one unknown return."""

    local = True

    prior: float = 1.0  # how many visits the unknown return counts for

    def init(self, game: Game, key: Array | None = None) -> State:
        noise = Noise.from_key(jax.random.key(0) if key is None else key).fork(99)
        return State(Model.empty(game), noise, game.node_table(0), sejax.uniform_policy(game))

    def exploration_weights(self, game: Game, state: State, stage: Stage) -> Array:
        return jnp.outer(*self.strategies(game, state, stage))

    def observe(self, game: Game, state: State, step: Step) -> State:
        return state._replace(model=state.model.add(game, step))

    def plan(self, game: Game, state: State) -> State:
        def back_up(stage: Stage, tables: Any) -> tuple[Array, Strategies]:
            (values, policy), seen = tables, state.model.at(game, stage)
            first, second = jax.random.split(state.noise.fork(stage.node).key())
            shape, (low, high) = (*seen.counts.shape, 1), game.return_bounds
            unknown = jax.random.uniform(first, shape, low.dtype, low, high)
            returns = jnp.concatenate([seen.returns(values), unknown], axis=-1)
            visits = jnp.concatenate([seen.frequencies, jnp.full(shape, self.prior)], axis=-1)
            chances = jax.random.dirichlet(second, visits, dtype=low.dtype)
            return minimax(stage, (chances * returns).sum(-1), stage.read_strategies(policy))

        model, tables = state.model.plan(game, back_up, state[2:], everything=True)
        return State(model, state.noise.skip(1), *tables)

    def strategies(self, game: Game, state: State, stage: Stage) -> Strategies:
        return stage.read_strategies(state.policy)
