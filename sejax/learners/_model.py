"""The empirical model of a game: the mean reward and the successors seen on each edge."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.stage import AnyStage
from sejax.planning.induction import expectation, value_after


class Model(NamedTuple):
    """Tables over edges, or one edge's entries."""

    rewards: Array  # [E]
    successors: Array  # [E, K], in the order of their discovery
    frequencies: Array | None  # [E, K]; None if moves are deterministic

    @classmethod
    def empty(cls, game: Game) -> "Model":
        successors = jnp.full(game.successors.shape, game.num_states, jnp.int32)
        frequencies = jnp.zeros_like(successors) if game.is_stochastic else None
        return cls(game.edge_table(0), successors, frequencies)

    def expected(self, game: Game, stage: AnyStage, values: Any) -> Any:
        """For each table over nodes, its mean after each of the stage's actions; 0 if untried."""
        successors, frequencies = stage.read((self.successors, self.frequencies))
        weights = jnp.ones_like(successors) if frequencies is None else frequencies
        # An untried action's first successor is the end.
        first = lax.broadcasted_iota(jnp.int32, weights.shape, weights.ndim - 1) == 0
        weights = jnp.maximum(weights, first.astype(jnp.int32)).astype(self.rewards.dtype)
        return jax.tree.map(
            lambda table: expectation(value_after(game.layout, table, successors), weights), values
        )


def with_step(edge: Model, step: Step, count: Array) -> tuple[Model, Array, Array]:
    """One edge's entries after its `count`-th step, that outcome's place, and whether it is new.

    The reward becomes NaN if there is no room for the outcome.
    """
    frequencies = (count - 1)[None] if edge.frequencies is None else edge.frequencies
    places = lax.iota(jnp.int32, len(frequencies))
    # Free places come last, so the first that is free or matches is the outcome's own.
    fits = (frequencies == 0) | (edge.successors == step.successor)
    place = jnp.min(jnp.where(fits, places, len(places)))
    here = places == place
    reward = edge.rewards + (step.reward - edge.rewards) / count.astype(edge.rewards.dtype)
    entries = Model(
        jnp.where(place < len(places), reward, jnp.nan),
        jnp.where(here, step.successor, edge.successors),
        None if edge.frequencies is None else frequencies + here.astype(jnp.int32),
    )
    return entries, place, jnp.any(here & (frequencies == 0))
