"""Learning rates for the model-free learners."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sejax import checks
from sejax._compile import xla
from sejax.model.game import Game

LearningRate: TypeAlias = ArrayLike | Callable[[Array], ArrayLike] | None


def as_pytree(learning_rate: LearningRate) -> LearningRate:
    """Check the setting. A number stays a leaf, and a schedule becomes static."""
    checks.number_within("learning_rate", learning_rate, 0, 1)
    if callable(learning_rate) and not isinstance(learning_rate, jax.tree_util.Partial):
        return jax.tree_util.Partial(learning_rate)
    return learning_rate


def rate_at(game: Game, learning_rate: LearningRate, count: Array) -> Array:
    """The rate of the `count`-th update. Schedules count from 0, as in optax."""
    dtype = game.rewards.dtype
    if learning_rate is None:
        return (game.horizon + 1) / (game.horizon + count.astype(dtype))
    return jnp.asarray(
        learning_rate(count - 1) if callable(learning_rate) else learning_rate, dtype
    )


def move_toward(old: Any, target: Any, rate: Array) -> Any:
    """`(1 - rate) * old + rate * target`, arranged so that rounding breaks no tie."""
    return jax.tree.map(
        lambda x, y: jnp.where(rate == 1, y, x + xla.times(y - x, rate)), old, target
    )


def converge(old: Any, target: Any, rate: Array) -> Any:
    """`move_toward`, by at least the last bit. Rounding would stop bounds short of meeting."""

    def unstuck(new: Array, x: Array, y: Array) -> Array:
        return jnp.where((new == x) & (rate > 0), jnp.nextafter(x, y), new)

    return jax.tree.map(unstuck, move_toward(old, target, rate), old, target)
