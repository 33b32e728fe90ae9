"""Zero-sum matrix games, solved exactly.

A start is tried in closed form first. Otherwise the simplex method pivots on a tableau, and its
answer is judged by what a best response would gain. If rounding has spoiled it, another attempt
follows. The general-sum solvers use the same tableau, verdicts and attempts.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from sejax._compile.kernel import CPU_ONLY, EVERYWHERE, kernel
from sejax._support import indexing
from sejax.nash._derivatives import with_all_gradients, with_value_gradient
from sejax.nash._inputs import Input, as_game, as_played, as_step_limit

T = TypeVar("T")

Weights = tuple[Array, Array]  # [M] and [N], in proportion to the players' strategies
Played = tuple[Array, Array]  # [M] and [N], true where a weight is above zero

_THREAD_PAYOFFS = 1024  # a GPU solves a larger game sooner with all its threads than with one


class ZeroSumSolution(NamedTuple):
    """The solution of a zero-sum matrix game with M rows and N columns.

    Attributes:
        row: `[M]`, the maximiser's strategy.
        column: `[N]`, the minimiser's strategy.
        value: the row player's expected payoff.
        gap: the sum of what each player would gain by a best response.
        converged: whether the gap is within the solver's tolerance.

    Examples:
        >>> bool(sejax.nash.zero_sum([[1.0, 0.0], [0.0, 1.0]]).converged)
        True
    """

    row: Array  # [M] the maximiser's strategy
    column: Array  # [N] the minimiser's strategy
    value: Array  # [] to the row player
    gap: Array  # [] the sum of what each player would gain by a best response
    converged: Array  # [] whether the gap is within tolerance


def zero_sum(
    payoffs: Input,
    row_mask: Input | None = None,
    column_mask: Input | None = None,
    *,
    start: tuple[Input, Input] | None = None,
    max_steps: ArrayLike | None = None,
) -> ZeroSumSolution:
    """Compute the minimax strategies and the value of a zero-sum game, by the simplex method.

    Args:
        payoffs: [M, N], which the row player maximises and the column player minimises.
        row_mask: [M], true where a row is legal. The payoffs of other rows are ignored.
        column_mask: [N], likewise for columns.
        start: The strategies of a similar game, [M] and [N]. If an equilibrium plays the same
            actions, it is found faster. Zeros stand for no start.
        max_steps: The most pivots on one path; by default 50 (M + N).

    Returns:
        A solution whose `value`, `row` and `column` are differentiable in `payoffs`.
        `converged` means that `gap` is at most 1e-6 of the payoffs in play, or 1e-9 in float64.

    Examples:
        >>> solution = sejax.nash.zero_sum([[1.0, 0.0], [0.0, 1.0]])
        >>> solution.row.tolist(), float(solution.value)
        ([0.5, 0.5], 0.5)
    """
    return with_all_gradients(_solve)(*_checked(payoffs, row_mask, column_mask, start, max_steps))


def with_constant_strategies(
    payoffs: Array, masks: tuple[Array, Array], start: Any
) -> ZeroSumSolution:
    """Solve as `zero_sum` does, but hold the strategies constant, as learners' kernels need."""
    return with_value_gradient(_solve)(*_checked(payoffs, *masks, start, None))


def _checked(payoffs: Any, row_mask: Any, column_mask: Any, start: Any, max_steps: Any) -> Any:
    (matrix,), masks = as_game(row_mask, column_mask, payoffs=payoffs)
    limit = as_step_limit(max_steps, 50 * sum(matrix.shape))
    return matrix, *masks, as_played(masks, start), limit


def exact_solver(function: Callable[..., T]) -> Callable[..., T]:
    """Let `function` use float64 whether or not x64 is on, and make it one kernel.

    Payoffs one float32 step apart give pivots near 1e-7, which would leave no correct digit in
    float32. With one kernel for a single game, a batch and a caller's loop, all three agree to
    the last bit, and each game takes only the pivots it needs.
    """
    with_float64 = jax.enable_x64(True)(function)

    @jax.jit
    @functools.wraps(function)
    def solver(*arrays: Array) -> T:
        platforms = EVERYWHERE if arrays[0].size <= _THREAD_PAYOFFS else CPU_ONLY
        return kernel(with_float64, platforms)(*lax.stop_gradient(arrays))

    return solver


