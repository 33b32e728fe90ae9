"""A discount that rises toward 1, with which a learner leaves a loop that pays nothing.

Without a discount, any bounds on such a loop's states support each other for ever.
docs/explanation/algorithms.md has the schedule.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sejax import indexing
from sejax.model.episode import Step
from sejax.model.game import Game

_PATIENCE = 60  # after any news, a loop's bounds can still shrink by exp(-_PATIENCE / _POWER)
_POWER = 3
_LEAST_DECAY = 1e-8  # still breaks the tie between going round again and moving on
_ROUNDING = 1e-6  # of the rewards around a loop


class Annealing(NamedTuple):
    """Watches for an episode that comes back to a state with nothing gained, and keeps the time."""

    has_looped: Array  # []
    episodes: Array  # []
    last_news: Array  # [], the episode in which something was last learned
    # Brent's search for a cycle: it looks for the state of the last step that was a power of 2.
    steps: Array  # [], in this episode
    anchor: Array  # [], that state
    node: Array  # [], where the last step led
    sums: Array  # [2], of the rewards since then, and of their sizes

    @classmethod
    def start(cls) -> "Annealing":
        zero = jnp.int32(0)
        return cls(jnp.bool_(False), zero, zero, zero, zero, zero, jnp.zeros(2, jnp.float64))

    def after_step(self, game: Game, step: Step, is_news: Array | bool) -> "Annealing":
        moves_on = lax.population_count(self.steps + 1) == 1
        anchor = jnp.where(moves_on, step.node, self.anchor)
        sums = jnp.where(moves_on, 0, self.sums) + jnp.stack([step.reward, abs(step.reward)])
        loops = (step.successor == anchor) & (abs(sums[0]) <= _ROUNDING * sums[1])
        loops |= (self.steps > 0) & (step.node != self.node)  # a generative model shows no loop
        last_news = jnp.where(is_news | (loops & ~self.has_looped), self.episodes, self.last_news)
        walk = self.steps + 1, anchor, jnp.int32(step.successor), sums
        new = Annealing(self.has_looped | loops, self.episodes, last_news, *walk)
        return indexing.select(step.node != game.num_states, new, self)

    def after_episode(self) -> "Annealing":
        return self._replace(episodes=self.episodes + 1, steps=jnp.int32(0))

    def discount(self, game: Game) -> Array:
        """1 until such a loop is seen. Then it rises from `1 - 1 / H`, faster without news."""
        start = _PATIENCE * game.effective_horizon
        now, then = (start + time.astype(jnp.float64) for time in (self.episodes, self.last_news))
        decay = jnp.maximum(_PATIENCE / now * (then / now) ** _POWER, _LEAST_DECAY)
        return jnp.where(self.has_looped, 1 - decay, 1)
