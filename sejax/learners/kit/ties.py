"""The choice among equilibria. The paper's theorems hold for any; sample efficiency differs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax._support import indexing
from sejax.learners.kit.rules import Decision
from sejax.model import bits
from sejax.model.noise import Noise
from sejax.model.stage import Stage, Strategies
from sejax.planning.dynamics import Bounds

WIDEST_CACHED = bits.WIDTH - 1


def persistent(turn: Stage, tied: Array, q: Bounds, counts: Array, doublings: int = 2) -> Array:
    """Choose among a turn's tied actions: the most visited one whose bounds still differ.

    Now and then it takes the least visited instead. Otherwise a player could stay in a large
    subtree that another action would have ruled out at once.

    Args:
        turn: a state at which one player waits.
        tied: `[A, B]`, true or positive for the actions to choose among.
        q: the lower and upper bound on Q, `[A, B]` each.
        counts: `[A, B]`, the visits to each joint action.
        doublings: the least visited is taken when the state's visits are a power of `2 **
            doublings`.

    Returns:
        `[A, B]`, true for the chosen actions.

    Examples:
        >>> turn = sejax.games.deep_sea(size=3).stage(0)
        >>> q = sejax.learners.Bounds(jnp.zeros((2, 1)), jnp.ones((2, 1)))
        >>> sejax.learners.persistent(turn, turn.mask, q, jnp.array([[1], [2]])).tolist()
        [[False], [True]]
    """
    visits = turn.masked(counts).sum(dtype=jnp.int32)
    relents = (lax.population_count(visits) == 1) & ((31 - lax.clz(visits)) % doublings == 0)
    kept = tied > 0
    for preference in ((q.upper > q.lower).astype(jnp.int32), jnp.where(relents, -counts, counts)):
        kept &= preference == jnp.where(kept, preference, jnp.iinfo(jnp.int32).min).max()
    return kept


def shuffled(
    rule: Callable[[Stage, Bounds, Decision | None], Decision],
    stage: Stage,
    q: Bounds,
    last: Decision | None,
    noise: Noise,
) -> Decision:
    """What `rule` decides with the actions in a random order.

    A pivoting solver favours low numbers among equilibria, and would never try some actions.
    """
    orders, ranks = zip(*map(_permutation, stage.masks, map(noise.fork, range(2))), strict=True)
    q = jax.tree.map(lambda bound: _reordered_matrix(bound, orders), q)
    return _reordered(rule(stage, q, last and _reordered(last, orders)), ranks)


def _permutation(mask: Array, noise: Noise) -> tuple[Array, Array]:
    """A random order that keeps the padding last, and its inverse."""
    actions = lax.iota(jnp.int32, len(mask))
    draws = jnp.where(mask, jax.vmap(noise.fork)(actions).bits() >> 1, jnp.uint32(2**31))
    mine, other = (draws[None, :], actions[None, :]), (draws[:, None], actions[:, None])
    before = (other[0] < mine[0]) | ((other[0] == mine[0]) & (other[1] < mine[1]))
    ranks = jnp.sum(before, axis=0, dtype=jnp.int32)
    return jnp.zeros_like(actions).at[ranks].set(actions, wrap_negative_indices=False), ranks


def _reordered(decision: Decision, orders: tuple[Array, ...]) -> Decision:
    policy = Strategies(*map(indexing.gather, decision.policy, orders))
    return Decision(decision.values, _reordered_matrix(decision.explored, orders), policy)


def _reordered_matrix(matrix: Array, orders: tuple[Array, ...]) -> Array:
    rows, columns = orders
    return indexing.gather(matrix.ravel(), rows[:, None] * len(columns) + columns[None, :])


def cache_entry(turn: Stage, weights: Array, with_ties: bool) -> Array:
    """Encode the actions that have a positive `[A, B]` weight as one int32.

    Cached for each turn, it saves most steps from reading Q. A positive entry is 1 more than the
    only such edge. Any other leaves a choice. Where that is one among ties, each bit stands for an
    action to pass over, so tables can start at 0.
    """
    possible = weights.astype(bool)
    if with_ties:
        word = bits.pack(possible.ravel())
        count, choice = lax.population_count(word), (~word).astype(jnp.int32)
        only = turn.first_edge + lax.population_count(word - 1).astype(jnp.int32)
    else:
        count, choice = possible.sum(dtype=jnp.int32), jnp.int32(0)
        only = jnp.where(possible, turn.edges, 0).sum(dtype=jnp.int32)
    return jnp.where(count == 1, only + 1, choice)


def draw_cached(turn: Stage, entry: Array, noise: Noise) -> Array:
    """One of the tied edges, or -1 if there is none."""
    legal = ~jnp.uint32(0) >> (bits.WIDTH - turn.rows * turn.columns).astype(jnp.uint32)
    tied = legal & ~entry.astype(jnp.uint32)
    index = bits.choose([tied], turn.mask.size, noise.uniform())
    return jnp.where(tied > 0, turn.first_edge + index, -1)
