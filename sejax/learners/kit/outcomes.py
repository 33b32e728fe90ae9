"""What one state's actions have led to so far."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sejax import indexing
from sejax.learners.kit import bernstein
from sejax.learners.kit import confidence as sets
from sejax.model.episode import discounted
from sejax.model.game import Game
from sejax.model.stage import Stage
from sejax.planning.dynamics import Bounds


@dataclass(frozen=True)
class Outcomes:
    """What one state's `[A, B]` joint actions have led to, as `Model.at` gives it.

    Each has room for `K` outcomes, in the order of their discovery. An outcome that has not been
    seen has the frequency 0, pays 0 and ends the episode. So an untried action's means are 0, and
    you must give it a value yourself.

    Attributes:
        counts: `[A, B]`, the visits to each joint action.
        frequencies: `[A, B, K]`, how often each outcome was seen.
        rewards: `[A, B, K]`, each outcome's mean reward.
        successors: `[A, B, K]`, each outcome's next node.

    Examples:
        >>> game = sejax.games.deep_sea(size=3)
        >>> seen = sejax.learners.Model.empty(game).at(game, game.stage(0))
        >>> seen.mean(seen.returns(game.node_table(1.0))).tolist()
        [[0.0], [0.0]]
    """

    counts: Array  # [A, B], visits
    frequencies: Array  # [A, B, K], in the type of values
    rewards: Array  # [A, B, K], each outcome's mean
    successors: Array  # [A, B, K], nodes
    _game: Game
    _stage: Stage
    _discount: Any  # the game's, or one that is being annealed
    _squared_errors: Any  # [A, B], as in `Tally`

    def following(self, values: Any) -> Any:
        """Read the discounted value of the state that each outcome leads to.

        Args:
            values: a table over nodes, or a pytree of them.

        Returns:
            `[A, B, K]` for each table, with 0 where the episode ends.
        """
        ends = self.successors == self._game.num_states
        return jax.tree.map(
            lambda found: discounted(jnp.where(ends, 0, found), self._discount),
            indexing.gather(values, self.successors),
        )

    def returns(self, values: Any) -> Any:
        """Compute each outcome's reward plus the discounted value of what follows it.

        Args:
            values: a table over nodes, or a pytree of them.

        Returns:
            `[A, B, K]` for each table.
        """
        return jax.tree.map(lambda following: self.rewards + following, self.following(values))

    def mean(self, quantities: Any) -> Any:
        """Average over outcomes by their frequencies. The mean of equal numbers is exactly that
        number.

        Args:
            quantities: an `[A, B, K]` array, or a pytree of them.

        Returns:
            `[A, B]` for each array.
        """

        def of(quantity: Array) -> Array:
            first = quantity[..., 0]
            if quantity.shape[-1] == 1:
                return first
            differences = self.frequencies * (quantity - first[..., None])
            return first + differences.sum(axis=-1) / jnp.maximum(self.counts, 1)

        return jax.tree.map(of, quantities)

    def variance(self, quantity: Array) -> Array:
        """Compute the variance over outcomes, by their frequencies.

        Args:
            quantity: `[A, B, K]`.

        Returns:
            `[A, B]`.
        """
        return self.mean(jnp.square(quantity - self.mean(quantity)[..., None]))

    def bernstein_bounds(self, returns: Bounds) -> Bounds:
        """Estimate each joint action's mean return from both sides, as ULCB does by default.

        Args:
            returns: a lower and an upper bound on each outcome's return, `[A, B, K]` each.

        Returns:
            A lower and an upper bound, `[A, B]` each. They prove nothing.
        """
        visits = jnp.maximum(self.counts, 1).astype(self.rewards.dtype)
        # Outcomes with one successor are counted as one, but their rewards may differ.
        hidden = 0 if self._squared_errors is None else self._squared_errors / visits
        variances = Bounds(*(self.variance(bound) + hidden for bound in returns))
        is_seen = self.frequencies > 0
        own = Bounds(
            jnp.where(is_seen, returns.lower, jnp.inf).min(axis=-1),
            jnp.where(is_seen, returns.upper, -jnp.inf).max(axis=-1),
        )
        # Once all its outcomes have shown, a joint action holds no surprise.
        near, far = (
            Bounds(*(jnp.where(is_seen[..., -1], *pair) for pair in zip(own, wide, strict=True)))
            for wide in (
                bernstein.extremes(self._stage, self.counts, own),
                self._game.return_bounds,
            )
        )
        return bernstein.widened(self._stage, self.counts, self.mean(returns), variances, near, far)

    def confidence_bounds(self, returns: Bounds, confidence: ArrayLike) -> Bounds:
        """Bound each joint action's true mean return. The model has to be `strict`.

        Args:
            returns: a lower and an upper bound on each outcome's return, `[A, B, K]` each.
            confidence: the probability with which the result holds for every joint action of the
                game, at all times.

        Returns:
            A lower and an upper bound, `[A, B]` each.
        """
        low, high = self._game.return_bounds
        radius = sets.radius(self.counts, self.frequencies, self._game.num_edges, confidence)
        lower, upper = jax.vmap(lambda *given: sets.largest_mean(self.frequencies, radius, *given))(
            jnp.stack([-returns.lower, returns.upper]), jnp.stack([-low, high])
        )
        return Bounds(-lower, upper)
