"""Finding and checking a sweep's games, before anything large is made."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.extend
import numpy as np

import sejax
from sejax import environment, games
from sejax.errors import InputError
from sejax.results import keys
from sejax.sweep import lookup
from sejax.sweep.entries import OPENSPIEL, Entry, format_label
from sejax.sweep.fingerprint import digest, is_plain
from sejax.sweep.pools.worker import announce


class Source(NamedTuple):
    """A game entry whose name has been looked up. Nothing is built yet."""

    entry: Entry
    label: str
    make: Callable[..., Any]
    takes_key: bool
    is_own: bool  # code or data that its name and settings do not determine
    definition: dict[str, Any] | None  # None for a fixed game, which its content defines
    defaults: dict[str, Any]


class Examined(NamedTuple):
    shape: sejax.Game  # its arrays hold only shapes, unless it is fixed
    is_fixed: bool
    varying: tuple[bool, ...]  # for each array, whether it depends on the key
    definition: dict[str, Any]


def find_source(entry: Entry, folders: Sequence[Path]) -> Source:
    found = entry.source
    if isinstance(found, str) and found.lower().startswith(OPENSPIEL):
        settings = lookup.check_settings(games.from_openspiel, entry.settings, skip=1)
        make = functools.partial(_import, entry.label, found[len(OPENSPIEL) :].strip(), **settings)
        return Source(entry, entry.label, make, False, False, None, {})
    if isinstance(found, str):
        found = lookup.look_up(found, games.FAMILIES, "game", folders)
    if isinstance(found, Path | sejax.Game):
        if entry.settings:
            raise InputError("A fixed game takes no settings.")
        load = (lambda: sejax.load_game(found)) if isinstance(found, Path) else (lambda: found)
        is_own = isinstance(entry.source, str)  # from the user's module
        return Source(entry, entry.label or "game", load, False, is_own, None, {})
    if not callable(found):
        raise InputError(f"{found!r} is not a Game, nor a function from a key to one.")

    takes_key = _takes_key(found, entry.settings)
    make = functools.partial(found, **lookup.check_settings(found, entry.settings, takes_key))
    defaults = lookup.defaults(make.func, skip=takes_key + len(make.args))
    definition = lookup.define(make.func, defaults | make.keywords, games.FAMILIES, *make.args)
    label = entry.label or format_label(definition["name"], lookup.record(make.keywords))
    is_own = bool(definition["digest"] or make.args or not is_plain([*make.keywords.values()]))
    return Source(entry, label, make, takes_key, is_own, definition, lookup.record(defaults))


def examine(source: Source) -> Examined:
    """Trace a family, or build a game that is the same for every key."""
    game, varying = _trace(source.make) if source.takes_key else (_a_game(source.make()), None)
    definition = source.definition
    if definition is None:
        settings = lookup.record(source.entry.settings)
        definition = {"name": "fixed", "settings": settings, "digest": digest(game)}
    x64, changed = environment.settings()
    constant = (False,) * len(jax.tree.leaves(game))
    return Examined(
        game, varying is None, varying or constant, definition | {"x64": x64, "jax": changed}
    )


def build(source: Source, base_seed: int, instance: int) -> sejax.Game:
    key = [keys.as_key(keys.instance_key_data(base_seed, instance))] if source.takes_key else []
    return _a_game(source.make(*key))


def _takes_key(function: Callable[..., Any], given: dict[str, Any]) -> bool:
    """A function of settings alone is one game. Otherwise the first parameter is the key."""
    first = next(iter(inspect.signature(function).parameters.values()), None)
    if first is None or first.kind in (first.KEYWORD_ONLY, first.VAR_KEYWORD):
        return False
    is_setting = first.name.lower() in given or isinstance(first.default, int | float | str)
    return first.name in ("key", "rng") or not is_setting


def _import(label: str, text: str, **settings: Any) -> sejax.Game:
    announce(f"Game {label!r}", must_answer=True)
    return games.from_openspiel(text, **settings)


def _trace(family: Callable[[Any], Any]) -> tuple[sejax.Game, tuple[bool, ...] | None]:
    """The game's shape and what varies in it; or a game that is built here for all, and None."""
    key = jax.eval_shape(keys.as_key, keys.instance_key_data(0, 0))
    program, shape = jax.make_jaxpr(lambda key: _a_game(family(key)), return_shape=True)(key)
    replay = jax.extend.core.jaxpr_as_fun(program)
    varying = [False] * len(program.out_avals)

    @jax.custom_batching.custom_vmap
    def watch(arrays: list[jax.Array]) -> list[jax.Array]:
        return arrays

    @watch.def_vmap
    def note_batched(size: int, batched: Any, arrays: list[jax.Array]) -> Any:
        varying[:] = batched[0]
        return arrays, batched[0]

    jax.eval_shape(jax.vmap(lambda key: watch(replay(key))), jax.ShapeDtypeStruct((2,), key.dtype))
    if any(varying) or shape.names is None:
        return dataclasses.replace(shape, names=None), tuple(varying)
    # Names come from rules or an importer, which take too long to run in every worker.
    arrays = replay(keys.as_key(keys.instance_key_data(0, 0)))
    arrays = [np.array(array) for array in arrays]  # a program's literals do not survive pickling
    return jax.tree.unflatten(jax.tree.structure(shape), arrays), None


def _a_game(made: Any) -> sejax.Game:
    if not isinstance(made, sejax.Game):
        raise InputError(f"The family returns a {type(made).__name__}, not a Game.")
    return made
