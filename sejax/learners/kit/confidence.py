"""Confidence sets for outcome distributions. docs/explanation/certificates.md has the argument."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

_NEWTON_STEPS = 2
_SETTLED = 1e-3  # below this radius the first guess is as good, and float32 is not
_LEAST_SHIFT = 1e-6


def radius(
    counts: Array,  # [...]
    frequencies: Array,  # [..., K]
    edges: int,
    confidence: ArrayLike,
) -> Array:  # [...]
    """The most that the KL divergence from what an edge has shown to the truth can be."""
    outcomes, visits = frequencies.shape[-1], jnp.maximum(counts, 1).astype(jnp.float32)
    surprise = math.log(2 * edges) - jnp.log1p(-jnp.asarray(confidence, jnp.float32))
    regret = (outcomes - 1) / 2 * jnp.log(visits + outcomes / 2) + 1 / 3 - math.lgamma(outcomes / 2)
    is_varied = (frequencies > 0).sum(axis=-1) > 1
    return (surprise + jnp.where(is_varied, regret, math.log(outcomes))) / visits


def largest_mean(
    frequencies: Array,  # [..., K]
    radius: Array,  # [...]
    returns: Array,  # [..., K]
    ceiling: Array,  # [], on any return, and so on that of an outcome not yet seen
) -> Array:  # [...]
    """The largest mean of `returns` under a distribution within `radius` of the frequencies.

    By duality it is the least `x - exp(mean(log(x - returns)) - radius)` over every `x` that no
    possible return exceeds. Any such `x` gives a bound, so a rough search loses no validity.
    """
    returns = jnp.minimum(returns, ceiling)
    if returns.shape[-1] == 1:
        return returns[..., 0]
    seen = frequencies > 0
    shares = frequencies / jnp.maximum(frequencies.sum(axis=-1, keepdims=True), 1)
    top = jnp.where(seen, returns, returns[..., :1]).max(axis=-1)
    drops = jnp.where(seen, top[..., None] - returns, 0)
    width = drops.max(axis=-1)
    scaled = drops / jnp.where(width > 0, width, 1)[..., None]

    rough = (part.astype(jnp.float32) for part in (shares, scaled, radius))
    shift = jnp.maximum(_best_shift(*rough) * width, jnp.where(seen.all(-1), 0, ceiling - top))
    ratios = drops / jnp.where(shift > 0, shift, 1)[..., None]
    return top - shift * jnp.expm1(jnp.sum(shares * jnp.log1p(ratios), axis=-1) - radius)


def _best_shift(shares: Array, drops: Array, radius: Array) -> Array:
    """Solve the dual problem of `largest_mean`, for returns scaled to drop by 0 to 1.

    There the tilted distribution, in proportion to `shares / (shift + drops)`, is `radius` away.
    """
    average = jnp.sum(shares * drops, axis=-1)
    variance = jnp.sum(shares * jnp.square(drops - average[..., None]), axis=-1)
    normal = jnp.sqrt(variance / (2 * radius))  # were the mean normally distributed
    shift = jnp.maximum(jnp.maximum(normal - average, normal / 8), _LEAST_SHIFT)
    for _ in range(_NEWTON_STEPS):
        # Against log(shift), the logarithm of the divergence is nearly straight.
        tilts = shift[..., None] / (shift[..., None] + drops)
        first, second = (jnp.sum(shares * tilts**power, axis=-1) for power in (1, 2))
        divergence = jnp.log(first) - jnp.sum(shares * jnp.log(tilts), axis=-1)
        step = jnp.log(divergence / radius) * divergence / (second / first - first)
        step = jnp.where((radius > _SETTLED) & jnp.isfinite(step), jnp.clip(step, -8, 3), 0)
        shift = jnp.clip(shift * jnp.exp(step), _LEAST_SHIFT, 1 / _LEAST_SHIFT)
    return shift
