"""What one state's actions have led to so far."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sejax._compile import batches
from sejax.learners.kit import confidence as sets
from sejax.model.episode import discounted
from sejax.model.game import Game
from sejax.planning.dynamics import Bounds


@dataclass(frozen=True)
class Outcomes:
    """Each of `[A, B]` actions has room for `K` outcomes, in the order of their discovery.

    One that has not been seen has the frequency 0, pays 0 and ends the episode.
    """

    counts: Array  # [A, B], visits
    frequencies: Array  # [A, B, K], in the type of values
    rewards: Array  # [A, B, K], each outcome's mean
    successors: Array  # [A, B, K], nodes
    _game: Game

    def following(self, values: Any) -> Any:
        """`[A, B, K]` for each table over nodes: the discounted entry, or 0 at the end."""
        ends = self.successors == self._game.num_states
        return jax.tree.map(
            lambda found: discounted(jnp.where(ends, 0, found), self._game.discount),
            batches.gather(values, self.successors.astype(jnp.uint32)),  # half the checks of range
        )

    def returns(self, values: Any) -> Any:
        """`[A, B, K]` for each table over nodes: the reward, and what follows."""
        return jax.tree.map(lambda following: self.rewards + following, self.following(values))

    def mean(self, quantities: Any) -> Any:
        """`[A, B]` for each `[A, B, K]` array. The mean of equal numbers is exactly that number."""

        def of(quantity: Array) -> Array:
            first = quantity[..., 0]
            if quantity.shape[-1] == 1:
                return first
            differences = self.frequencies * (quantity - first[..., None])
            return first + differences.sum(axis=-1) / jnp.maximum(self.counts, 1)

        return jax.tree.map(of, quantities)

    def variance(self, quantity: Array) -> Array:
        """`[A, B]`, of an `[A, B, K]` array."""
        return self.mean(jnp.square(quantity - self.mean(quantity)[..., None]))

    def confidence_bounds(self, returns: Bounds, confidence: ArrayLike) -> Bounds:
        """`[A, B]` bounds on the true means of `[A, B, K]` bounds on the returns.

        With probability `confidence` they hold for every action of the game, at all times. The
        model has to be `strict`.
        """
        low, high = self._game.return_bounds
        radius = sets.radius(self.counts, self.frequencies, self._game.num_edges, confidence)
        lower, upper = jax.vmap(lambda *given: sets.largest_mean(self.frequencies, radius, *given))(
            jnp.stack([-returns.lower, returns.upper]), jnp.stack([-low, high])
        )
        return Bounds(-lower, upper)
