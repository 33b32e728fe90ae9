"""Two Q-learners, each blind to the other's actions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sejax.learners.kit import (
    Bounds,
    Learner,
    Noise,
    Stage,
    Step,
    Strategies,
    move_toward,
    rate_at,
    setting,
)
from sejax.model.game import Game


class QLearner(NamedTuple):
    """One player's tables, in its own returns. Its actions are laid out as in a `Policy`."""

    counts: Array  # [E]
    q: Bounds  # [E] each: the pessimistic table and the optimistic one
    values: Bounds  # [N + 1] each


Players = tuple[QLearner, ...]  # max, then min


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class IndependentQ(Learner):
    """Two Q-learners, each blind to the other's actions.

    Each player explores with an optimistic Q table, and is evaluated with a pessimistic one.
    Neither table bounds the game's value, so `bounds` stays at the return bounds.

    Attributes:
        planner: `"incremental"` backs up only the states that a change can reach, and `"full"`
            backs up all of them, which is slower. The results are the same. `"auto"` is the first.
        epsilon: the chance that a player takes a uniform action.
        learning_rate: a number, or an optax schedule over the earlier visits to a player's own
            action. By default the `t`-th visit has the rate `(H + 1) / (H + t)`.

    Examples:
        >>> game = sejax.games.deep_sea(size=3)
        >>> run = sejax.train(sejax.IndependentQ(), game, jax.random.key(0), episodes=50)
        >>> run.nash_conv.tolist()
        [0.0]
    """

    local = True
    on_policy = True  # as each player takes the other's play for a part of the game

    planner: str = setting("auto", "full", "incremental")
    epsilon: ArrayLike = setting(0.05, least=0, most=1)
    learning_rate: Any = setting(None, least=0, most=1)

    def init(self, game: Game, key: Array | None = None) -> Players:
        return tuple(
            QLearner(
                game.edge_table(0, jnp.int32),
                Bounds(*(game.edge_table(bound, game.value_dtype) for bound in prior)),
                Bounds(*(game.node_table(bound, game.value_dtype) for bound in prior)),
            )
            for prior in _own_ranges(game)
        )

    def explore(self, game: Game, state: Players, stage: Stage, noise: Noise) -> Array:
        actions = []
        for player, tables in enumerate(state):
            at_random = noise.fork(2 + player).uniform() < self.epsilon
            allowed = jnp.where(
                at_random, stage.masks[player], _greedy(stage, player, tables.q.upper)
            )
            actions.append(noise.fork(player).choice(allowed))
        row, column = actions
        return jnp.where((row < stage.rows) & (column < stage.columns), stage.edge(row, column), -1)

    def exploration_weights(self, game: Game, state: Players, stage: Stage) -> Array:
        def weights(player: int) -> Array:
            best, legal = _greedy(stage, player, state[player].q.upper), stage.masks[player]
            return (1 - self.epsilon) * best / best.sum() + self.epsilon * legal / legal.sum()

        return jnp.outer(weights(0), weights(1))

    def observe(self, game: Game, state: Players, step: Step) -> Players:
        def learn(player: int, tables: QLearner, reward: Array, prior: Bounds) -> QLearner:
            slot = step.stage.first_edge + step.stage.actions(step.edge)[player]
            visit, old = tables.counts[slot] + 1, Bounds(*(table[slot] for table in tables.q))
            following = step.following(tables.values)
            target = jax.tree.map(lambda value: jnp.clip(reward + value, *prior), following)
            new = move_toward(old, target, rate_at(game, self.learning_rate, visit))
            q = jax.tree.map(lambda table, entry: table.at[slot].set(entry), tables.q, new)
            values = Bounds(*(_own_entries(step.stage, player, table).max() for table in q))
            counts = tables.counts.at[slot].set(visit)
            return QLearner(counts, q, step.stage.write(tables.values, values))

        return tuple(map(learn, range(2), state, (step.reward, -step.reward), _own_ranges(game)))

    def strategies(self, game: Game, state: Players, stage: Stage) -> Strategies:
        ties = (_greedy(stage, player, tables.q.lower) for player, tables in enumerate(state))
        weights = (tied.astype(game.rewards.dtype) for tied in ties)
        return Strategies(*(own / own.sum() for own in weights))


def _own_ranges(game: Game) -> tuple[Bounds, Bounds]:
    low, high = game.return_bounds
    return Bounds(low, high), Bounds(-high, -low)


def _own_entries(stage: Stage, player: int, table: Array) -> Array:
    return jnp.where(stage.masks[player], stage.read_strategies((table, table))[player], -jnp.inf)


def _greedy(stage: Stage, player: int, table: Array) -> Array:
    q = _own_entries(stage, player, table)
    return q == q.max()
