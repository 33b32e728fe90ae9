"""Importing the code that users name, and telling their bugs from bad input."""

import contextlib
import importlib
import os
import site
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from sejax._support.messages import normalise, unknown
from sejax.errors import InputError
from sejax.formats import SUFFIXES

LIBRARIES = {"chex", "jax", "jaxlib", "numpy", "optax", "pandas", "scipy", "sejax"}
LIBRARIES |= sys.stdlib_module_names

_SEJAX = str(Path(__file__).parents[1]) + os.sep
_JAX = str(Path(jax.__file__).parent) + os.sep
_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


@contextlib.contextmanager
def importing_afresh(folders: Sequence[str]) -> Iterator[None]:
    """Within this, users' modules are found in `folders` first, and are read from their files.

    So a sweep sees an edit that was made since the last one, as a new process would. Afterwards
    the modules that the caller had imported are back.
    """

    def take_out_own_modules() -> dict[str, Any]:
        names = [name for name, module in list(sys.modules.items()) if _is_own(name, module)]
        return {name: sys.modules.pop(name) for name in names}

    before = take_out_own_modules()
    sys.path[:0] = folders
    importlib.invalidate_caches()
    try:
        yield
    finally:
        for folder in folders:
            sys.path.remove(folder)
        take_out_own_modules()
        sys.modules.update(before)


def is_dotted(name: Any) -> bool:
    """Whether this names something of the user's, as in `module.Name`."""
    parts = name.split(".") if isinstance(name, str) else []
    return len(parts) > 1 and all(part.isidentifier() for part in parts)


def look_up(name: str, built_in: Mapping[str, Any], kind: str) -> Any:
    """Find a built-in game or learner by its name, or import the user's own `module.Name`."""
    if not is_dotted(name):
        if normalise(name) not in built_in:
            raise unknown(kind, name, built_in)
        return built_in[normalise(name)]
    module_name, _, attribute = name.rpartition(".")
    # Cached bytecode would hide an edit that keeps the file's size and comes within a second.
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        module = importlib.import_module(module_name)
    except SyntaxError as error:
        raise InputError(f"Cannot import {module_name}: {error}.") from None
    except ModuleNotFoundError as error:
        raise InputError(
            f"{error}. A dotted name is imported from this folder or the sweep file's"
            + (f", and a game file ends in {', '.join(SUFFIXES)}." if kind == "game" else ".")
        ) from None
    finally:
        sys.dont_write_bytecode = before
    if not hasattr(module, attribute):
        raise unknown(f"name in {module_name}:", attribute, (n for n in dir(module) if n[0] != "_"))
    return getattr(module, attribute)


@contextlib.contextmanager
def blaming(kind: str, label: str) -> Iterator[None]:
    """Turn what sejax refuses within this into one line about that game, learner or metric.

    An error in the user's own code passes through, with its traceback.
    """
    subject = f"{kind} {label!r}" if label else f"The {kind.lower()}"
    try:
        yield
    except MemoryError:
        raise InputError(f"{subject} is too large for memory.") from None
    except (OSError, ValueError, ImportError) as error:
        if is_users_fault(error):
            raise
        cause = str(error)
        if isinstance(error, OSError) and error.filename:
            cause = f"Cannot read {error.filename}: {error.strerror}."
        is_named = not label or repr(label) in cause
        raise InputError(cause if is_named else f"{subject}: {cause}") from None


def is_users_fault(error: BaseException) -> bool:
    """Whether the user's own code raised this, or called the library that did."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if frame.filename.startswith(_SEJAX):
            return False
        if not frame.filename.startswith((*_INSTALLED, "<frozen")):
            return True
    return False


@contextlib.contextmanager
def recorded_warnings() -> Iterator[dict[str, str]]:
    """Collect the warnings that are meant for users, rather than show them: text and category.

    What JAX says of its own workings, such as its cache, is about no game, and is shown as usual.
    """
    found: dict[str, str] = {}
    show = warnings.showwarning

    def collect(message: Any, category: type[Warning], filename: str, *rest: Any) -> None:
        callers = (frame.filename for frame in reversed(traceback.extract_stack()[:-1]))
        issuer = next(name for name in callers if not name.endswith("warnings.py"))
        if issuer.startswith(_JAX) and filename.startswith(_JAX):
            show(message, category, filename, *rest)
        elif issubclass(category, UserWarning):
            found[str(message)] = category.__name__

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = collect  # type: ignore[assignment]
        yield found


def _is_own(name: str, module: Any) -> bool:
    path = str(getattr(module, "__dict__", {}).get("__file__"))
    is_library = name.partition(".")[0] in LIBRARIES or path.startswith(_INSTALLED)
    return path.endswith(".py") and not is_library and name not in ("__main__", "__mp_main__")
