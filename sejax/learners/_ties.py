"""The choice among equilibria. The paper's theorems hold for any; sample efficiency differs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax._compile import xla
from sejax.model.noise import Noise
from sejax.model.stage import Stage, Turn
from sejax.planning.induction import Bounds


def persist(turn: Turn, tied: Array, q: Bounds, counts: Array) -> Array:
    """`[A]`: of the `tied` actions, the most visited whose bounds still differ.

    When the state's visits are a power of four it is the least visited. Otherwise one player
    could stay in a large subtree that another action would have ruled out at once.
    """
    visits = jnp.sum(counts, where=turn.mask, dtype=jnp.int32)
    relents = (lax.population_count(visits) == 1) & (lax.clz(visits) % 2 == 1)
    kept = tied > 0
    for preference in (q.upper > q.lower, jnp.where(relents, -counts, counts)):
        score = jnp.where(kept, preference.astype(tied.dtype), -jnp.inf)
        kept &= score == xla.largest(score)
    return kept.astype(tied.dtype)


def shuffled(
    joint: Callable[[Stage, Bounds], Array], stage: Stage, q: Bounds, noise: Noise
) -> Array:
    """The `[A, B]` joint strategy that a solver finds with the actions in a random order.

    A pivoting solver favours low numbers among equilibria, and would never try some actions.
    """
    (row_order, row_ranks), (column_order, column_ranks) = (
        _permutation(mask, noise.fork(player))
        for player, mask in enumerate((stage.max_mask, stage.min_mask))
    )
    q = jax.tree.map(lambda bound: _reordered(bound, row_order, column_order), q)
    return _reordered(joint(stage, q), row_ranks, column_ranks)


def _permutation(mask: Array, noise: Noise) -> tuple[Array, Array]:
    """A random order that keeps the padding last, and its inverse. Native kernels cannot sort."""
    actions = lax.iota(jnp.int32, len(mask))
    draws = jnp.where(mask, jax.vmap(lambda action: noise.fork(action).uniform())(actions), 1)
    mine, other = (draws[None, :], actions[None, :]), (draws[:, None], actions[:, None])
    before = (other[0] < mine[0]) | ((other[0] == mine[0]) & (other[1] < mine[1]))
    ranks = jnp.sum(before, axis=0, dtype=jnp.int32)
    return jnp.sum((ranks[:, None] == actions[None, :]) * actions[:, None], 0, jnp.int32), ranks


def _reordered(matrix: Array, rows: Array, columns: Array) -> Array:
    return xla.gather(matrix.ravel(), rows[:, None] * len(columns) + columns[None, :])