@exact_solver
def _solve(
    given: Array, row_mask: Array, column_mask: Array, start: Played | None, max_steps: Array
) -> ZeroSumSolution:
    masks = row_mask, column_mask
    if start is None:
        return _by_pivoting(given, *masks, None, max_steps)
    *numbers, is_exact = _on_same_support(given.astype(jnp.float64), masks, start, given.dtype)
    larger_start = start if min(given.shape) > _MOST_PLAYED else None
    return lax.cond(
        is_exact,
        lambda: ZeroSumSolution._make([*(one.astype(given.dtype) for one in numbers), is_exact]),
        lambda: _by_pivoting(given, *masks, larger_start, max_steps),
    )


def _by_pivoting(
    given: Array, row_mask: Array, column_mask: Array, start: Played | None, max_steps: Array
) -> ZeroSumSolution:
    dtype, payoffs = given.dtype, given.astype(jnp.float64)
    legal = row_mask[:, None] & column_mask[None]
    bracket = Bracket.of(payoffs, row_mask, column_mask)
    floor, ceiling, safest, whole = bracket

    def follow(attempt: Attempt) -> Weights:
        unit = bracket.widened(attempt.reach).unit(payoffs)
        return simplex(unit, row_mask, column_mask, attempt, max_steps)

    def refit(played: Played) -> Weights:
        return _equalising(payoffs - floor + bracket.width, *played)  # its value is above 0

    def judge(weights: Weights) -> Verdict:
        row, column = (as_strategy(side, dtype) for side in weights)
        # Differences from a payoff that is often played keep their digits, whatever the others are.
        is_likely = (row > 0.5 / row.size)[:, None] & (column > 0.5 / column.size)[None]
        centre = jnp.min(jnp.where(is_likely, payoffs, jnp.inf))
        centred = jnp.where(legal, payoffs - centre, 0)
        by_row, by_column = centred * column[None], (centred * row[:, None]).T
        regret, row_spread = _best_response(by_row, row_mask)
        loss, column_spread = _best_response(-by_column, column_mask)
        gain = Gain(abs(regret + loss), row_spread + column_spread, abs(centre), whole.span)
        value = jnp.sum(row * by_row.sum(1))
        if dtype != payoffs.dtype:  # rounded probabilities need not add up to one
            value /= jnp.sum(row) * jnp.sum(column)
        return verdict(dtype, (row, column), gain, value=centre + value)

    is_valid = is_playable(legal, payoffs)
    gap = jnp.where(is_valid, bracket.width, jnp.nan)
    first = verdict(dtype, safest, Gain(gap, gap, abs(floor), whole.span), value=floor)
    first = first._replace(is_final=first.is_final | ~is_valid)
    found = best_attempt(follow, judge, first, refit, start)
    value = jnp.where(is_valid, jnp.clip(found.value, floor, ceiling), jnp.nan)
    row, column, value, gap = (one.astype(dtype) for one in (*found.strategies, value, found.gap))
    return ZeroSumSolution(row, column, value, gap, found.converged)


def _best_response(terms: Array, mask: Array) -> tuple[Array, Array]:
    """The largest sum of a legal row of terms, and the sum of those terms' sizes."""
    returns = jnp.where(mask, terms.sum(1), -jnp.inf)
    best = argmin(-returns)
    return indexing.get(returns, best), abs(indexing.get(terms, best)).sum()


# Where the payoffs lie. Rescaling by that makes every solver blind to scale and offset.


class Range(NamedTuple):
    low: Array  # []
    high: Array  # []

    @classmethod
    def of(cls, payoffs: Array, legal: Array) -> "Range":
        return cls(
            jnp.min(jnp.where(legal, payoffs, jnp.inf)),
            jnp.max(jnp.where(legal, payoffs, -jnp.inf)),
        )

    @property
    def span(self) -> Array:
        return self.high - self.low

    def unit(self, payoffs: Array) -> Array:
        """`payoffs` clipped to this range, as shares of it."""
        shares = (payoffs - self.low) * (1 / self.span)
        return jnp.where(shares > 0, jnp.where(shares < 1, shares, 1), 0)


