"""Counts of what each edge has led to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sejax.model.episode import Step
from sejax.model.game import Game


class Tally(NamedTuple):
    """The counts, successors and mean rewards seen at each edge, or one edge's entries of those."""

    counts: Array  # [E]
    successors: Array  # [E, K], in the order of their discovery
    rewards: Array  # [E, K], each outcome's mean; in float32 it would drift
    frequencies: Array | None  # [E, K]; None if moves are deterministic
    squared_errors: Array | None  # [E], the sum of rewards' from those means; None likewise

    @classmethod
    def empty(cls, game: Game) -> "Tally":
        shape = game.successors.shape
        return cls(
            game.edge_table(0, jnp.int32),
            jnp.full(shape, game.num_states, jnp.int32),
            jnp.zeros(shape, jnp.float64),
            jnp.zeros(shape, jnp.int32) if game.is_stochastic else None,
            game.edge_table(0, jnp.float64) if game.is_stochastic else None,
        )

    def with_step(self, step: Step, by_reward: bool) -> tuple["Tally", Array, Array]:
        """One edge's entries after `step`, that outcome's place, and whether it is new.

        Outcomes differ in their successor, or `by_reward` in that too. If there is no room for
        another, the rewards become NaN.
        """
        frequencies = self.counts[None] if self.frequencies is None else self.frequencies
        reward = step.reward.astype(self.rewards.dtype)
        same = self.successors == step.successor
        if by_reward:
            same &= self.rewards == reward
        # Free places come last, so the first that is free or matches is the outcome's own.
        places = lax.iota(jnp.int32, len(frequencies))
        place = jnp.where(same | (frequencies == 0), places, len(places)).min()
        here = places == place
        is_new, frequencies = jnp.any(here & (frequencies == 0)), frequencies + here
        rewards = jnp.where(
            here, self.rewards + (reward - self.rewards) / frequencies, self.rewards
        )
        error = jnp.where(here, (reward - self.rewards) * (reward - rewards), 0).sum()
        entries = Tally(
            self.counts + 1,
            jnp.where(here, step.successor, self.successors),
            jnp.where((place < len(places)) & ~jnp.isnan(reward), rewards, jnp.nan),
            None if self.frequencies is None else frequencies,
            None if self.squared_errors is None else self.squared_errors + error,
        )
        return entries, place, is_new
