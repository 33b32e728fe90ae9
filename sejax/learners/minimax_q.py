"""Minimax-Q (Littman 1994): Q-learning over joint actions, with a matrix game in each backup."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sejax.learners.kit import (
    Learner,
    Stage,
    Step,
    Strategies,
    minimax,
    move_toward,
    rate_at,
    setting,
)
from sejax.model.game import Game
from sejax.model.policy import Policy, uniform_policy


class Tables(NamedTuple):
    """One player's estimates of the max player's returns."""

    q: Array  # [E]
    values: Array  # [N + 1]
    policy: Policy  # the minimax strategies of `q`


class MinimaxQState(NamedTuple):
    counts: Array  # [E]
    steps: Array  # []
    players: tuple[Tables, ...]  # max's, then min's


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class MinimaxQ(Learner):
    """Littman's minimax-Q, in which each player plays the minimax strategy of its own Q table.

    Each table starts at its player's most hopeful return. Neither bounds the game's value, so
    `bounds` stays at the return bounds. Littman's own rate is `learning_rate=1, decay=0.9999954`.

    Attributes:
        epsilon: the chance that a player takes a uniform action of its own.
        learning_rate: a number, or an optax schedule over a joint action's earlier visits. By
            default the `t`-th visit has the rate `(H + 1) / (H + t)`.
        decay: the rate is also multiplied by this once for each step played so far.
        planner: as for `StrategicULCB`.

    Examples:
        >>> game, key = sejax.games.deep_sea(size=3), jax.random.key(0)
        >>> run = sejax.train(sejax.MinimaxQ(epsilon=0.2), game, key, episodes=200)
        >>> float(run.nash_conv[-1])
        0.0
    """

    local = True

    planner: str = setting("auto", "full", "incremental")
    epsilon: ArrayLike = setting(0.2, least=0, most=1)
    learning_rate: Any = setting(None, least=0, most=1)
    decay: ArrayLike = setting(1.0, least=0, most=1)

    def init(self, game: Game, key: Array | None = None) -> MinimaxQState:
        dtype = game.value_dtype
        players = (
            Tables(game.edge_table(hope, dtype), game.node_table(hope, dtype), uniform_policy(game))
            for hope in reversed(game.return_bounds)
        )
        return MinimaxQState(game.edge_table(0, jnp.int32), jnp.int32(0), tuple(players))

    def exploration_weights(self, game: Game, state: MinimaxQState, stage: Stage) -> Array:
        pairs = zip(self.strategies(game, state, stage), stage.masks, strict=True)
        rows, columns = (
            (1 - self.epsilon) * played + self.epsilon * legal / legal.sum()
            for played, legal in pairs
        )
        return jnp.outer(rows, columns)

    def observe(self, game: Game, state: MinimaxQState, step: Step) -> MinimaxQState:
        stage, visit = step.stage, state.counts[step.edge] + 1
        rate = rate_at(game, self.learning_rate, visit)
        rate *= jnp.asarray(self.decay, rate.dtype) ** state.steps.astype(rate.dtype)

        def updated(own: Tables) -> Array:
            new = move_toward(own.q[step.edge], step.reward + step.following(own.values), rate)
            return jnp.where(stage.edges == step.edge, new, stage.read(own.q))

        # As one batch of two matrices, so that the solver is compiled once.
        both = [(updated(own), stage.read_strategies(own.policy)) for own in state.players]
        q, last = jax.tree.map(lambda *parts: jnp.stack(parts), *both)
        solved: Any = jax.vmap(lambda *matrix: minimax(stage, *matrix))(q, last)
        entries = Tables(q, *solved)
        players = (
            stage.write(own, jax.tree.map(lambda part, player=player: part[player], entries))
            for player, own in enumerate(state.players)
        )
        steps = state.steps + (step.node != game.num_states)
        return MinimaxQState(state.counts.at[step.edge].set(visit), steps, tuple(players))

    def strategies(self, game: Game, state: MinimaxQState, stage: Stage) -> Strategies:
        first, second = (stage.read_strategies(own.policy) for own in state.players)
        return Strategies(first.max_player, second.min_player)
