"""Zero-sum games too large to pivot, by optimistic gradient play with restarts."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sejax._compile import sharding
from sejax._support import checks, indexing
from sejax.nash._derivatives import with_value_gradient
from sejax.nash._dominance import not_penalised, until_settled
from sejax.nash._inputs import Input, as_game, as_step_limit
from sejax.nash._zero_sum import Bracket, Range, ZeroSumSolution, argmin, is_playable

_STEPS_PER_CHECK = 32
_POWER_ITERATIONS = 32


class _Profile(NamedTuple):
    row: Array  # [M]
    column: Array  # [N]


class _Progress(NamedTuple):
    current: _Profile
    average: _Profile  # of the iterates since the last restart
    steps: Array  # []
    restart_step: Array  # []
    restart_gap: Array  # []
    best: _Profile
    best_gap: Array  # []


def approximate_zero_sum(
    payoffs: Input,
    row_mask: Input | None = None,
    column_mask: Input | None = None,
    *,
    tolerance: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
) -> ZeroSumSolution:
    """Solve a large zero-sum game approximately, by steps that cost two matrix-vector products.

    Args:
        payoffs: [M, N], which the row player maximises and the column player minimises.
        row_mask: [M], true where a row is legal. The payoffs of other rows are ignored.
        column_mask: [N], likewise for columns.
        tolerance: The gap at which to stop, as a share of the payoff range; by default 1e-5, or
            5e-10 in float64.
        max_steps: The most gradient steps; by default a million.

    Returns:
        The strategies with the smallest gap seen. Their `value` is within `gap` of the game's.

    Examples:
        >>> round(float(sejax.nash.approximate_zero_sum(np.eye(4), tolerance=1e-3).value), 2)
        0.25
    """
    (matrix,), masks = as_game(row_mask, column_mask, payoffs=payoffs)
    if tolerance is None:
        tolerance = 5e-10 if matrix.dtype == jnp.float64 else 1e-5
    if (share := checks.real(tolerance)) is not None and share >= 0:
        tolerance = np.asarray(share, matrix.dtype)
    elif not isinstance(tolerance, jax.core.Tracer) or tolerance.ndim != 0:
        raise ValueError(f"tolerance must be one number, 0 or more, not {tolerance!r}.")
    return _solve(matrix, *masks, tolerance, as_step_limit(max_steps, 10**6))


@with_value_gradient
@jax.jit
@sharding.on_each_device
def _solve(
    payoffs: Array, row_mask: Array, column_mask: Array, tolerance: Array, max_steps: Array
) -> ZeroSumSolution:
    with jax.enable_x64(payoffs.dtype == jnp.float64 or jax.enable_x64.value):
        masks = _Profile(row_mask, column_mask)
        return _solve_legal(payoffs, masks, tolerance.astype(payoffs.dtype), max_steps)


def _solve_legal(
    payoffs: Array, masks: _Profile, tolerance: Array, max_steps: Array
) -> ZeroSumSolution:
    is_valid = is_playable(masks.row[:, None] & masks.column[None], payoffs)
    bracket = Bracket.of(payoffs, *masks)
    masks = _contenders(payoffs, masks, bracket)
    legal = masks.row[:, None] & masks.column[None]
    span = Range.of(payoffs, legal).span
    scale = jnp.minimum(span, _scale_of(bracket.width, bracket.floor))
    goal = jnp.where(scale < span, tolerance * (scale / span), tolerance)
    # Counted from the floor, the payoffs that matter keep their digits beside huge ones.
    unit = jnp.where(legal & is_valid & (span > 0), (payoffs - bracket.floor) * (1 / span), 0)
    (row, column), share = _descend(unit, masks, goal, max_steps)

    centre = payoffs[argmin(-row), argmin(-column)]
    centred = jnp.where(legal, payoffs - centre, 0)
    gap = jnp.where(is_valid, _gap(centred, masks, _Profile(row, column)), jnp.nan)
    value = jnp.where(is_valid, centre + _dot(row, _dot(centred, column)), jnp.nan)
    spread = _dot(row, _dot(jnp.abs(centred), column))
    # The steps may have lost payoffs to rounding. This check has not, and allows for its own.
    is_confirmed = gap <= 2 * tolerance * jnp.minimum(scale, _scale_of(spread + gap, centre))
    return ZeroSumSolution(row, column, value, gap, (share <= goal) & is_confirmed)


def _contenders(payoffs: Array, masks: _Profile, bracket: Bracket) -> _Profile:
    """Mask out dominated actions with extreme payoffs, or all but a saddle point."""
    has_saddle = bracket.width == 0
    is_far = jnp.abs(payoffs - bracket.floor) > 10 * bracket.width
    is_huge = masks.row[:, None] & masks.column[None] & is_far & ~has_saddle

    def remove(masks: _Profile) -> _Profile:
        return _Profile(
            not_penalised(payoffs, is_huge, masks.row, masks.column),
            not_penalised(-payoffs.T, is_huge.T, masks.column, masks.row),
        )

    saddle = _Profile(*(strategy > 0 for strategy in bracket.safest))
    return indexing.select(has_saddle, saddle, until_settled(remove, masks, is_huge))


def _scale_of(difference: Array, payoff: Array) -> Array:
    """Limit the payoff range that the tolerance refers to, so a penalty cannot inflate it."""
    return jnp.maximum(1e3 * difference, jnp.maximum(jnp.abs(payoff), 1))


def _gap(payoffs: Array, masks: _Profile, profile: _Profile) -> Array:
    most = jnp.max(jnp.where(masks.row, _dot(payoffs, profile.column), -jnp.inf))
    least = jnp.min(jnp.where(masks.column, _dot(profile.row, payoffs), jnp.inf))
    return jnp.maximum(most - least, 0)


def _descend(
    unit: Array, masks: _Profile, tolerance: Array, max_steps: Array
) -> tuple[_Profile, Array]:
    """The strategies with the smallest gap, and that gap, for payoffs whose range is 1."""
    rate = 0.9 / _coupling(unit, masks)
    gap_of = functools.partial(_gap, unit, masks)

    def is_open(progress: _Progress) -> Array:
        return (progress.best_gap > tolerance) & (progress.steps < max_steps)

    def advance(progress: _Progress) -> _Progress:
        count = jnp.minimum(_STEPS_PER_CHECK, max_steps - progress.steps)
        steps = progress.steps + count
        averaged = steps - progress.restart_step
        current, recent = _play(unit, masks, rate, progress.current, count)
        weight = count.astype(unit.dtype) / averaged.astype(unit.dtype)
        average = jax.tree.map(
            lambda old, new: _normalised(old + weight * (new - old)), progress.average, recent
        )
        gaps = gap_of(current), gap_of(average)
        candidate, gap = indexing.select(gaps[0] < gaps[1], (current, gaps[0]), (average, gaps[1]))

        # The average alone closes the gap as 1 / steps. Restarting from it makes that geometric.
        should_restart = (gap <= progress.restart_gap / 4) | (averaged >= steps // 3)
        current, restart_step, restart_gap = indexing.select(
            should_restart,
            (candidate, steps, gap),
            (current, progress.restart_step, progress.restart_gap),
        )
        best, best_gap = indexing.select(
            gap < progress.best_gap, (candidate, gap), (progress.best, progress.best_gap)
        )
        return _Progress(current, average, steps, restart_step, restart_gap, best, best_gap)

    uniform = _Profile(*(_normalised(mask.astype(unit.dtype)) for mask in masks))
    zero, gap = jnp.int32(0), gap_of(uniform)
    start = _Progress(uniform, uniform, zero, zero, gap, uniform, gap)
    return lax.while_loop(is_open, advance, start)[-2:]


def _play(
    unit: Array, masks: _Profile, rate: Array, start: _Profile, count: Array
) -> tuple[_Profile, _Profile]:
    """Take `count` optimistic gradient steps, and return the last iterate and the mean.

    The players take turns, and the column player extrapolates the row player's last move. This
    is the primal-dual hybrid gradient method.
    """
    import optax  # here, so that users of the exact solvers do not wait for it

    optimism = optax.scale_by_optimistic_gradient()

    def descend(strategy: Array, losses: Array, mask: Array) -> Array:
        # The projection ignores a shift, and float32 is finest near zero.
        excess = losses - jnp.min(jnp.where(mask, losses, jnp.inf))
        # Some legal entry is at least 0, so one at -2 is projected to 0.
        moved = jnp.where(mask, strategy - rate * excess, -2)
        return _normalised(optax.projections.projection_simplex(moved))

    def step(_: Array, state: tuple[_Profile, _Profile, Any]) -> tuple[_Profile, _Profile, Any]:
        (row, column), sums, memory = state
        row = descend(row, -_dot(unit, column), masks.row)
        losses, memory = optimism.update(_dot(row, unit), memory)
        profile = _Profile(row, descend(column, losses, masks.column))
        return profile, jax.tree.map(jnp.add, sums, profile), memory

    _, memory = optimism.update(_dot(start.row, unit), optimism.init(start.column))
    zeros = jax.tree.map(jnp.zeros_like, start)
    last, sums, _ = lax.fori_loop(jnp.int32(0), count, step, (start, zeros, memory))
    return last, jax.tree.map(_normalised, sums)


def _coupling(unit: Array, masks: _Profile) -> Array:
    """How fast one player's moves change the other's gradient; steps must stay below its inverse.

    Moves add up to zero, so this is the spectral norm of `unit` with its row and column means
    removed. On a large game that is far below the norm of `unit` itself.
    """

    def direction(vector: Array, mask: Array) -> tuple[Array, Array]:
        centred = jnp.where(mask, vector - jnp.mean(vector, where=mask), 0)
        length = jnp.linalg.norm(centred)
        return jnp.where(length > 0, centred / length, 0), length

    def iterate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        move, _ = direction(_dot(unit, state[0]), masks.row)
        return direction(_dot(move, unit), masks.column)

    irregular = jnp.sin(jnp.arange(masks.column.size, dtype=unit.dtype) ** 2)
    _, norm = lax.fori_loop(0, _POWER_ITERATIONS, iterate, direction(irregular, masks.column))
    return jnp.maximum(norm, 1e-2)  # it is zero if the players do not interact


def _dot(left: Array, right: Array) -> Array:
    """Multiply matrices at full precision, which is not the default on accelerators."""
    return jnp.dot(left, right, precision=lax.Precision.HIGHEST)


def _normalised(weights: Array) -> Array:
    return weights / jnp.sum(weights)
