"""Learning rates for the model-free learners."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax.model.game import Game


def rate_at(game: Game, learning_rate: Any, count: Array) -> Array:
    """Compute the learning rate of an update.

    Args:
        game: the game.
        learning_rate: a number, a schedule that counts from 0 as in optax, or None for the paper's
            `(H + 1) / (H + count)`.
        count: the number of the update, from 1.

    Returns:
        The rate.

    Examples:
        >>> float(sejax.learners.rate_at(sejax.games.deep_sea(size=3), None, jnp.array(5)))
        0.5
    """
    if learning_rate is None:
        steps = game.effective_horizon
        return (steps + 1) / (steps + count.astype(game.value_dtype))
    rate = learning_rate(count - 1) if callable(learning_rate) else learning_rate
    return jnp.asarray(rate).astype(game.value_dtype)


def move_toward(old: Any, target: Any, rate: Array, always: bool = False) -> Any:
    """Compute `(1 - rate) * old + rate * target`, arranged so that rounding breaks no tie.

    Args:
        old: an array, or a pytree of them.
        target: the same structure.
        rate: from 0 to 1.
        always: whether to move each number by at least one unit in its last place. Otherwise a
            small rate rounds to no change, and two bounds never quite meet.

    Returns:
        The moved arrays.

    Examples:
        >>> float(sejax.learners.move_toward(jnp.array(0.0), jnp.array(2.0), 0.25))
        0.5
    """

    def move(start: Array, goal: Array) -> Array:
        new = jnp.where(rate == 1, goal, start + (goal - start) * rate).astype(start.dtype)
        if not always:
            return new
        goal = goal.astype(start.dtype)
        stuck = (new == start) & (rate > 0) & (start != goal) & (start != 0)
        # As `nextafter`, which takes three times the work.
        word = lax.bitcast_convert_type(new, f"int{8 * new.dtype.itemsize}")
        word += jnp.where((goal > start) == (start > 0), 1, -1).astype(word.dtype)
        tangent = new - lax.stop_gradient(new)  # 0, with the derivative that bits do not carry
        return jnp.where(stuck, lax.bitcast_convert_type(word, new.dtype) + tangent, new)

    return jax.tree.map(move, old, target)
