"""Digests of games, and of users' code.

A game's covers all of its content. That of other Python objects comes from inspecting them, which
always misses some: a difference shows an edit, but equality proves nothing.
"""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import itertools
import json
import os
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from sejax.model.game import Game
from sejax.model.layout import Layout

_MAX_DEPTH = 16  # closures can refer to themselves
_MAX_PIECES = 50_000
# Folders hold digests of these, so a field that is added must count only where it is used.
_OF_A_GAME = (
    "layout",
    "successors",
    "probabilities",
    "rewards",
    "initial",
    "return_bounds",
    "target",
)
_OF_A_LAYOUT = ("layer_sizes", "rows", "columns", "max_actions", "min_actions", "action_counts")
_LIBRARIES = {"chex", "jax", "jaxlib", "numpy", "optax", "pandas", "scipy", "sejax"}
_LIBRARIES |= sys.stdlib_module_names


def recordable(value: Any) -> Any:
    """The value itself if JSON can hold it, else its digest."""
    try:
        return json.loads(json.dumps(value, allow_nan=False, default=_as_json))
    except (TypeError, ValueError, RecursionError):
        return f"<{type(value).__name__} {inspected(value)}>"


def is_plain(value: Any) -> bool:
    """Whether its `repr` says all there is to say about it."""
    if type(value) in (list, tuple):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str) or isinstance(value, np.number)


def digest(value: Any, most_pieces: int | None = None) -> str:
    """Twelve hexadecimal digits that depend on data and on users' code, never on addresses."""
    hasher = hashlib.sha256()
    for piece in itertools.islice(_pieces(value, _MAX_DEPTH), most_pieces):
        hasher.update(piece if isinstance(piece, bytes) else f"{piece!r};".encode())
    return hasher.hexdigest()[:12]


def inspected(value: Any) -> str:
    """The digest of any object, in bounded time: from one, a whole library may be reachable."""
    return digest(value, None if is_plain(value) else _MAX_PIECES)


def _as_json(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if getattr(value, "shape", None) != ():
        raise TypeError
    return value.item()


def _pieces(value: Any, depth: int) -> Iterator[Any]:
    if value is None or isinstance(value, bool | int | float | str | bytes):
        yield value
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)  # type: ignore[arg-type]
        # The bytes of an array of objects are addresses.
        content = _pieces(array.tolist(), depth) if array.dtype == object else [array.tobytes()]
        yield from (array.dtype.str, array.shape, *content)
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
    if isinstance(value, Game):
        return [Game, *(getattr(value, name) for name in _OF_A_GAME), None]
    if isinstance(value, Layout):
        discount = [] if value.discount is None else [value.discount]
        return [*(getattr(value, name) for name in _OF_A_LAYOUT), *discount]
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, f.name, None) for f in dataclasses.fields(value))]
    return [type(value), None if _is_library(type(value)) else getattr(value, "__dict__", None)]


def _class_parts(kind: type) -> list[Any]:
    # Python, dataclasses and pickling each add special attributes of their own.
    special = ("__call__", "__post_init__")
    members = {k: v for k, v in vars(kind).items() if not k.startswith("__") or k in special}
    members.pop("_abc_impl", None)
    return [{name: _as_written(member) for name, member in members.items()}, kind.__bases__]


def _as_written(member: Any) -> Any:
    """Without the wrapper that `Learner` puts around a method."""
    is_ours = getattr(member, "__globals__", {}).get("__package__") == "sejax.learners"
    return getattr(member, "__wrapped__", member) if is_ours else member


def _function_parts(function: types.FunctionType) -> list[Any]:
    captured = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a variable that was never assigned
            captured[name] = cell.cell_contents
    captured.pop("__class__", None)
    if _is_library(function):  # such as an optax schedule, which the numbers it captures define
        return [function.__name__, captured]
    defaults = function.__defaults__, function.__kwdefaults__
    loads = (op.argval for op in dis.get_instructions(function) if op.opname == "LOAD_GLOBAL")
    used = {name: function.__globals__[name] for name in loads if name in function.__globals__}
    return [function.__name__, captured, function.__code__, defaults, used]


def _is_library(value: Any) -> bool:
    """Whether its name identifies it, so that an upgrade does not stop a sweep from resuming."""
    return str(getattr(value, "__module__", "")).partition(".")[0] in _LIBRARIES
