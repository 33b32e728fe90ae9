"""Digests that tell whether a name still stands for the same game or learner.

Without them, a learner that is edited in a notebook and swept again would silently get the
stored runs of its earlier self.
"""

import dataclasses
import functools
import hashlib
import inspect
import json
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from sejax.model.layout import Layout

_MAX_DEPTH = 16  # closures can refer to themselves
_LIBRARIES = {"chex", "jax", "jaxlib", "numpy", "optax", "scipy", "sejax", *sys.stdlib_module_names}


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
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, type):
        return [value.__name__, *([] if _is_library(value) else _class_parts(value))]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, Layout):
        names = inspect.signature(Layout).parameters
        return [getattr(value, name) for name in names]
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))]
    return [type(value), None if _is_library(type(value)) else getattr(value, "__dict__", None)]


def _class_parts(kind: type) -> list[Any]:
    # Python, dataclasses and pickling each add special attributes of their own.
    special = ("__call__", "__post_init__")
    members = {k: v for k, v in vars(kind).items() if not k.startswith("__") or k in special}
    members.pop("_abc_impl", None)
    return [members, kind.__bases__]


def _function_parts(function: types.FunctionType) -> list[Any]:
    closure = inspect.getclosurevars(function)
    captured = {name: item for name, item in closure.nonlocals.items() if name != "__class__"}
    if _is_library(function):  # such as an optax schedule, which the numbers it captures define
        return [function.__name__, captured]
    defaults = function.__defaults__, function.__kwdefaults__
    return [function.__name__, captured, function.__code__, defaults, closure.globals]


def _is_library(value: Any) -> bool:
    """Whether its name identifies it, so that an upgrade does not stop a sweep from resuming."""
    return (value.__module__ or "").partition(".")[0] in _LIBRARIES
