"""Markov chains as sparse lists, and the system `(I - P) x = right` for their expected returns.

The states are ordered by their strongly connected components, and eliminated in that order. Where
that would take too long, the partial result preconditions an iterative solver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._support.indexing import gather, get, put

T = TypeVar("T")

_TINY = 2.0**-800  # smaller numbers are rounded up to this, so that nothing possible becomes 0
SMALLEST = 2.0**-700  # a smaller number could be made of those
_WORK_PER_STATE = 24  # entries that may be visited, on average
_FILL_PER_STATE, _FILL = 4, 2**16  # entries that may be added
_DIVERGED = 2.0**40  # a residual that has grown by this factor leaves too few correct digits
_FACTORING = 12  # what an elimination and its round cost, in steps of `solve`


def loop(first: Any, stop: Any, body: Callable[[Any, Any], T], carry: Any) -> T:
    """`lax.fori_loop` over 32-bit indices."""
    return lax.while_loop(
        lambda now: lax.lt(now[0], np.int32(stop) if isinstance(stop, int) else stop),
        lambda now: (lax.add(now[0], np.int32(1)), body(*now)),
        (np.int32(first) if isinstance(first, int) else first, carry),
    )[1]


def span(firsts: Array, index: Array) -> tuple[Array, Array]:
    """The range of one list, in a table that holds where each list begins."""
    return get(firsts, index), get(firsts, lax.add(index, np.int32(1)))


class Chain(NamedTuple):
    """A Markov chain of `S` states. Each has a range of the outcomes."""

    firsts: Array  # [S]
    stops: Array  # [S], just past its last outcome
    targets: Array  # [O]
    chances: Array  # [O]
    leaks: Array  # [S], the chance that the discount ends play
    most: int  # outcomes in all ranges together

    def over(self, state: Array, body: Callable[[Array, Array, Any], T], carry: Any) -> T:
        """Fold `body(target, chance, carry)` over a state's outcomes."""
        return loop(
            get(self.firsts, state),
            get(self.stops, state),
            lambda at, carry: body(get(self.targets, at), get(self.chances, at), carry),
            carry,
        )

    def ending_at(self, ends: Array) -> "Chain":
        """Let play end at the states for which `ends` is true."""
        stops = jnp.where(ends, self.firsts, self.stops)
        return self._replace(stops=stops, leaks=jnp.where(ends, 1, self.leaks))


# Ordering the states


class Order(NamedTuple):
    """An order of the states. Within a component, those farthest from its root come first."""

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


# Eliminating them


