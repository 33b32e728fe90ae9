"""Gaussian elimination of a chain's states without subtraction (Grassmann, Taksar and Heyman).

A state's *row* says where play goes from it, once the earlier states of its component are replaced
by their own rows. The pivot is the sum of the chances of moving on, and not 1 less the chance of
coming back, so it keeps its digits however slowly play ends.

Where that would add too many entries, play is taken to come back from an earlier state unless it
leaves the component. The factors are then only approximate (a modified incomplete LU).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax.indexing import gather, get, put
from sejax.planning.components import Order
from sejax.planning.moves import Chain, loop, span

_TINY = 2.0**-800  # smaller numbers are rounded up to this, so that nothing possible becomes 0
SMALLEST = 2.0**-700  # a smaller number could be made of those
_WORK_PER_STATE = 24  # entries that may be visited, on average
_FILL_PER_STATE, _FILL = 4, 2**16  # entries that may be added


class Factors(NamedTuple):
    """The rows, by place. Entries for earlier places fill the lists from the front."""

    order: Order
    starts: Array  # [S], the first place of the component
    lower: Array  # [S + 1], where each row's entries for earlier places begin
    upper: Array  # [S + 1], where those for later places end
    columns: Array  # [F]
    weights: Array  # [F], for later places already divided by the pivot
    scales: Array  # [S], 1 over the pivot
    is_exact: Array  # []

    @property
    def is_too_slow(self) -> Array:
        return ~(self.scales.max() < 1 / SMALLEST)

    def solve(self, right: Array, transposed: bool) -> Array:
        """Solve the chain's system `(I - P) x = right`, or its transpose."""
        solver = self._scatter if transposed else self._substitute
        return gather(solver(gather(right, self.order.states)), self.order.places)

    def _last_start(self, place: Array) -> Array:
        """The start of the component that ends at this place, or else the place itself."""
        state = get(self.order.states, place)
        return lax.select(get(self.order.roots, state) == state, get(self.starts, place), place)

    def _substitute(self, x: Array) -> Array:
        def summed(first: Array, stop: Array, place: Array, x: Array) -> Array:
            def add(at: Array, total: Array) -> Array:
                return total + get(self.weights, at) * get(x, get(self.columns, at))

            total = loop(first, stop, add, get(x, place))
            return jnp.where(abs(total) < _TINY, lax.sign(total) * _TINY, total)

        def forward(place: Array, x: Array) -> Array:
            def backward(number: Array, x: Array) -> Array:
                own = place - 1 - number
                return put(x, own, summed(*span(self.upper, own)[::-1], own, x))

            x = put(x, place, summed(*span(self.lower, place), place, x) * get(self.scales, place))
            return loop(0, place - self._last_start(place), backward, x)

        return loop(0, len(x), forward, x)

    def _scatter(self, x: Array) -> Array:
        def spread(first: Array, stop: Array, amount: Array, x: Array) -> Array:
            def add(at: Array, x: Array) -> Array:
                column = get(self.columns, at)
                return put(x, column, get(x, column) + get(self.weights, at) * amount)

            return loop(first, stop, add, x)

        def forward(place: Array, x: Array) -> Array:
            return spread(*span(self.upper, place)[::-1], get(x, place), x)

        def backward(number: Array, x: Array) -> Array:
            place = len(x) - 1 - number
            x = loop(self._last_start(place), place, forward, x)
            amount = get(x, place) * get(self.scales, place)
            return spread(*span(self.lower, place), amount, put(x, place, amount))

        return loop(0, len(x), backward, x)


class _Row(NamedTuple):
    """The row in the making."""

    front: Array  # [], the first free entry
    back: Array  # [], just past the last free one
    columns: Array  # [F]
    chances: Array  # [S], by place; 0 for those without an entry


class _Allowance(NamedTuple):
    work: Array  # []
    fill: Array  # []
    lasts: Array  # [], false once either has run out in this component