class Bracket(NamedTuple):
    """Bounds on the value from pure strategies. Dominated actions do not affect them."""

    floor: Array  # [] the value is at least this
    ceiling: Array  # [] and at most this
    safest: tuple[Array, Array]  # [M] and [N], the first pure strategies that secure them
    whole: Range

    @classmethod
    def of(cls, payoffs: Array, row_mask: Array, column_mask: Array) -> "Bracket":
        floors = jnp.min(jnp.where(column_mask[None], payoffs, jnp.inf), axis=1)
        ceilings = jnp.max(jnp.where(row_mask[:, None], payoffs, -jnp.inf), axis=0)
        rows, columns = lax.iota(jnp.int32, row_mask.size), lax.iota(jnp.int32, column_mask.size)
        floor = jnp.where(row_mask, floors, -jnp.inf)
        ceiling = jnp.where(column_mask, ceilings, jnp.inf)
        row, column = argmin(-floor), argmin(ceiling)
        safest = (rows == row).astype(payoffs.dtype), (columns == column).astype(payoffs.dtype)
        low = jnp.min(jnp.where(row_mask, floors, jnp.inf))
        high = jnp.max(jnp.where(column_mask, ceilings, -jnp.inf))
        return cls(floor.max(), ceiling.min(), safest, Range(low, high))

    @property
    def width(self) -> Array:
        return self.ceiling - self.floor

    def widened(self, widths: Array) -> Range:
        """Extend the bracket by so many of its widths on each side, but not beyond the payoffs."""
        return Range(
            jnp.maximum(self.whole.low, self.floor - widths * self.width),
            jnp.minimum(self.whole.high, self.ceiling + widths * self.width),
        )


def is_playable(legal: Array, *matrices: Array) -> Array:
    """Whether there are legal payoffs, all of them finite."""
    is_finite = jnp.all(jnp.isfinite(jnp.stack(matrices)) | ~legal[None])
    return is_finite & jnp.any(legal)


def argmin(values: Array) -> Array:
    """Find a vector's first minimum. Unlike `jnp.argmin`, this form can be vectorised."""
    places = lax.iota(jnp.int32, values.size)
    return jnp.where(values > values.min(), values.size - 1, places).min()


# Verdicts compare a gap with the payoffs that are in play. The range of all payoffs is no measure:
# one penalty of -1e30 would make any answer look exact.

_IN_PLAY = 1e-6  # the most of the payoffs in play that a converged gap can be, in any dtype
_RESOLUTION = 4 * np.finfo(np.float64).eps  # payoffs this close, relatively, are tied


class Gain(NamedTuple):
    """What a best response would gain, and what to measure that by."""

    gap: Array  # []
    spread: Array  # [] how much the payoffs in play differ, weighted by their probabilities
    size: Array  # [] their magnitude
    span: Array  # [] the range of all payoffs


class Verdict(NamedTuple):
    strategies: tuple[Array, ...]
    value: Array | None  # []
    gap: Array  # []
    error: Array  # [] in tolerances
    is_final: Array  # [] no other attempt is worth its time
    is_exact: Array  # [] as accurate as the strategies' dtype allows

    @property
    def converged(self) -> Array:
        return self.error <= 1

    def beats(self, other: "Verdict") -> Array:
        is_closer = jnp.where(other.converged, self.error <= other.error, self.gap <= other.gap)
        return ~other.is_final & (self.is_final | is_closer | (self.converged & ~other.converged))


def verdict(
    dtype: DTypeLike, strategies: tuple[Array, ...], gain: Gain, value: Array | None = None
) -> Verdict:
    """Judge an answer by what a best response would gain against it, for one player or both."""
    tolerance = 1e-9 if dtype == jnp.float64 else 1e-6
    gap, spread, size, span = gain
    in_play = jnp.maximum(jnp.maximum(spread, size), 1)
    error = jnp.where(gap == 0, 0, gap / jnp.minimum(tolerance * span, _IN_PLAY * in_play))
    share = jnp.where(gap <= _RESOLUTION * size, 0, gap / spread)
    if gap.ndim:
        gap, error, share = (pair[0] + pair[1] for pair in (gap, error, share))
    is_final = (share <= tolerance) & (error <= 1)
    is_exact = is_final & (share <= _rounding_of(dtype))
    return Verdict(strategies, value, gap, error, is_final, is_exact)


