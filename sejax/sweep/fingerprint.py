"""What a results folder records to identify a game or a learner: its name, settings and digests.

A game's digest covers all of its arrays, and so tells whether two games are the same. A setting
that JSON cannot hold, such as a schedule, gets a digest only to give it a name. That one comes from
inspecting the object, and can miss a difference.
"""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import itertools
import json
import os
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from sejax.model.game import Game
from sejax.model.layout import Layout
from sejax.sweep.user_code import LIBRARIES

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
_OWN_CODE = "own"


def define(
    code: Sequence[Any], settings: Mapping[str, Any], built_in: Mapping[str, Any]
) -> dict[str, Any]:
    """The definition in sweep.json of a family, a learner or the two sides of a `Versus`.

    Its `digest` is None if all the code is built in.
    """
    ours = {id(part): name for name, part in built_in.items()}
    names = (ours.get(id(part)) or getattr(part, "__name__", type(part).__name__) for part in code)
    return {
        "name": " vs ".join(names),
        "settings": recorded(settings),
        "digest": None if all(id(part) in ours for part in code) else _OWN_CODE,
    }


def recorded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings, with a digest in place of each value that JSON cannot hold."""

    def of(value: Any) -> Any:
        try:
            return json.loads(json.dumps(value, allow_nan=False, default=_as_json))
        except (TypeError, ValueError, RecursionError):
            # In bounded time, as a whole library may be reachable from one object.
            text = digest(value, None if is_plain(value) else _MAX_PIECES)
            return f"<{type(value).__name__} {text}>"

    return {name: of(value) for name, value in settings.items()}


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


def earlier_digest(game: Game) -> str:
    """The game's digest in format 2, where `from_dense` gave a probability of 0 no successor."""
    possible, successors = np.asarray(game.probabilities) > 0, np.asarray(game.successors)
    ending: Any = np.where(possible, successors, np.int32(game.num_states))
    return digest(dataclasses.replace(game, successors=ending))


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
        clock = [part for part in (value.discount, value.mean_length) if part is not None]
        return [*(getattr(value, name) for name in _OF_A_LAYOUT), *clock]
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, f.name, None) for f in dataclasses.fields(value))]
    return [type(value), None if _is_library(type(value)) else getattr(value, "__dict__", None)]


def _class_parts(kind: type) -> list[Any]:
    # Python, dataclasses and pickling each add special attributes of their own.
    special = ("__call__", "__post_init__")
    members = {k: v for k, v in vars(kind).items() if not k.startswith("__") or k in special}
    members.pop("_abc_impl", None)
    return [members, kind.__bases__]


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
    """Whether code belongs to a library. Its name then identifies it, whatever its version."""
    return str(getattr(value, "__module__", "")).partition(".")[0] in LIBRARIES
