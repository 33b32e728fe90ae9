"""What rounding does to a game's numbers, as docs/explanation/precision.md describes it."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from sejax._support.checks import is_traced
from sejax.model import returns
from sejax.model.layout import Layout

# The share of the spread of returns by which rounding may change a game or a learner's values.
_TOLERANCE = 1e-6
_UNIT_ROUNDOFF = 2.0**-24


class RoundingWarning(UserWarning):
    """Storing a game in float32 changed it by more than a millionth of its spread."""


def settle(
    layout: Layout,
    successors: Any,  # [edges, K] or [edges]
    probabilities: Any,  # the same shape
    rewards: Any,  # the same shape, as given
    initial: Any,  # [states of the first layer]
    return_bounds: tuple[Any, Any],
    dtype: np.dtype,  # in which the game is stored
    pays_at_end: bool,
) -> tuple[tuple[Any, Any], bool]:
    """Return bounds that also hold for the stored rewards, and whether learners may use `dtype`.

    They may where nothing is averaged, and sums lose too little to change a verdict.
    """
    nothing_averaged = (
        layout.discount is None and layout.is_turn_based and np.size(rewards) == layout.num_edges
    )
    if pays_at_end or dtype == np.float64:
        return return_bounds, nothing_averaged
    if is_traced(successors, probabilities, rewards, initial, return_bounds):
        # Bounds that were computed in float32 may have been rounded inward.
        low, high = (_outward(*pair, dtype) for pair in zip(return_bounds, (-1, 1), strict=True))
        return (low, high), nothing_averaged and layout.horizon == 1

    successors, probabilities, given = (
        np.reshape(np.asarray(table), (layout.num_edges, -1))
        for table in (successors, probabilities, rewards)
    )
    stored, possible = given.astype(dtype).astype(float), probabilities > 0
    low, high = (float(dtype.type(bound)) for bound in return_bounds)
    starts = np.asarray(initial) > 0
    reachable = returns.reachable(layout, successors, possible, starts)

    def covering(least: float, most: float) -> tuple[Any, Any]:
        # Only rounding is made up for: bounds that a simulator of one's own keeps are left alone.
        least, most = max(least, low - 1e-5 * abs(low)), min(most, high + 1e-5 * abs(high))
        return _cover(low, least, -1, dtype), _cover(high, most, 1, dtype)

    if layout.discount is not None:
        _warn_if_changed((given - stored)[possible], np.ptp(stored[possible]))
        if layout.discount == 1:
            return return_bounds, False
        extremes = (
            returns.extreme_return(layout, successors, possible, sign * stored, reachable).attained
            for sign in (-1, 1)
        )
        # Less float64's own noise, by which 1 / (1 - 0.9) exceeds 10.
        loss, gain = (extreme - 1e-12 * abs(extreme) for extreme in extremes)
        return covering(-loss, gain), False

    least, most = (
        sign * returns.largest_returns(layout, successors, possible, sign * stored)
        for sign in (-1, 1)
    )
    spread = most[: len(starts)][starts].max() - least[: len(starts)][starts].min()
    played = possible & reachable[layout.edge_nodes, None]
    errors = np.where(played, abs(given - stored), 0).max(axis=1)
    by_layer = np.maximum.reduceat(errors, layout.first_edges[layout.layer_starts[:-1]])
    _warn_if_changed(by_layer.sum(), spread if spread else np.ptp(given[played]))

    least, most = least[reachable].min(), most[reachable].max()
    size = max(-least, most)
    exact = not stored[played & (successors != layout.end)].any() or (
        size < 2**12 and not (stored[played] % 2.0**-10).any()
    )
    # Each of two bounds may be off by one rounding for each step.
    harmless = 2 * layout.horizon * size * _UNIT_ROUNDOFF <= _TOLERANCE * spread
    if nothing_averaged and (exact or harmless):
        return return_bounds, True
    return covering(least, most), False


def _warn_if_changed(errors: Any, spread: float) -> None:
    error = np.max(np.abs(errors))
    if spread and error > _TOLERANCE * spread:
        warnings.warn(
            f"float32 cannot hold this game's rewards: rounding moves them by up to {error:.2g}, "
            f"where they differ by {spread:.2g}. Every result is for the rounded game. Subtract "
            "their common offset, or set JAX_ENABLE_X64=1.",
            RoundingWarning,
            stacklevel=5,
        )


def _cover(bound: float, extreme: float, sign: int, dtype: np.dtype) -> Any:
    """`bound`, or if `extreme` lies beyond it, the nearest number of `dtype` that covers that."""
    if sign * extreme <= sign * bound:
        return bound
    rounded = dtype.type(extreme)
    if sign * float(rounded) >= sign * extreme:
        return rounded
    return np.nextafter(rounded, dtype.type(sign * np.inf))


def _outward(bound: Any, sign: int, dtype: np.dtype) -> Any:
    if not is_traced(bound):
        return bound
    bound = jnp.asarray(bound, dtype)
    is_small_integer = (bound == jnp.round(bound)) & (abs(bound) < 2**12)
    return jnp.where(is_small_integer, bound, bound + sign * abs(bound) * 2 * _UNIT_ROUNDOFF)
