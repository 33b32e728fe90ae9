"""Sets of up to 32 actions as the bits of a word, from which drawing needs no loop or branch."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

WIDTH = 32


def pack(members: Array) -> Array:
    """The uint32 of `[n]` booleans, for `n` up to `WIDTH`."""
    powers = jnp.uint32(1) << lax.iota(jnp.uint32, len(members))
    return jnp.where(members, powers, 0).sum(dtype=jnp.uint32)


def count(words: Sequence[Array]) -> Array:
    return lax.population_count(jnp.stack(words)).sum(dtype=jnp.uint32)


def only(words: Sequence[Array]) -> Array:
    """The place of a set's only member."""
    stacked, starts = jnp.stack(words), WIDTH * lax.iota(jnp.uint32, len(words))
    places = jnp.where(stacked > 0, starts + lax.population_count(stacked - 1), 0)
    return places.sum(dtype=jnp.int32)


def choose(words: Sequence[Array], length: int, share: Array) -> Array:
    """Pick a set's member by a uniform `share` in [0, 1). An empty set gives `length`."""
    totals = [*itertools.accumulate(lax.population_count(w).astype(jnp.int32) for w in words)]
    rank = (share * totals[-1].astype(share.dtype)).astype(jnp.int32)
    word, first, before = words[0], jnp.int32(0), jnp.int32(0)
    for index, (later, total) in enumerate(zip(words[1:], totals, strict=False), start=1):
        reached = rank >= total
        word, first = jnp.where(reached, later, word), jnp.where(reached, index * WIDTH, first)
        before = jnp.where(reached, total, before)
    # Bisect for the last place that has at most `rank` members before it.
    place, rank = jnp.uint32(0), (rank - before).astype(jnp.uint32)
    for power in reversed(range((min(length, WIDTH) - 1).bit_length())):
        further = place + 2**power
        passed = lax.population_count(word & ((jnp.uint32(1) << further) - 1))
        place = jnp.where(passed <= rank, further, place)
    return jnp.where(totals[-1] > 0, first + place.astype(jnp.int32), length)