def _rounding_of(dtype: DTypeLike) -> float:
    """The largest gap that rounding alone can cause, as a share of the payoffs' spread."""
    return 1e-13 if dtype == jnp.float64 else 2.5e-7


def as_strategy(weights: Array, dtype: DTypeLike) -> Array:
    """Probabilities in proportion to `weights`, rounded as the caller will receive them."""
    return _rounded_to(dtype, weights / jnp.sum(weights))


def _rounded_to(dtype: DTypeLike, values: Array) -> Array:
    """`values` with the precision of `dtype`. XLA may drop a cast there and back."""
    if values.dtype == dtype:
        return values
    precision = jnp.finfo(dtype)
    return lax.reduce_precision(values, precision.nexp, precision.nmant)


# Attempts. Rounding can spoil a path that meets a nearly singular basis, or payoffs of very
# different sizes. That happens to about one game in a thousand among those full of near ties, and a
# slightly different path, or one through clipped payoffs, almost always avoids it.

_ATTEMPTS = 25
_REFINEMENTS = 6  # the most attempts spent on an answer that already counts as converged

# Each attempt's nudge, leniency, reach and whether it settles: see `Attempt`.
_FIRST = [(1e-10, 0, np.inf, 0), (1e-10, 0, 1e3, 0), (1e-12, 0, 1e6, 0)]
_LATER = [(3e-11, 0, np.inf, 1), (3e-11, 1e-10, np.inf, 1), (3e-12, 3e-10, np.inf, 1)]
_LATER += [(1e-13, 0, 1e9, 0), (1e-13, 0, np.inf, 0), (1e-12, 1e-11, 1e4, 0)]
_SETTINGS = np.vstack([_FIRST, np.resize(_LATER, (_ATTEMPTS - len(_FIRST), 4))])


class Attempt(NamedTuple):
    number: Array  # [] from 0
    nudge: Array  # [] how far the constraints are moved to break ties
    leniency: Array  # [] how far a constraint may be broken to avoid a tiny pivot
    reach: Array  # [] payoffs are clipped at this many times the differences that matter
    settles: Array  # [] for the answer to the moved constraints, if not zero

    @classmethod
    def numbered(cls, number: Array) -> "Attempt":
        return cls(number, *indexing.get(_SETTINGS, number))

    def irregular(self, size: int) -> Array:
        """[size] numbers in (1, 3) that differ between attempts, and that no fractions cancel."""
        integers = np.arange(1, size * _ATTEMPTS + 1).reshape(size, _ATTEMPTS).T
        return indexing.get(2 + np.sin(integers**2.0), self.number)


def best_attempt(
    follow: Callable[[Attempt], Weights],
    judge: Callable[[Weights], Verdict],
    first: Verdict,
    refit: Callable[[Played], Weights] | None = None,
    start: Played | None = None,
) -> Verdict:
    """Make attempts until one is accurate, and give the best.

    Args:
        follow: pivots along one attempt's path.
        judge: says how good an answer is.
        first: the answer to beat.
        refit: solves for the equilibrium that plays given actions. It follows each inexact path.
        start: actions to refit before the first path.
    """

    def played_in(found: Verdict) -> Any:
        return tuple(strategy > 0 for strategy in found.strategies)

    def can_refit(played: Played) -> Array:
        if refit is None:
            return jnp.bool(False)
        rows, columns = (jnp.sum(side, dtype=jnp.int32) for side in played)
        return (rows == columns) & (rows > 1)

    # Paths and refits take turns in one loop, so that `judge` is compiled once.
    def try_next(state: tuple[Array, Verdict, Played, Array]) -> Any:
        number, best, guess, refits = state

        def path() -> Weights:
            return follow(Attempt.numbered(number))

        found = judge(path() if refit is None else lax.cond(refits, lambda: refit(guess), path))
        played, improves = played_in(found), found.beats(best)
        is_same = jnp.all(jnp.concatenate(played) == jnp.concatenate(guess))
        fits = is_same & (found.is_exact | (improves & (number > 0)))
        best = indexing.select(jnp.where(refits, fits, improves), found, best)
        refits_next = ~refits & can_refit(played) & ~found.is_exact
        return number + (~refits).astype(jnp.int32), best, played, refits_next

    def goes_on(state: tuple[Array, Verdict, Played, Array]) -> Array:
        number, best, _, refits = state
        most = jnp.where(best.converged, _REFINEMENTS, _ATTEMPTS)
        return refits | (~best.is_final & (number < most))

    if start is None:
        guess, refits = played_in(first), jnp.bool(False)
    else:
        guess, refits = start, can_refit(start) & ~first.is_final
    return lax.while_loop(goes_on, try_next, (jnp.int32(0), first, guess, refits))[1]


