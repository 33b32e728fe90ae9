"""What joint actions have led to, and the bounds on their mean returns that follow.

docs/explanation/algorithms.md has the reasons for the Bernstein bonus, and certificates.md the
argument for the confidence sets.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sejax._support import indexing
from sejax.learners.kit.rates import move_toward
from sejax.model.episode import discounted
from sejax.model.game import Game
from sejax.model.stage import Stage
from sejax.planning.dynamics import Bounds

_NEWTON_STEPS = 2
_SETTLED = 1e-3  # below this radius the first guess is as good, and float32 is not
_LEAST_SHIFT = 1e-6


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
                extremes(self._stage, self.counts, own),
                self._game.return_bounds,
            )
        )
        return widened(self._stage, self.counts, self.mean(returns), variances, near, far)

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
        radius = divergence_radius(self.counts, self.frequencies, self._game.num_edges, confidence)
        lower, upper = jax.vmap(lambda *given: largest_mean(self.frequencies, radius, *given))(
            jnp.stack([-returns.lower, returns.upper]), jnp.stack([-low, high])
        )
        return Bounds(-lower, upper)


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


def divergence_radius(
    counts: Array,  # [...]
    frequencies: Array,  # [..., K]
    edges: int,
    confidence: ArrayLike,
) -> Array:  # [...]
    """The most that the KL divergence from what an edge has shown to the truth can be."""
    outcomes, visits = frequencies.shape[-1], jnp.maximum(counts, 1).astype(jnp.float32)
    surprise = math.log(2 * edges) - jnp.log1p(-jnp.asarray(confidence, jnp.float32))
    regret = (outcomes - 1) / 2 * jnp.log(visits + outcomes / 2) + 1 / 3 - math.lgamma(outcomes / 2)
    is_varied = (frequencies > 0).sum(axis=-1) > 1
    return (surprise + jnp.where(is_varied, regret, math.log(outcomes))) / visits


def largest_mean(
    frequencies: Array,  # [..., K]
    radius: Array,  # [...]
    returns: Array,  # [..., K]
    ceiling: Array,  # [], on any return, and so on that of an outcome not yet seen
) -> Array:  # [...]
    """The largest mean of `returns` under a distribution within `radius` of the frequencies.

    By duality it is the least `x - exp(mean(log(x - returns)) - radius)` over every `x` that no
    possible return exceeds. Any such `x` gives a bound, so a rough search loses no validity.
    """
    returns = jnp.minimum(returns, ceiling)
    if returns.shape[-1] == 1:
        return returns[..., 0]
    seen = frequencies > 0
    shares = frequencies / jnp.maximum(frequencies.sum(axis=-1, keepdims=True), 1)
    top = jnp.where(seen, returns, returns[..., :1]).max(axis=-1)
    drops = jnp.where(seen, top[..., None] - returns, 0)
    width = drops.max(axis=-1)
    scaled = drops / jnp.where(width > 0, width, 1)[..., None]

    rough = (part.astype(jnp.float32) for part in (shares, scaled, radius))
    shift = jnp.maximum(_best_shift(*rough) * width, jnp.where(seen.all(-1), 0, ceiling - top))
    ratios = drops / jnp.where(shift > 0, shift, 1)[..., None]
    return top - shift * jnp.expm1(jnp.sum(shares * jnp.log1p(ratios), axis=-1) - radius)


def _best_shift(shares: Array, drops: Array, radius: Array) -> Array:
    """Solve the dual problem of `largest_mean`, for returns scaled to drop by 0 to 1.

    There the tilted distribution, in proportion to `shares / (shift + drops)`, is `radius` away.
    """
    average = jnp.sum(shares * drops, axis=-1)
    variance = jnp.sum(shares * jnp.square(drops - average[..., None]), axis=-1)
    normal = jnp.sqrt(variance / (2 * radius))  # were the mean normally distributed
    shift = jnp.maximum(jnp.maximum(normal - average, normal / 8), _LEAST_SHIFT)
    for _ in range(_NEWTON_STEPS):
        # Against log(shift), the logarithm of the divergence is nearly straight.
        tilts = shift[..., None] / (shift[..., None] + drops)
        first, second = (jnp.sum(shares * tilts**power, axis=-1) for power in (1, 2))
        divergence = jnp.log(first) - jnp.sum(shares * jnp.log(tilts), axis=-1)
        step = jnp.log(divergence / radius) * divergence / (second / first - first)
        step = jnp.where((radius > _SETTLED) & jnp.isfinite(step), jnp.clip(step, -8, 3), 0)
        shift = jnp.clip(shift * jnp.exp(step), _LEAST_SHIFT, 1 / _LEAST_SHIFT)
    return shift
