"""Random payoffs, shared by the families."""

import jax
import jax.numpy as jnp
from jax import Array

from sejax import checks


def payoff_kind(kind: str) -> str:
    return checks.one_of("payoffs", kind, ("uniform", "binary"))


def random_payoffs(key: Array, count: int, kind: str = "uniform") -> Array:
    """`[count]` numbers, uniform on [0, 1] or fair coins."""
    # Drawn in float32, so that a key gives the same instance with x64 on and off.
    draws = jax.random.uniform(key, (count,), jnp.float32)
    return (draws if kind == "uniform" else draws < 0.5).astype(float)
