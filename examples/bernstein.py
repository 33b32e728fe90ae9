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

    def width(self, game: sejax.Game, seen: Outcomes, values: Bounds) -> jax.Array:
        lower, upper = seen.returns(values)
        variance = seen.variance((lower + upper) / 2)
        return self.deviations * jnp.sqrt(variance / seen.counts) + self.bonus / seen.counts