def eliminate(chain: Chain, order: Order, work: Array, loss: Array) -> Factors:
    """Eliminate the states in order.

    Args:
        chain: a chain in which play ends.
        order: its components.
        work: how many entries may be visited, beyond a few for each state.
        loss: of the play that is taken to come back, the share that ends instead.
    """
    count = len(order.states)
    fill = min(count * count, _FILL + _FILL_PER_STATE * count)
    size = min(chain.most + fill, count * count) + 1

    def eliminate_one(place: Array, now: Any) -> Any:
        start, row, weights, (lower, upper, starts, scales, exits), allowance, is_exact = now
        state = get(order.states, place)

        def add(column: Array, chance: Array, row: _Row) -> _Row:
            old = get(row.chances, column)
            is_new, is_early = (old == 0) & (column != place), column < place
            front, back = row.front + (is_new & is_early), row.back - (is_new & ~is_early)
            # An entry that is not new is written where the next one will be.
            columns = put(row.columns, lax.select(is_early, row.front, row.back - 1), column)
            return _Row(
                front, back, columns, put(row.chances, column, old + lax.max(chance, _TINY))
            )

        def take(at: Array, row: _Row) -> tuple[Array, Array, _Row]:
            column = get(row.columns, at)
            return (
                column,
                get(row.chances, column),
                row._replace(chances=put(row.chances, column, 0)),
            )

        def replace(now: Any) -> Any:
            """Replace the earliest state that is left in the row."""
            at, row, weights, (work, fill, lasts), leaves, is_exact = now
            stop = lax.select(lasts & (start < place), row.front, at + 1)
            columns = loop(at + 1, stop, lambda other, own: _sorted(own, at, other), row.columns)
            column, chance, row = take(at, row._replace(columns=columns))
            last, first = span(upper, column)
            first = lax.select(column < start, last, first)  # other components are solved by then
            work -= (stop - at + last - first) * lasts
            lasts &= (work >= 0) & (fill >= last - first)

            def pass_on(entry: Array, row: _Row) -> _Row:
                return add(get(row.columns, entry), chance * get(weights, entry), row)

            free = row.back - row.front
            row = loop(first, last * lasts, pass_on, row)
            allowance = _Allowance(work, fill - free + row.back - row.front, lasts)
            share = jnp.where(column < start, 1, get(exits, column))
            is_kept = lasts | (first == last)
            leaves += chance * jnp.where(is_kept, share, share + loss * (1 - share))
            return at + 1, row, put(weights, at, chance), allowance, leaves, is_exact & is_kept

        first, last = row.front, row.back
        row = chain.over(state, lambda to, p, row: add(get(order.places, to), p, row), row)
        work, fill, lasts = allowance
        allowance = _Allowance(work + _WORK_PER_STATE, fill, lasts | (start == place))
        now = first, row, weights, allowance, get(chain.leaks, state), is_exact
        _, row, weights, allowance, leaves, is_exact = lax.while_loop(
            lambda now: now[0] < now[1].front, replace, now
        )
        pivot = loop(
            row.back, last, lambda at, sum_: sum_ + get(row.chances, get(row.columns, at)), leaves
        )
        scale = 1 / pivot

        def store(at: Array, now: tuple[_Row, Array]) -> tuple[_Row, Array]:
            _, chance, row = take(at, now[0])
            return row, put(now[1], at, chance * scale)

        row, weights = loop(row.back, last, store, (row, weights))
        row = row._replace(chances=put(row.chances, place, 0))
        by_place = (
            *put((lower, upper), place + 1, (row.front, row.back)),
            *put((starts, scales, exits), place, (start, scale, leaves * scale)),
        )
        start = lax.select(get(order.roots, state) == state, place + 1, start)
        return start, row, weights, by_place, allowance, is_exact

    zero, reals = np.int32(0), jnp.zeros(count)
    row = _Row(zero, np.int32(size), jnp.zeros(size, jnp.int32), reals)  # type: ignore[arg-type]
    ranges = jnp.zeros(count + 1, jnp.int32), jnp.full(count + 1, size, jnp.int32)
    by_place = *ranges, jnp.zeros(count, jnp.int32), reals, reals
    allowance = _Allowance(work.astype(jnp.int32), jnp.int32(fill), jnp.bool_(True))
    now = zero, row, jnp.zeros(size), by_place, allowance, np.True_
    _, row, weights, (lower, upper, starts, scales, _), _, is_exact = loop(
        0, count, eliminate_one, now
    )
    return Factors(order, starts, lower, upper, row.columns, weights, scales, is_exact)


def _sorted(columns: Array, one: Array, other: Array) -> Array:
    """Swap two entries if the first is the larger."""
    pair = get(columns, one), get(columns, other)
    return put(put(columns, one, lax.min(*pair)), other, lax.max(*pair))