# Pivoting

_ANSWER, _NUDGED = -2, -1  # the columns of the two right-hand sides
_NOISE = 1e-14  # entries no larger than this are rounding errors around zero
_FLAT = 1e-12  # an edge that improves the objective more slowly than this is not worth a pivot


class Tableau(NamedTuple):
    """A vertex of the polytope `{x >= 0 : matrix @ x <= 1}`.

    For an [M, N] matrix, variables 0 to N - 1 are `x`, and the next M are the constraints' slacks.

    Ties put more than N faces through one vertex, where pivoting can stall or cycle. So the ratio
    test runs on a second right-hand side, nudged by irregular amounts. That polytope has no such
    vertex: every pivot makes progress, and no basis comes twice.
    """

    cells: Array  # [M, N + 2], with one more row if there is an objective
    basic: Array  # [M] the variable that each row solves for
    nonbasic: Array  # [N] the variable in each column; all of these are zero


def simplex(
    unit: Array,  # [M, N] payoffs to the row player, in [0, 1]
    row_mask: Array,  # [M]
    column_mask: Array,  # [N]
    attempt: Attempt,
    max_steps: Array,  # []
) -> Weights:
    """Find weights in proportion to each player's minimax strategy, by the simplex method.

    With positive payoffs, the largest `sum(x)` subject to `payoffs @ x <= 1` is one over the
    value. That `x` is the column player's weights, and its dual is the row player's.
    """

    def reduced_costs(tableau: Tableau) -> Array:  # [N]
        return tableau.cells[-1, :_ANSWER]

    def is_open(state: tuple[Tableau, Array]) -> Array:
        tableau, steps = state
        return jnp.any(reduced_costs(tableau) < -_FLAT) & (steps < max_steps)

    def advance(state: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        tableau, steps = state
        # The first attempt takes the steepest column. Later ones are biased, to find other paths.
        bias = jnp.where(attempt.number == 0, 1, attempt.irregular(column_mask.size) ** 4)
        return pivot(tableau, argmin(reduced_costs(tableau) * bias), attempt)[0], steps + 1

    payoffs = jnp.where(row_mask[:, None] & column_mask[None], 1 + unit, 0)
    origin = at_origin(payoffs, attempt, costs=jnp.where(column_mask, -1.0, 0.0))
    tableau, _ = lax.while_loop(is_open, advance, (origin, jnp.int32(0)))
    slacks = tableau.nonbasic - column_mask.size
    prices = _by_variable(row_mask.size, slacks, reduced_costs(tableau))
    return prices * row_mask, vertex(tableau) * column_mask


def at_origin(matrix: Array, attempt: Attempt, costs: Array | None = None) -> Tableau:
    """The tableau at `x = 0`, with the objective `costs @ x` in a last row if one is given."""
    rows, columns = matrix.shape
    nudged = 1 + attempt.nudge * attempt.irregular(rows)
    # The true right-hand side gives answers free of the nudge. But at a nearly singular basis only
    # the nudged one is feasible, so some retries settle for that.
    cells = jnp.column_stack([matrix, jnp.where(attempt.settles == 0, 1, nudged), nudged])
    if costs is not None:
        cells = jnp.vstack([cells, jnp.pad(costs, (0, 2))])
    return Tableau(cells, columns + lax.iota(jnp.int32, rows), lax.iota(jnp.int32, columns))


def pivot(tableau: Tableau, entering: Array, attempt: Attempt) -> tuple[Tableau, Array]:
    """Raise the variable in column `entering` until another falls to zero, and return that one."""
    cells, basic, nonbasic = tableau
    rates, room = _column(cells, entering)[: basic.size], cells[: basic.size, _NUDGED]
    ratios = jnp.where(rates > _NOISE, (room + attempt.leniency) / rates, jnp.inf)
    leaving = argmin(ratios)
    entered, left = indexing.get(nonbasic, entering), indexing.get(basic, leaving)
    return Tableau(
        _exchange(cells, leaving, entering),
        jnp.where(lax.iota(jnp.int32, basic.size) == leaving, entered, basic),
        jnp.where(lax.iota(jnp.int32, nonbasic.size) == entering, left, nonbasic),
    ), left


def _exchange(cells: Array, leaving: Array, entering: Array) -> Array:
    """Solve row `leaving` for the variable in column `entering`, and eliminate it from the rest."""
    height, width = cells.shape
    in_row = lax.iota(jnp.int32, height) == leaving
    in_column = lax.iota(jnp.int32, width) == entering
    column = _column(cells, entering)
    scale = 1 / indexing.get(column, leaving)
    row = jnp.where(in_column, 1, indexing.get(cells, leaving)) * scale
    kept = jnp.where(in_row[:, None] | in_column[None], 0, cells)
    return kept - jnp.where(in_row, -1, column)[:, None] * row[None]


def _column(cells: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(cells, index, 1, False, allow_negative_indices=False)


def vertex(tableau: Tableau) -> Array:
    """[N] the current `x`."""
    cells, basic, nonbasic = tableau
    return _by_variable(nonbasic.size, basic, cells[: basic.size, _ANSWER])


def _by_variable(count: int, variables: Array, values: Array) -> Array:
    """The values of the variables from 0 to `count`: zero if absent, negative or mere noise."""
    values = jnp.where(values > _NOISE, values, 0)
    return jnp.zeros(count).at[variables].set(values, mode="drop", wrap_negative_indices=False)


# The equilibrium that plays given actions: a warm start, and a cure for rounding errors.

_MOST_PLAYED = 4  # by either player, for the closed form
_LEAST_WEIGHT = 2.0**-10  # a payoff that is met more rarely may dwarf those in play


def _equalising(matrix: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Find weights on the given rows and columns that pay each opposing action exactly 1.

    By Gauss-Jordan elimination on the largest entry left, which is stable whatever their sizes.
    """
    height, width = matrix.shape
    cells = jnp.where(rows[:, None] & columns[None], matrix, 0)
    cells = jnp.vstack([jnp.column_stack([cells, np.ones(height)]), np.r_[-np.ones(width), 0]])

    def eliminate(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cells, own_column, own_row = state
        is_left = (own_column < 0)[:, None] & (own_row < 0)[None]
        row, column = _largest_entry(jnp.where(is_left, jnp.abs(cells[:height, :width]), 0))
        return (
            _exchange(cells, row, column),
            jnp.where(lax.iota(jnp.int32, height) == row, column, own_column),
            jnp.where(lax.iota(jnp.int32, width) == column, row, own_row),
        )

    start = cells, np.full(height, -1, np.int32), np.full(width, -1, np.int32)
    count = jnp.sum(rows, dtype=jnp.int32)
    cells, own_column, own_row = lax.fori_loop(np.int32(0), count, eliminate, start)
    by_row = cells[height].at[own_column].get(mode="clip", wrap_negative_indices=False)
    by_column = cells[:, width].at[own_row].get(mode="clip", wrap_negative_indices=False)
    row_weights = jnp.where(rows & (by_row > 0), by_row, 0)
    return row_weights, jnp.where(columns & (by_column > 0), by_column, 0)


def _largest_entry(sizes: Array) -> tuple[Array, Array]:
    """Find the row and column of the largest entry, with a single reduction."""
    bits = max(sizes.shape).bit_length()
    rows, columns = np.indices(sizes.shape, np.int64)
    leading = lax.bitcast_convert_type(sizes, jnp.int64) & -(4**bits)
    found = lax.reduce_max(leading | (rows << bits | columns), (0, 1)).astype(jnp.int32)
    return (found >> bits) & (2**bits - 1), found & (2**bits - 1)


class Candidate(NamedTuple):
    row: Array  # [M]
    column: Array  # [N]
    value: Array  # []
    gap: Array  # []
    is_exact: Array  # [] if not, the rest means nothing


def _on_same_support(
    payoffs: Array, masks: tuple[Array, Array], played: Played, dtype: DTypeLike
) -> Candidate:
    """Try to find an equilibrium that plays exactly the `played` actions, in closed form.

    A learner's matrix changes a little at a time, and nearly always keeps its support. Differences
    from the first played row and column leave three unknowns for each player, so Cramer's rule
    needs no loop and no branch.
    """
    payoffs = jnp.where(masks[0][:, None] & masks[1][None], payoffs, 0)
    (rows, row_count), (columns, column_count) = map(_first_played, played)
    among = indexing.gather(payoffs.ravel(), rows[:, None] * payoffs.shape[1] + columns[None])
    centre, by_row = among[0, 0], among[1:] - among[:1]
    # A move that neither player has gets a 1 on the diagonal, and so no weight.
    is_missing = lax.iota(jnp.int32, _MOST_PLAYED)[1:] >= jnp.maximum(row_count, column_count)
    system = by_row[:, 1:] - by_row[:, :1] + np.eye(3) * is_missing[None].astype(payoffs.dtype)
    cycle = jnp.tile(system, (2, 2))
    cofactors = cycle[1:4, 1:4] * cycle[2:5, 2:5] - cycle[1:4, 2:5] * cycle[2:5, 1:4]
    scale = -1 / jnp.sum(cofactors[0] * system[0])
    by_column = among[:1, 1:] - centre
    row = _strategy(played[0], rows, jnp.sum(cofactors * by_column, 1) * scale, dtype)
    column = _strategy(played[1], columns, jnp.sum(cofactors * by_row[:, :1], 0) * scale, dtype)

    centred = payoffs - centre
    terms = centred * column[None]
    returns, sizes = terms.sum(1), abs(terms).sum(1)
    most = jnp.max(jnp.where(masks[0], returns, -jnp.inf))
    gap = abs(most - jnp.min(jnp.where(masks[1], jnp.sum(centred * row[:, None], 0), jnp.inf)))
    spread, value = jnp.sum(row * sizes), jnp.sum(row * returns)  # NaN unless all is finite
    if dtype != payoffs.dtype:  # rounded probabilities need not add up to one
        value /= jnp.sum(row) * jnp.sum(column)
    is_exact = (gap <= _rounding_of(dtype) * spread) & (spread < jnp.inf)
    for strategy, is_played in zip((row, column), played, strict=True):
        is_exact &= jnp.all((strategy >= _LEAST_WEIGHT) | ~is_played)
    is_exact &= jnp.minimum(row_count, column_count) > 0
    return Candidate(row, column, centre + value, gap, is_exact)


@with_value_gradient
@exact_solver
def each_on_same_support(payoffs: Array, masks: tuple[Array, Array], played: Played) -> Candidate:
    """Apply `_on_same_support` to a few `[K, M, N]` games at once, which a CPU can overlap."""
    found = jax.vmap(lambda *game: _on_same_support(game[0], masks, game[1], payoffs.dtype))(
        payoffs.astype(jnp.float64), played
    )
    return Candidate._make([*(one.astype(payoffs.dtype) for one in found[:-1]), found.is_exact])


def _first_played(played: Array) -> tuple[Array, Array]:
    """`[4]`: the first played actions, with the very first in place of any that are missing."""
    counts = jnp.cumsum(played, dtype=jnp.int32)
    ranks = lax.iota(jnp.int32, _MOST_PLAYED)
    actions = jnp.sum(counts[None] <= ranks[:, None], axis=1, dtype=jnp.int32)
    return jnp.where(actions < played.size, actions, actions[0]), counts[-1]


def _strategy(played: Array, actions: Array, weights: Array, dtype: DTypeLike) -> Array:
    """Give the last three of these `[4]` actions their weights, and the first what is left."""
    weights = _rounded_to(dtype, jnp.concatenate([1 - weights.sum(keepdims=True), weights]))
    return jnp.zeros(played.size).at[actions].add(weights, wrap_negative_indices=False)
