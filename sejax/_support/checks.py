"""Errors for bad settings, raised before anything large is allocated."""

import contextlib
import contextvars
import functools
import math
import numbers
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sejax._support import machine
from sejax._support.messages import did_you_mean, format_bytes, match_name

MOST_INDICES = 2**31 - 1  # tables are indexed, and visits counted, in int32

# The default limits of `Game.from_rules`.
MOST_STATES = 1_000_000
MOST_TRANSITIONS = 10_000_000
# A game, its layout, and the tables of one run that learns it.
BYTES_PER_OUTCOME = 80
BYTES_PER_STATE = 100

_machine_memory = functools.cache(machine.total_memory)
_budget: contextvars.ContextVar[float | None] = contextvars.ContextVar("budget", default=None)


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def whole_number(name: str, value: Any, least: int = 1) -> None:
    if is_traced(value):
        raise ValueError(f"{name} sets the size of arrays, so it cannot be traced: pass an int")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def number_within(name: str, value: Any, low: float, high: float = math.inf) -> None:
    """Raise an error unless a number lies in this range. Tracers and placeholders pass."""
    if is_traced(value) or not isinstance(value, str | numbers.Real | np.ndarray | jax.Array):
        return
    array = np.asarray(math.nan if isinstance(value, str) else value, float)
    if not np.all(np.isfinite(array) & (low <= array) & (array <= high)):
        allowed = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be a finite number {allowed}, not {value!r}")


def real_array(name: str, values: Any) -> Any:
    """Arrays, nested lists, Fractions, Decimals or a pandas frame, as an array of real numbers.

    It is NumPy's unless it is traced, so float64 keeps its digits.
    """
    if is_traced(values):
        return jnp.asarray(values)
    try:
        array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: pad it to a rectangular array") from error
    if array.dtype.kind in "US":  # one text makes NumPy turn the numbers into text too
        array = np.asarray(values, object)
    if array.dtype == object:
        entries = [_real_entry(name, array, place) for place in np.ndindex(array.shape)]
        return np.reshape(np.array(entries, float), array.shape)
    if array.dtype.kind == "f" or array.dtype == jnp.bfloat16:
        # JAX takes neither long doubles nor another byte order.
        return array.astype(np.float32 if array.itemsize <= 4 else float, copy=False)
    if array.dtype.kind not in "biu":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def _real_entry(name: str, array: np.ndarray, place: tuple[int, ...]) -> float:
    entry = array[place]
    if (number := real(entry)) is not None:
        return number
    where = f"{name}{list(place) or ''}"
    if type(entry).__name__ == "NAType":  # pandas' missing value
        return math.nan
    if isinstance(entry, list | tuple | np.ndarray):
        raise ValueError(f"{name} is ragged at {where}: pad it to a rectangular array")
    raise ValueError(f"{name} must hold real numbers, but {where} is {entry!r:.60}")


def real(value: Any) -> float | None:
    """`value` as a float if it is one real number of any type, else None."""
    is_scalar_array = isinstance(value, np.ndarray | np.generic | jax.Array) and value.shape == ()
    if isinstance(value, numbers.Real | Decimal) or (
        is_scalar_array and value.dtype.kind in "biuf" and not is_traced(value)
    ):
        try:
            return float(value)
        except OverflowError:
            return math.inf if value > 0 else -math.inf
    return None


def flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, not {value!r}")


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    """The choice that `value` spells, whatever its letter case, spaces and hyphens."""
    if isinstance(value, str) and (choice := match_name(value, choices)):
        return choice
    hint = did_you_mean(str(value), choices)
    raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}. {hint}".rstrip())


@contextlib.contextmanager
def memory_limit(size: float) -> Iterator[None]:
    """Within this, a game that needs more than `size` bytes is refused before it is built."""
    token = _budget.set(size)
    try:
        yield
    finally:
        _budget.reset(token)


def game_fits(description: str, states: float, outcomes: float, fix: str) -> None:
    """Refuse a game on which even one run would not fit. Sizes may be astronomical."""
    if outcomes >= MOST_INDICES:
        raise ValueError(
            f"{description} is too large for memory: it has more than {MOST_INDICES:,} "
            f"transitions. {fix}"
        )
    fits_in_memory(description, states * BYTES_PER_STATE + outcomes * BYTES_PER_OUTCOME, fix)


def memory_in_force() -> float:
    """The bytes that a game may take: the budget of `memory_limit`, or else the machine's."""
    return _budget.get() or _machine_memory()


def fits_in_memory(description: str, size: float, fix: str) -> None:
    limit, whose = (
        memory_in_force(),
        "the memory budget is" if _budget.get() else "this machine has",
    )
    if size > limit:
        raise ValueError(
            f"{description} is too large for memory: it needs about {format_bytes(size)}, and "
            f"{whose} {format_bytes(limit)}. {fix}".rstrip()
        )
