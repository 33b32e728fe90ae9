"""Digests that tell whether a name still stands for the same game or learner.

Without them, a learner that is edited in a notebook and swept again would silently get the
stored runs of its earlier self.
"""

import functools
import hashlib
import inspect
import json
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

_MAX_DEPTH = 12  # closures can refer to themselves


def recordable(value: Any) -> Any:
    """The value itself if JSON can hold it, else its digest."""
    try:
        return json.loads(json.dumps(value, allow_nan=False, default=_as_number))
    except (TypeError, ValueError):
        return f"<{type(value).__name__} {digest(value)}>"


def digest(value: Any) -> str:
    """Twelve hexadecimal digits that depend on data and on users' code, never on addresses."""
    hasher = hashlib.sha256()
    for piece in _pieces(value, _MAX_DEPTH):
        hasher.update(piece if isinstance(piece, bytes) else f"{piece!r};".encode())
    return hasher.hexdigest()[:12]


def _as_number(value: Any) -> Any:
    if getattr(value, "shape", None) != ():
        raise TypeError
    return value.item()


def _pieces(value: Any, depth: int) -> Iterator[Any]:
    if value is None or isinstance(value, bool | int | float | str | bytes):
        yield value
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)  # type: ignore[arg-type]
        yield from (array.dtype.str, array.shape, array.tobytes())
    elif depth:
        parts = _parts(value)
        yield len(parts)
        for part in parts:
            yield from _pieces(part, depth - 1)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, property):
        return [value.fget]
    if hasattr(value, "__wrapped__") and not isinstance(value, types.ModuleType):
        return [value.__wrapped__]
    if isinstance(value, type | types.FunctionType):
        return [value.__name__, *(_code_of(value) if not _is_library(value) else ())]
    leaves = jax.tree.leaves(value)
    return [type(value).__name__, *(leaf for leaf in leaves if leaf is not value)]


def _code_of(value: type | types.FunctionType) -> list[Any]:
    if isinstance(value, type):
        members = {name: item for name, item in vars(value).items() if not name.startswith("__")}
        members.pop("_abc_impl", None)
        return [members, value.__bases__]
    closure = inspect.getclosurevars(value)
    captured = {name: item for name, item in closure.nonlocals.items() if name != "__class__"}
    # A library's function, such as an optax schedule, is defined by the numbers it closes over.
    if value.__module__.partition(".")[0] == "optax":
        return [captured]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, captured, closure.globals]


def _is_library(value: Any) -> bool:
    package = (value.__module__ or "").partition(".")[0]
    return package in ("abc", "builtins", "chex", "jax", "numpy", "sejax", "typing")
