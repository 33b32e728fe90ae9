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


def widened(
    stage: Stage,
    counts: Array,  # [A, B]
    means: Bounds,  # [A, B] each, of the lower and of the upper returns
    variances: Bounds,  # [A, B] each
    near: Bounds,  # the least and the most that an outcome not yet seen is likely to return
    far: Bounds,  # and that it can return
) -> Bounds:
    """Widen each joint action's mean returns by a bonus of Bernstein's form."""
    visits = jnp.maximum(counts, 1).astype(means.lower.dtype)
    total = stage.masked(counts).sum(dtype=jnp.int32).astype(visits.dtype)
    mean_visits = total / jnp.maximum(stage.rows * stage.columns, 1)
    far_weight = (1 + 0.3 * mean_visits) / visits**2  # so that no action is ruled out for good
    near_weight = 0.5 / visits
    radius = near_weight + far_weight

    def bonus(variance: Array, near_room: Array, far_room: Array) -> Array:
        varies = variance > 0  # at 0 the root has no derivative
        noise = jnp.where(varies, jnp.sqrt(2 * radius * jnp.where(varies, variance, 1)), 0)
        unseen = near_weight * jnp.maximum(near_room, 0) + far_weight * jnp.maximum(far_room, 0)
        return (noise + unseen) / (1 + radius)

    return Bounds(
        means.lower - bonus(variances.lower, means.lower - near.lower, means.lower - far.lower),
        means.upper + bonus(variances.upper, near.upper - means.upper, far.upper - means.upper),
    )


def extremes(stage: Stage, counts: Array, returns: Bounds) -> Bounds:
    """Find the least of the `[A, B]` lower returns and the most of the upper, among those tried."""
    tried = stage.masked(counts > 0, False)
    return Bounds(
        jnp.where(tried, returns.lower, jnp.inf).min(),
        jnp.where(tried, returns.upper, -jnp.inf).max(),
    )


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
        near = extremes(stage, counts, means)
        return widened(stage, counts, means, variances, near, Bounds(*game.return_bounds))
