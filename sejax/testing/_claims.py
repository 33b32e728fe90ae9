"""Checks that also hold under `python -O`."""

from typing import Any

import jax
import numpy as np


def close(first: Any, second: Any) -> bool:
    return jax.tree.all(jax.tree.map(lambda a, b: np.allclose(a, b, atol=1e-6), first, second))


def require(holds: Any, reason: str) -> None:
    if not holds:
        raise AssertionError(reason)
