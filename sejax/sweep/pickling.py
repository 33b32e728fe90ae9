"""Pickling users' games and learners for Dask workers, which may be unable to import them."""

import dataclasses
import io
import marshal
import os
import pickle
import sys
import types
from collections.abc import Sequence
from typing import Any

import cloudpickle
import jax

from sejax.errors import InputError


def dumps(value: Any) -> bytes:
    """A pickle that holds the user's own code by value. Plain `pickle.loads` reads it."""
    buffer = io.BytesIO()
    try:
        _Pickler(buffer).dump(value)
    except (TypeError, RecursionError, pickle.PicklingError) as error:
        raise InputError(f"A game or learner cannot be sent to Dask workers: {error}.") from None
    return buffer.getvalue()


def include_modules(folders: Sequence[str]) -> None:
    """From now on, pickle by value what has been imported from these folders."""
    for name, module in list(sys.modules.items()):
        path, package = str(getattr(module, "__file__", None)), name.partition(".")[0]
        homes = (os.path.join(folder, package) for folder in folders)
        is_local = any(path == f"{home}.py" or path.startswith(home + os.sep) for home in homes)
        if is_local and package != "sejax":
            cloudpickle.register_pickle_by_value(module)


class _Pickler(cloudpickle.Pickler):
    """A pickler that registers the user's pytree classes with JAX again when they arrive."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):  # cloudpickle would drop the file from tracebacks
            return marshal.loads, (marshal.dumps(value),)
        reduced = super().reducer_override(value)
        if reduced is NotImplemented or not isinstance(value, type):
            return reduced
        known = issubclass(value, tuple | types.NoneType)  # pytrees without being registered
        if known or not jax.tree_util.is_tree_node(value):
            return reduced
        *making, state, _, _, set_state = reduced
        return *making, (set_state, state, _data_fields(value)), None, None, _restore


def _data_fields(kind: type) -> list[str] | None:
    """The fields of a registered dataclass that are not static. None if it flattens itself."""
    if hasattr(kind, "tree_unflatten"):
        return None
    if not dataclasses.is_dataclass(kind):
        raise TypeError(f"{kind.__name__} is a pytree, but no dataclass and has no tree_unflatten")
    probe: Any = object.__new__(kind)
    for field in dataclasses.fields(kind):
        object.__setattr__(probe, field.name, field.name)
    return jax.tree.leaves(probe)


def _restore(kind: Any, shipped: tuple[Any, Any, list[str] | None]) -> None:
    set_state, state, data_fields = shipped
    set_state(kind, state)
    if jax.tree_util.is_tree_node(kind):  # it has come before
        return
    if data_fields is None:
        jax.tree_util.register_pytree_node_class(kind)
    else:
        static = [f.name for f in dataclasses.fields(kind) if f.init and f.name not in data_fields]
        jax.tree_util.register_dataclass(kind, data_fields, static)
