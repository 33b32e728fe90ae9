"""Errors for bad settings, raised before anything large is allocated."""

import difflib
import math
import numbers
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

MOST_INDICES = 2**31 - 1  # tables are indexed, and visits counted, in int32

# A game, its layout, and the tables of one run that learns it.
BYTES_PER_OUTCOME = 80
BYTES_PER_STATE = 100


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def whole_number(name: str, value: Any, least: int = 1) -> None:
    if is_traced(value):
        raise ValueError(f"{name} sets the size of arrays, so it cannot be traced: pass an int")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def number_within(name: str, value: Any, low: float, high: float = math.inf) -> None:
    """Checks concrete values only: JAX rebuilds pytrees around tracers and placeholders too."""
    if is_traced(value) or not isinstance(value, str | numbers.Real | np.ndarray | jax.Array):
        return
    array = np.asarray(value)
    if isinstance(value, str) or not np.all(np.isfinite(array) & (low <= array) & (array <= high)):
        allowed = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be a finite number {allowed}, not {value!r}")


def flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, not {value!r}")


def one_of(name: str, value: Any, choices: Sequence[str]) -> None:
    if isinstance(value, str) and value in choices:
        return
    close = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.{hint}")


def game_fits(description: str, states: float, outcomes: float, fix: str) -> None:
    """Refuse a game on which even one run would not fit. Sizes may be astronomical."""
    if outcomes >= MOST_INDICES:
        raise ValueError(
            f"{description} is too large for memory: it has more than {MOST_INDICES:,} "
            f"transitions. {fix}"
        )
    fits_in_memory(description, states * BYTES_PER_STATE + outcomes * BYTES_PER_OUTCOME, fix)


def fits_in_memory(description: str, size: float, fix: str) -> None:
    if not hasattr(os, "sysconf"):  # Windows
        return
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if size > memory:
        raise ValueError(
            f"{description} is too large for memory: it needs about {size / 1e9:,.0f} GB, and "
            f"this machine has {memory / 1e9:,.0f} GB. {fix}"
        )
