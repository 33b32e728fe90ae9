"""Searches through a chain's graph: its strongly connected components, and which are closed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax.indexing import gather, get, put
from sejax.planning.moves import Chain, loop


class Order(NamedTuple):
    """The states in a row. Each component ends with its root, after the states far from that."""

    states: Array  # [S], by place
    places: Array  # [S], by state
    roots: Array  # [S], by state


def components(chain: Chain) -> Order:
    """Order the strongly connected components so that none leads to a later one (Kosaraju)."""
    return search_back(chain, _postorder(chain))


def is_closed(chain: Chain, order: Order) -> Array:
    """`[S]`: whether no outcome leaves the state's component."""

    def check(state: Array, closed: Array) -> Array:
        root = get(order.roots, state)
        stays = chain.over(
            state, lambda target, _, so: so & (get(order.roots, target) == root), get(closed, root)
        )
        return put(closed, root, stays)

    count = len(order.roots)
    return gather(loop(0, count, check, jnp.ones(count, bool)), order.roots)


def search_back(chain: Chain, seeds: Array) -> Order:
    """Search breadth first against the moves, from each of the `[S]` seeds, the last one first.

    States are placed from the back as they are found, and their root is the seed that found them.
    """
    count = len(seeds)

    def link(state: Array, lists: Any) -> Any:
        def add(target: Array, _: Array, lists: Any) -> Any:
            link, heads, links = lists
            links = put(links, link, (state, get(heads, target)))
            return link + 1, put(heads, target, link), links

        return chain.over(state, add, lists)

    unknown = jnp.full(count, -1, jnp.int32)
    lists = np.int32(0), unknown, (jnp.zeros(chain.most, jnp.int32),) * 2
    _, heads, (sources, links) = loop(0, count, link, lists)

    def search(number: Array, found: Any) -> Any:
        seed = get(seeds, count - 1 - number)

        def note(state: Array, found: Any) -> Any:
            def add(found: Any) -> Any:
                free, (states, places, roots) = found
                by_state = put((places, roots), state, (free, seed))
                return free - 1, Order(put(states, free, state), *by_state)

            return lax.cond(get(found[1].roots, state) < 0, add, lambda same: same, found)

        def expand(now: Any) -> Any:
            place, found = now
            return place - 1, lax.while_loop(
                lambda now: now[0] >= 0,
                lambda now: (get(links, now[0]), note(get(sources, now[0]), now[1])),
                (get(heads, get(found[1].states, place)), found),
            )[1]

        start = found[0], note(seed, found)
        return lax.while_loop(lambda now: now[0] > now[1][0], expand, start)[1]

    return loop(0, count, search, (np.int32(count - 1), Order(unknown, unknown, unknown)))[1]


def _postorder(chain: Chain) -> Array:
    """`[S]`: the states in the order in which a depth-first search is done with them."""
    count = len(chain.firsts)

    def step(now: Any) -> Any:
        top, stack, done, finished, cursors, seen = now
        state = get(stack, top)
        stop = get(chain.stops, state)
        cursor = lax.while_loop(
            lambda at: (at < stop) & get(seen, get(chain.targets, at)),
            lambda at: at + 1,
            get(cursors, state),
        )
        goes_on = cursor < stop
        target = lax.select(goes_on, get(chain.targets, cursor), state)
        deeper = top + goes_on - ~goes_on
        cursors, seen = put(cursors, state, cursor + 1), put(seen, target, True)
        stack, finished = put(stack, top + 1, target), put(finished, done, state)
        return deeper, stack, done + ~goes_on, finished, cursors, seen

    def search(state: Array, now: Any) -> Any:
        stack, *rest, seen = now
        top = -get(seen, state).astype(jnp.int32)
        start = top, put(stack, 0, state), *rest, put(seen, state, True)
        return lax.while_loop(lambda now: now[0] >= 0, step, start)[1:]

    stack, finished = jnp.zeros(count + 1, jnp.int32), jnp.zeros(count, jnp.int32)
    start = stack, np.int32(0), finished, chain.firsts, jnp.zeros(count, bool)
    return loop(0, count, search, start)[2]
