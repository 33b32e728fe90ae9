"""ULCB with a bonus that follows the variance: `--learner examples.bernstein.BernsteinULCB`."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

import sejax
from sejax.learners import Bounds, Outcomes


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class BernsteinULCB(sejax.StrategicULCB):
    deviations: float = 1.0
    bonus: float | None = None

    def width(self, game: sejax.Game, seen: Outcomes, values: Bounds) -> jax.Array:
        lower, upper = seen.returns(values)
        variance = seen.variance((lower + upper) / 2)
        bonus = self.bonus
        if bonus is None:  # a share of one step's returns, or of all until a step has paid
            low, high = game.return_bounds
            steps = jnp.where(seen.mean(seen.rewards) == 0, 1, game.effective_horizon)
            bonus = 0.3 * (high - low) / steps if game.is_stochastic else 0
        return self.deviations * jnp.sqrt(variance / seen.counts) + bonus / seen.counts
