"""The paper's two strategic learners as a user would write them, for timing beside ours."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import sejax
from sejax import Game
from sejax.learners import Bounds, BoundsLearner, Model, Stage, Step, Strategies, minimax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PlainNashQ(sejax.Learner):
    """Plain JAX. Of the kit it uses only `minimax`."""

    local = True

    bonus: float = 0.0

    def init(self, game: Game, key: Array | None = None) -> dict[str, Any]:
        state = {"counts": game.edge_table(0, jnp.int32)}
        for name, bound in zip(("lower", "upper"), game.return_bounds, strict=True):
            state[name] = game.edge_table(bound), game.node_table(bound), sejax.uniform_policy(game)
        return state

    def exploration_weights(self, game: Game, state: Any, stage: Stage) -> Array:
        if not stage.is_turn:
            return jnp.outer(*self._played(state, stage, "upper", "lower"))
        hope = -stage.read(state["lower"][0]) if stage.min_moves else stage.read(state["upper"][0])
        hope = stage.masked(hope, -jnp.inf)
        return hope == hope.max()

    def observe(self, game: Game, state: Any, step: Step) -> dict[str, Any]:
        new, stage = {"counts": state["counts"].at[step.edge].add(1)}, step.stage
        visits = new["counts"][step.edge]
        rate = (game.horizon + 1) / (game.horizon + visits)
        for name, sign in (("lower", -1), ("upper", 1)):
            q, values, policy = state[name]
            target = step.reward + step.following(values) + sign * self.bonus / jnp.sqrt(visits)
            moved = q[step.edge] + rate * (target - q[step.edge])
            q = q.at[step.edge].set(jnp.clip(moved, *game.return_bounds))
            value, played = minimax(stage, stage.read(q), stage.read_strategies(policy))
            policy = policy if stage.is_turn else stage.write(policy, played)
            new[name] = q, values.at[step.node].set(value), policy
        return new

    def strategies(self, game: Game, state: Any, stage: Stage) -> Strategies:
        if stage.is_turn:
            return minimax(stage, stage.read(state["upper" if stage.min_moves else "lower"][0]))[1]
        return self._played(state, stage, "lower", "upper")

    def _played(self, state: Any, stage: Stage, *names: str) -> Strategies:
        return Strategies(*(stage.read_strategies(state[n][2])[p] for p, n in enumerate(names)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tables:
    model: Model
    estimates: Any

    @property
    def counts(self) -> Array:
        return self.model.counts


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class KitULCB(BoundsLearner):
    """From the kit's model and rule, with no part of `sejax.StrategicULCB`."""

    def init(self, game: Game, key: Array | None = None) -> Tables:
        return Tables(Model.empty(game), self.first_estimates(game, key))

    def observe(self, game: Game, state: Tables, step: Step) -> Tables:
        return Tables(state.model.add(game, step, self.bonus != 0), state.estimates)

    def plan(self, game: Game, state: Tables) -> Tables:
        def back_up(stage: Stage, estimates: Any) -> Any:
            seen = state.model.at(game, stage)
            lower, upper = seen.mean(seen.returns(estimates.values))
            width = jnp.where(seen.counts > 0, self.bonus_at(game, seen.counts), jnp.inf)
            q = Bounds(lower - width, upper + width)
            return self.decide(game, estimates, stage, q, seen.counts)

        return Tables(*state.model.plan(game, back_up, state.estimates))
