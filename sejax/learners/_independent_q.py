"""Two Q-learners, each blind to the other's actions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sejax import checks
from sejax._compile import xla
from sejax.learners._built_in import BuiltIn, noting
from sejax.learners._players import draw_actions, own_ranges, own_rewards
from sejax.learners._rates import LearningRate, as_pytree, move_toward, rate_at
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.noise import Noise
from sejax.model.stage import AnyStage, Stage, Strategies
from sejax.planning.incremental import Worklist
from sejax.planning.induction import Bounds


class QLearner(NamedTuple):
    """One player's tables, in its own returns. Its actions start at each state's first edge."""

    counts: Array  # [E]
    q: Bounds  # [E] each: the pessimistic table and the optimistic one
    values: Bounds  # [N + 1] each


class IndependentQState(NamedTuple):
    players: tuple[QLearner, ...]
    revised: Worklist | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class IndependentQ(BuiltIn):
    """Each player explores with an optimistic Q table, and is evaluated with a pessimistic one.

    Neither table bounds the game's value, so `bounds` stays at the return bounds.

    Attributes:
        epsilon: the chance that a player explores uniformly.
        learning_rate: as for `StrategicNashQ`, over visits to the player's own action.
        planner: as for `StrategicULCB`.
    """

    epsilon: ArrayLike = 0.05
    learning_rate: LearningRate = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number_within("epsilon", self.epsilon, 0, 1)
        object.__setattr__(self, "learning_rate", as_pytree(self.learning_rate))

    def init(self, game: Game, key: Array | None = None) -> IndependentQState:
        players = (
            QLearner(
                game.edge_table(0, jnp.int32),
                jax.tree.map(game.edge_table, prior),
                jax.tree.map(game.node_table, prior),
            )
            for prior in own_ranges(game)
        )
        return IndependentQState(tuple(players), self._all_revised(game))

    def explore(self, game: Game, state: IndependentQState, stage: Stage, noise: Noise) -> Array:
        def draw(own: AnyStage) -> Array:
            weights = []
            for player, (tables, mask) in enumerate(zip(state.players, own.masks, strict=True)):
                at_random = noise.fork(2 + player).uniform() < self.epsilon
                greedy = _greedy(own, mask, tables.q.upper)
                weights.append(jnp.where(at_random, mask.astype(greedy.dtype), greedy))
            return draw_actions(own, Strategies(*weights), noise)

        return self._at(game, stage.node, draw)

    def observe(self, game: Game, state: IndependentQState, step: Step) -> IndependentQState:
        stage = game.stage(step.node)
        views = state.players, stage.actions(step.edge), own_rewards(step), own_ranges(game)
        players = [
            self._learn(game, step, tables, stage.first_edge + action, reward, prior)
            for tables, action, reward, prior in zip(*views, strict=True)
        ]

        def values(own: AnyStage) -> list[Bounds]:
            return [
                Bounds(*(xla.largest(_own_entries(own, mask, table)) for table in tables.q))
                for tables, mask in zip(players, own.masks, strict=True)
            ]

        players = [
            tables._replace(values=xla.put(tables.values, step.node, entries))
            for tables, entries in zip(players, self._at(game, step.node, values), strict=True)
        ]
        return IndependentQState(tuple(players), noting(state.revised, step))

    def _learn(
        self, game: Game, step: Step, tables: QLearner, slot: Array, reward: Array, prior: Bounds
    ) -> QLearner:
        found = xla.get((tables.counts, tables.q), slot), step.following(tables.values)
        tables, ((count, old), following) = xla.after(tables, found)
        target = jax.tree.map(lambda value: jnp.clip(reward + value, *prior), following)
        new = move_toward(old, target, rate_at(game, self.learning_rate, count + 1))
        return QLearner(*xla.put((tables.counts, tables.q), slot, (count + 1, new)), tables.values)

    def _strategies_at(self, game: Game, state: Any, stage: AnyStage) -> Strategies:
        ties = (
            _greedy(stage, mask, tables.q.lower)
            for tables, mask in zip(state.players, stage.masks, strict=True)
        )
        return Strategies(*(weights / xla.total(weights) for weights in ties))


def _own_entries(stage: AnyStage, mask: Array, table: Array) -> Array:
    return jnp.where(mask, xla.get_range(table, stage.first_edge, len(mask)), -jnp.inf)


def _greedy(stage: AnyStage, mask: Array, table: Array) -> Array:
    q = _own_entries(stage, mask, table)
    return (q == xla.largest(q)).astype(q.dtype)