class Effort(NamedTuple):
    """How hard the linear solver tries, and for how much longer."""

    level: Array  # [], the number of failures
    work: Array  # [], for an elimination
    left: Array  # [], steps

    @classmethod
    def of(cls, outcomes: int, is_slow: bool) -> "Effort":
        """Allow about a minute of a CPU's time. Where play may end slowly, eliminate more."""
        steps = min(max(10**10 // outcomes, 8_000), 200_000)
        return cls(jnp.int32(0), jnp.int32(2**18 if is_slow else 2**8), jnp.int32(steps))

    def after(self, steps: Any, failed: Any = False) -> "Effort":
        work = jnp.where(failed, 32 * jnp.minimum(self.work, 2**24), self.work)
        return Effort(self.level + failed, work, self.left - steps)


class Factors(NamedTuple):
    """The LU factors of `I - P` by place. L fills the lists from the front, and U from the end."""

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


def factorise(chain: Chain, order: Order, effort: Effort) -> tuple[Factors, Effort]:
    """Eliminate as much as the effort allows.

    A full loss suits chains that drift or mix fast, and a small one those that diffuse, as on a
    grid. So each failure changes from one to the other.
    """
    loss = jnp.where(effort.level % 2 == 0, 1, 1 / (4 + len(order.states)))
    return _eliminate(chain, order, effort.work, loss), effort.after(_FACTORING)


class _Row(NamedTuple):
    """The row that is being eliminated."""

    front: Array  # [], the first free entry
    back: Array  # [], just past the last free one
    columns: Array  # [F]
    chances: Array  # [S], by place; 0 for those without an entry


class _Allowance(NamedTuple):
    work: Array  # []
    fill: Array  # []
    lasts: Array  # [], false once either has run out in this component


def _eliminate(chain: Chain, order: Order, work: Array, loss: Array) -> Factors:
    """Eliminate the states in order, without subtraction (Grassmann, Taksar and Heyman).

    A state's *row* says where play goes from it, once the earlier states of its component are
    replaced by their own rows. The pivot is the sum of the chances of moving on, and not 1 less the
    chance of coming back, so it keeps its digits however slowly play ends.

    Where that would add too many entries, play is taken to come back from an earlier state unless
    it leaves the component. The factors are then only approximate (a modified incomplete LU).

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
            chances = put(row.chances, column, old + lax.max(chance, _TINY))
            return _Row(front, back, columns, chances)

        def take(at: Array, row: _Row) -> tuple[Array, Array, _Row]:
            column = get(row.columns, at)
            chance = get(row.chances, column)
            return column, chance, row._replace(chances=put(row.chances, column, 0))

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
    _, row, weights, by_place, _, is_exact = loop(0, count, eliminate_one, now)
    lower, upper, starts, scales, _ = by_place
    return Factors(order, starts, lower, upper, row.columns, weights, scales, is_exact)


def _sorted(columns: Array, one: Array, other: Array) -> Array:
    """Swap two entries if the first is the larger."""
    pair = get(columns, one), get(columns, other)
    return put(put(columns, one, lax.min(*pair)), other, lax.max(*pair))


# Solving


class _Iterate(NamedTuple):
    steps: Array  # []
    solution: Array  # [S]
    residual: Array  # [S]
    error: Array  # [], the residual's squared norm
    direction: Array  # [S]
    moved: Array  # [S], its image
    sigma: Array  # [], the product of that and the shadow


def solve(
    chain: Chain,
    factors: Factors,
    right: Array,  # [S]
    share: Array,  # []
    effort: Effort,
    transposed: bool = False,
) -> tuple[Array, Effort]:
    """Solve the system. Exact factors do it at once, and others precondition BiCGSTAB.

    That goes on until a `share` of the residual is left. If it is slow, the effort's level rises.
    """
    count, largest = len(right), abs(right).max()
    unit = jnp.where(factors.is_exact | (largest == 0), 1, largest)  # or squares could underflow
    right /= unit
    first = jnp.where(factors.is_exact, largest, jnp.sum(right * right))
    aim = share * share * first
    longer = (32 + int(count**0.5)) << jnp.minimum(effort.level, 9)
    patience = jnp.minimum(jnp.where(effort.level == 0, 48, longer), effort.left)
    # BiCGSTAB needs a vector that is not orthogonal to the residual. The usual one, the first
    # residual, soon is where residuals are sparse.
    places = lax.iota(jnp.uint32, count)
    shadow = ((places * places + places) * np.uint32(0x9E3779B1) >> 8).astype(jnp.float64)

    def step(last: _Iterate) -> _Iterate:
        """Do either half of an iteration, so that the factors are compiled once."""
        is_first = last.steps % 2 == 0
        change = factors.solve(jnp.where(is_first, last.direction, last.residual), transposed)
        done = last._replace(steps=last.steps + 1, solution=change, error=jnp.float64(0))
        return lax.cond(factors.is_exact, lambda: done, lambda: along(last, change, is_first))

    def along(last: _Iterate, change: Array, is_first: Array) -> _Iterate:
        image = times(chain, change, transposed)
        test, sigma = jnp.where(is_first, shadow, image), jnp.sum(shadow * image)
        length = _ratio(jnp.sum(test * last.residual), jnp.sum(test * image))
        residual = last.residual - length * image
        turned = residual - _ratio(sigma, last.sigma) * (last.direction - length * last.moved)
        return _Iterate(
            last.steps + 1,
            last.solution + length * change,
            residual,
            jnp.sum(residual * residual),
            jnp.where(is_first, last.direction, turned),
            image,
            sigma,
        )

    def goes_on(last: _Iterate) -> Array:
        return (last.error > aim) & (last.error / _DIVERGED**2 < first) & (last.steps < patience)

    zeros = jnp.zeros(count)
    start = _Iterate(jnp.int32(0), zeros, right, first, right, zeros, first)
    found = lax.while_loop(goes_on, step, start)
    effort = effort.after(found.steps + 1, ~(found.error <= jnp.maximum(aim, 2.0**-24 * first)))
    return jnp.where(found.error < first, found.solution * unit, 0), effort


def solve_checked(chain: Chain, order: Order, right: Array, transposed: bool) -> Array:
    """Solve the system exactly, to 12 digits of `right`, or to rounding. NaN if that fails."""

    def size(vector: Array) -> Array:
        return abs(vector).sum() if transposed else abs(vector).max()

    def refine(now: tuple[Array, Array, Array, Array, Effort]) -> Any:
        solution, residual, _, _, effort = now
        factors, effort = factorise(chain, order, effort)
        change, effort = solve(chain, factors, residual, jnp.float64(2**-42), effort, transposed)
        solution += change
        residual = right - times(chain, solution, transposed)
        error = jnp.where(factors.is_exact, 0, size(residual) + 2.0**-53 * size(solution))
        is_done = error <= jnp.maximum(2.0**-40 * size(right), 2.0**-49 * size(solution))
        error = jnp.where(factors.is_too_slow, jnp.nan, error)
        return solution, residual, error, ~is_done & ~jnp.isnan(error) & (effort.left > 0), effort

    effort = Effort.of(chain.most, is_slow=True)
    start = jnp.zeros_like(right), right, jnp.float64(0), jnp.bool_(True), effort
    solution, _, error, _, _ = lax.while_loop(lambda now: now[3], refine, start)
    return jnp.where(error <= 2.0**-17 * size(right), solution, jnp.nan)


def times(chain: Chain, x: Array, transposed: bool) -> Array:
    """Multiply by `I - P`, or by its transpose."""

    def gathered(state: Array, image: Array) -> Array:
        own = get(x, state)  # differences from it keep their digits where play ends slowly
        leaked = get(image, state)
        total = chain.over(state, lambda to, p, sum_: sum_ + p * (own - get(x, to)), leaked)
        return put(image, state, total)

    def scattered(state: Array, image: Array) -> Array:
        def move(target: Array, chance: Array, image: Array) -> Array:
            flow = chance * get(x, state)
            image = put(image, state, get(image, state) + flow)
            return put(image, target, get(image, target) - flow)

        return chain.over(state, move, image)

    return loop(0, len(x), scattered if transposed else gathered, chain.leaks * x)


def _ratio(above: Array, below: Array) -> Array:
    return jnp.where(below == 0, 0, above / below)
