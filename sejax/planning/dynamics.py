"""Expectations under the true game, in float64."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax._compile import execution
from sejax._compile.kernel import CPU_ONLY, ON_HOST
from sejax._support import indexing
from sejax.model.game import Game
from sejax.model.stage import Stage

T = TypeVar("T")


class Bounds(NamedTuple):
    """A lower and an upper value for the max player, or a pair of tables of them.

    Attributes:
        lower: the lower one.
        upper: the upper one.

    Examples:
        >>> sejax.learners.Bounds(0.0, 1.0).upper
        1.0
    """

    lower: Array
    upper: Array


class Dynamics(NamedTuple):
    """The true game's tables, prepared for many backups."""

    rewards: Array  # [E], expected
    likeliest: Array  # [E], a successor
    # None if moves are deterministic.
    successors: Array | None  # [E, K]
    probabilities: Array | None  # [E, K]

    @classmethod
    def of(cls, game: Game) -> "Dynamics":
        if not game.is_stochastic:
            return cls(game.rewards[:, 0], game.successors[:, 0], None, None)
        weights = game.probabilities.astype(jnp.float64)
        heaviest = weights == weights.max(axis=1, keepdims=True)
        likeliest = jnp.where(heaviest, game.successors, 0).max(axis=1)
        rewards = mean(game.rewards.astype(jnp.float64), weights, axis=1)
        # What cannot happen must not bring a NaN in.
        successors = jnp.where(weights > 0, game.successors, likeliest[:, None])
        return cls(rewards, likeliest, successors, weights / weights.sum(axis=1, keepdims=True))

    def q(self, game: Game, stage: Stage, values: Array) -> Array:
        """`[A, B]`: each action's expected return, if `values` follow. They are 0 at the end."""
        rewards, likeliest, successors, probabilities = stage.read(self)
        following = indexing.gather(values, likeliest)
        if successors is not None:
            differences = indexing.gather(values, successors) - following[..., None]
            following += jnp.sum(probabilities * differences, axis=-1)
        return rewards.astype(values.dtype) + following


def mean(values: Array, weights: Array, axis: int | None = None) -> Array:
    """The weighted mean. That of equal numbers is exactly that number, so it breaks no tie.

    Values without weight are ignored, whatever they are.
    """
    if (values.size if axis is None else values.shape[axis]) == 1:
        return values.squeeze(axis)
    if weights.dtype == bool:
        anchor = jnp.where(weights, values, -jnp.inf).max(axis, keepdims=True)
        count = weights.sum(axis, jnp.int32).astype(values.dtype)
        return anchor.squeeze(axis) + jnp.where(weights, values - anchor, 0).sum(axis) / count
    heaviest = weights == weights.max(axis, keepdims=True)
    weights = weights.astype(values.dtype)
    anchor = jnp.where(heaviest, values, -jnp.inf).max(axis, keepdims=True)
    differences = jnp.where(weights == 0, 0, (values - anchor) * weights)
    return anchor.squeeze(axis) + differences.sum(axis) / weights.sum(axis)


def at_start(game: Game, tables: Any) -> Any:
    """Read tables over nodes at the start of the game, averaged over its first states.

    Args:
        game: the game.
        tables: a table over nodes, or a pytree of them.

    Returns:
        A number for each table.

    Examples:
        >>> game = sejax.games.deep_sea(size=3)
        >>> float(sejax.learners.at_start(game, game.node_table(0.5)))
        0.5
    """

    def expected(table: Array) -> Array:
        first = table[: len(game.initial)]
        if game.discount != 1:
            return mean(first, game.initial)
        infinite = jnp.where(jnp.isinf(first) & (game.initial > 0), first, 0).sum()
        return jnp.where(infinite == 0, mean(first, game.initial), infinite)

    return jax.tree.map(expected, tables)


def zero_values(game: Game) -> Array:  # [N + 1]
    return game.node_table(0, jnp.float64)


def exact(function: Callable[..., T]) -> Callable[..., T]:
    """Let `function(game, ...)` compute in float64. Its results have the game's type.

    No gradient passes through it: `gradients.attach` supplies those.
    """

    def narrowed(game: Game, *arguments: Any) -> T:
        results = function(game, *arguments)
        return jax.tree.map(lambda result: result.astype(game.rewards.dtype), results)

    @jax.jit
    def compiled(game: Game, *arguments: Any) -> T:
        platforms = CPU_ONLY if game.horizon else ON_HOST
        return execution.run_kernel(narrowed, True, platforms)(game, *arguments)

    return functools.wraps(function)(lambda *arguments: compiled(*lax.stop_gradient(arguments)))
