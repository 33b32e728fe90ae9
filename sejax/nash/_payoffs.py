"""Payoffs rescaled to [0, 1], which makes every solver blind to scale and offset."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sejax.nash._arithmetic import largest, smallest


class Rescaled(NamedTuple):
    """A matrix whose legal entries are `low + span * unit`."""

    unit: Array  # [M, N] in [0, 1], and 0 where illegal
    low: Array  # []
    span: Array  # [] NaN unless there are legal entries, all of them finite


def rescale(payoffs: Array, legal: Array) -> Rescaled:
    payoffs = jnp.where(jnp.isnan(payoffs), jnp.inf, payoffs)
    low = smallest(jnp.where(legal, payoffs, jnp.inf))
    span = largest(jnp.where(legal, payoffs, -jnp.inf)) - low
    # Beyond this bound, 1 / span would be flushed to zero.
    is_usable = jnp.abs(span) < 1 / jnp.finfo(payoffs.dtype).tiny
    unit = jnp.where(legal & is_usable & (span > 0), (payoffs - low) * (1 / span), 0)
    return Rescaled(unit, low, jnp.where(is_usable, span, jnp.nan))
