"""From what users name to the family, learner or metric that it stands for."""

import contextlib
import dataclasses
import importlib
import inspect
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from sejax.errors import InputError, unknown
from sejax.formats import SUFFIXES
from sejax.sweep import shipping
from sejax.sweep.entries import Entry
from sejax.sweep.fields import check_fields, parameters
from sejax.sweep.fingerprint import inspected, recordable
from sejax.sweep.pools.worker import announce
from sejax.sweep.typed import normalise

_warnings_lock = threading.RLock()  # the filters belong to the whole process


@contextlib.contextmanager
def blaming(kind: str, entry: Entry) -> Iterator[None]:
    """Report what a family, an importer or a constructor refuses as bad input."""
    subject = f"{kind} {entry.label or getattr(entry.source, '__name__', kind.lower())!r}"
    announce(subject)
    try:
        yield
    except MemoryError:
        raise InputError(f"{subject} is too large for memory.") from None
    except OSError as error:
        cause = f"Cannot read {error.filename}: {error.strerror}." if error.filename else error
        raise InputError(f"{subject}: {cause}") from None
    except (ValueError, ImportError) as error:
        named = not entry.label or repr(entry.label) in str(error)
        raise InputError(str(error) if named else f"{subject}: {error}") from None


@contextlib.contextmanager
def recorded_warnings() -> Iterator[dict[str, str]]:
    """Collect the warnings that are meant for users, rather than show them: text and category."""
    found: dict[str, str] = {}

    def collect(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, UserWarning):
            found[str(message)] = category.__name__

    with _warnings_lock, warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = collect
        yield found


def look_up(name: str, built_in: Mapping[str, Any], kind: str, folders: Sequence[Path]) -> Any:
    """One of ours by its name, or the user's own by `module.Name`."""
    module_name, _, attribute = name.rpartition(".")
    if not all(part.isidentifier() for part in name.split(".")) or not module_name:
        if normalise(name) not in built_in:
            raise unknown(kind, name, built_in)
        return built_in[normalise(name)]

    search = [os.path.abspath(folder) for folder in folders]
    sys.path[:0] = search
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
        del sys.path[: len(search)]
    if not hasattr(module, attribute):
        raise unknown(f"name in {module_name}:", attribute, (n for n in dir(module) if n[0] != "_"))
    shipping.include_modules(search)
    return getattr(module, attribute)


def check_settings(
    function: Callable[..., Any], given: Mapping[str, Any], skip: int
) -> dict[str, Any]:
    accepted = list(parameters(function).values())[skip:]
    settings = check_fields(given, accepted, "setting")
    for parameter in accepted:
        variadic = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if parameter.default is parameter.empty and not variadic and parameter.name not in settings:
            raise InputError(f"The setting {parameter.name} has no default. Give it a value.")
    return settings


def defaults(function: Callable[..., Any], skip: int = 0) -> dict[str, Any]:
    listed = list(inspect.signature(function).parameters.values())[skip:]
    return {item.name: item.default for item in listed if item.default is not item.empty}


def settings_of(learner: Any) -> dict[str, Any]:
    return {field.name: getattr(learner, field.name) for field in dataclasses.fields(learner)}


def record(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {key: recordable(value) for key, value in settings.items()}


def define(
    code: Any, settings: Mapping[str, Any], built_in: Mapping[str, Any], *arguments: Any
) -> dict[str, Any]:
    """What identifies a family or a learner. Ours need no digest, as the versions are stored."""
    name = next((name for name, ours in built_in.items() if ours is code), None)
    return {
        "name": name or getattr(code, "__name__", type(code).__name__),
        "settings": record(settings),
        "digest": None if name else inspected([code, arguments]),
    }
