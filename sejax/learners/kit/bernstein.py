"""The default bonus on games with chance. docs/explanation/algorithms.md has the reasons."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sejax import indexing
from sejax.learners.kit.rates import move_toward
from sejax.model.game import Game
from sejax.model.stage import Stage
from sejax.planning.dynamics import Bounds


def widened(means: Bounds, variances: Bounds, limits: Bounds, radius: Array) -> Bounds:
    """Widen the `[A, B]` means of lower and upper returns by a bonus of Bernstein's form.

    One term allows for the noise that has been seen. The other allows for an outcome that has not,
    and that returns as little or as much as the `limits`.
    """
    shrinkage = 1 / (1 + radius)

    def bonus(variance: Array, room: Array) -> Array:
        varies = variance > 0  # at 0 the root has no derivative
        noise = jnp.where(varies, jnp.sqrt(2 * radius * jnp.where(varies, variance, 1)), 0)
        return (noise + radius * jnp.maximum(room, 0)) * shrinkage

    return Bounds(
        means.lower - bonus(variances.lower, means.lower - limits.lower),
        means.upper + bonus(variances.upper, limits.upper - means.upper),
    )


def mean_visits(stage: Stage, counts: Array) -> Array:
    """Average a state's `[A, B]` counts. A radius that grows with it bars no action for good."""
    total = jnp.maximum(stage.masked(counts).sum(dtype=jnp.int32), 1)
    return total.astype(jnp.float64) / jnp.maximum(stage.rows * stage.columns, 1)


class Moments(NamedTuple):
    """The running mean and variance of each joint action's targets, for a learner with no model.

    Attributes:
        means: those of the targets for the lower and for the upper bound, `[E]` each.
        variances: likewise.

    Examples:
        >>> game = sejax.games.stochastic(jax.random.key(0))
        >>> moments = sejax.learners.Moments.empty(game)
        >>> for target, rate in (1.0, 1.0), (3.0, 0.5):
        ...     moments = moments.add(0, sejax.learners.Bounds(target, target), rate)
        >>> float(moments.means.upper[0]), float(moments.variances.upper[0])
        (2.0, 1.0)
    """

    means: Bounds  # [E] each
    variances: Bounds  # [E] each

    @classmethod
    def empty(cls, game: Game) -> "Moments":
        """Make the tables before any experience.

        Args:
            game: the game.

        Returns:
            Means at the return bounds, and no variance.
        """
        dtype = jax.dtypes.canonicalize_dtype(game.value_dtype)
        means = Bounds(*(game.edge_table(bound, dtype) for bound in game.return_bounds))
        return cls(means, jax.tree.map(jnp.zeros_like, means))

    def add(self, edge: Array, targets: Bounds, rate: Array) -> "Moments":
        """Take in one more visit to a joint action.

        Args:
            edge: the joint action.
            targets: its reward plus the next state's lower and upper bound.
            rate: the weight of this visit, from 0 to 1.

        Returns:
            The new tables.
        """

        def moved(mean: Array, variance: Array, target: Array) -> Array:
            return (1 - rate) * (variance + rate * jnp.square(target - mean))

        means, variances = indexing.get(self, edge)
        variances = jax.tree.map(moved, means, variances, targets)
        return indexing.put(self, edge, Moments(move_toward(means, targets, rate), variances))

    def bernstein_bounds(self, game: Game, stage: Stage, counts: Array) -> Bounds:
        """Estimate each joint action's mean return from both sides, as Nash-Q does by default.

        Args:
            game: the game.
            stage: the game's state, as a matrix game.
            counts: `[A, B]`, the visits to each joint action.

        Returns:
            A lower and an upper bound, `[A, B]` each. They prove nothing.
        """
        means, variances = stage.read(self)
        visits = jnp.maximum(counts, 1).astype(game.value_dtype)
        # Old targets keep Q optimistic too, so well-tried actions need less than in a model.
        radius = (0.15 + 0.35 * mean_visits(stage, counts) / visits) / visits
        return widened(means, variances, Bounds(*game.return_bounds), radius)
