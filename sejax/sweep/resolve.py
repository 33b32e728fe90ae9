"""Looking up a sweep's games and learners, and checking them before anything large is made."""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import os
import platform
import sys
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

import sejax
from sejax import games, learners, training
from sejax.errors import InputError, unknown
from sejax.results import keys
from sejax.sweep import compute, shipping
from sejax.sweep.entries import OPENSPIEL, Entry, format_label, normalise
from sejax.sweep.fields import check_fields, parameters
from sejax.sweep.fingerprint import digest, recordable
from sejax.sweep.plan import Pair, format_bytes
from sejax.sweep.spec import Spec

_FIRST_KEY = keys.instance_key_data(0, 0)


@dataclasses.dataclass(frozen=True)
class _Learner:
    label: str
    learner: Any
    chosen: frozenset[str]  # the settings that the user gave, which no default replaces


class _Game:
    """A family with its settings, or one fixed game."""

    def __init__(self, entry: Entry, folders: Sequence[Path]) -> None:
        source = entry.source
        if isinstance(source, Path):
            source = sejax.load_game(source)
        elif isinstance(source, str) and source.startswith(OPENSPIEL):
            source = games.from_openspiel(source.removeprefix(OPENSPIEL))
        elif isinstance(source, str):
            source = _look_up(source, games.FAMILIES, "game", folders)

        if isinstance(source, sejax.Game):
            if entry.settings:
                raise InputError("A fixed game takes no settings.")
            source = dataclasses.replace(source, names=None)  # large, and of no use in training
            self.label = entry.label or "game"
            definition: dict[str, Any] = {"name": "fixed", "settings": {}, "digest": digest(source)}
        elif callable(source):
            source = functools.partial(source, **_check_settings(source, entry.settings, skip=1))
            settings = _defaults(source.func) | source.keywords
            definition = _define(source.func, settings, games.FAMILIES, *source.args)
            self.label = entry.label or format_label(definition["name"], _record(source.keywords))
        else:
            raise InputError(f"{source!r} is not a Game, nor a function from a key to one.")

        self.source = source
        self._instantiate = functools.partial(compute.instantiate, source)
        self.shape = jax.eval_shape(self._instantiate, _FIRST_KEY)
        if not isinstance(self.shape, sejax.Game):
            raise InputError(f"The family returns a {type(self.shape).__name__}, not a Game.")
        x64 = bool(jax.config.values["jax_enable_x64"])
        self.definition = definition | {"x64": x64}
        self.pickled = shipping.dumps((source, x64))
        self._run_bytes: dict[Hashable, int] = {}

    def run_bytes(self, learner: Any, evaluations: int) -> int:
        """One run's memory. Finding it traces the learner, so a numeric grid shares the answer."""
        if (signature := _signature(learner)) not in self._run_bytes:
            self._run_bytes[signature] = int(training.run_bytes(learner, self.shape, evaluations))
        return self._run_bytes[signature]

    @functools.cached_property
    def known(self) -> Any:
        """The first instance as a learner knows it beforehand: the rest has only its shape."""
        if isinstance(self.source, sejax.Game):
            return self.source

        def compute_known(key_data: jax.Array) -> dict[str, Any]:
            game = self._instantiate(key_data)
            return {"initial": game.initial, "return_bounds": game.return_bounds}

        return dataclasses.replace(self.shape, **jax.jit(compute_known)(_FIRST_KEY))


def resolve(spec: Spec, budget: int) -> tuple[list[Pair], dict[str, str]]:
    """Every pair of the sweep, and the versions of the packages that run them."""
    folders = [*([spec.file.parent] if spec.file else []), Path()]
    # Learners come first, as a slip in one should not wait for the import of a large game.
    found_learners = []
    for entry in spec.learners:
        with _blaming("Learner", entry):
            found_learners.append(_find_learner(entry, folders))
    pairs: dict[tuple[str, str], Pair] = {}
    for entry in spec.games:
        with _blaming("Game", entry):
            game = _Game(entry, folders)
        for learner in found_learners:
            pair = _make_pair(game, learner, spec, budget)
            if pairs.setdefault((game.label, learner.label), pair).id != pair.id:
                raise InputError(
                    f"Two different pairs would both be called {pair}. "
                    "Label them with a mapping, as in games={'small': ..., 'large': ...}."
                )
    versions = {module.__name__: module.__version__ for module in (sejax, jax, jaxlib, np)}
    return list(pairs.values()), versions | {"python": platform.python_version()}


def _find_learner(entry: Entry, folders: Sequence[Path]) -> _Learner:
    source = entry.source
    if isinstance(source, str):
        source = _look_up(source, learners.LEARNERS, "learner", folders)
    kind = source if isinstance(source, type) else type(source)
    _check_learner_class(kind, source)
    if source is kind:
        chosen = _check_settings(kind, entry.settings, skip=0)
        learner = kind(**chosen)
    elif entry.settings:
        raise InputError("A learner that is already built takes no settings. Name its class.")
    else:
        learner, chosen = source, _settings_of(source)
    definition = _define(kind, _settings_of(learner), learners.LEARNERS)
    defaults = _record(_defaults(kind))
    changed = {k: v for k, v in definition["settings"].items() if v != defaults.get(k, ...)}
    label = entry.label or format_label(definition["name"], changed)
    return _Learner(label, learner, frozenset(chosen))


def _check_learner_class(kind: type, source: Any) -> None:
    if not issubclass(kind, sejax.Learner):
        raise InputError(f"{source!r} is not a subclass of sejax.Learner, nor an instance of one.")
    if inspect.isabstract(kind):
        missing = ", ".join(sorted(kind.__abstractmethods__))
        raise InputError(f"{kind.__name__} has yet to define {missing}.")
    if not dataclasses.is_dataclass(kind) or not jax.tree_util.is_tree_node(kind):
        raise InputError(
            f"{kind.__name__} is no pytree. Make it a frozen dataclass, and decorate it "
            "with jax.tree_util.register_dataclass."
        )


def _make_pair(game: _Game, found: _Learner, spec: Spec, budget: int) -> Pair:
    name, learner = f"{found.label} on {game.label}", found.learner
    if spec.episodes * game.shape.horizon > (limit := np.iinfo(np.int32).max):
        raise InputError(
            f"{game.label} allows at most {limit // game.shape.horizon:,} episodes, "
            "because samples are counted in 32 bits."
        )
    try:
        run_bytes = game.run_bytes(learner, spec.protocol.evaluations)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    if run_bytes > budget:
        raise InputError(
            f"One run of {name} needs {format_bytes(run_bytes)}, and the memory budget is "
            f"{format_bytes(budget)}. Choose a smaller game, or raise --memory or --eval-every."
        )

    practical = learner.practical_settings(game.known)
    practical = {key: float(value) for key, value in practical.items() if key not in found.chosen}
    learner = dataclasses.replace(learner, **practical)
    caveat = learner.caveat(game.known, spec.episodes)
    definition = _define(type(learner), _settings_of(learner), learners.LEARNERS)
    record = {
        "id": digest([game.definition, definition]),
        "game": game.label,
        "learner": found.label,
        "game_definition": game.definition,
        "learner_definition": definition,
        "caveat": caveat and f"{name}: {caveat}",
    }
    notes = tuple(
        f"{name}: using {key}={value:.4g}, the practical default for this game."
        for key, value in practical.items()
    )
    program = hash((digest(game.definition), _signature(learner)))
    return Pair(record, game.pickled, shipping.dumps(learner), program, run_bytes, notes)


def _signature(learner: Any) -> Hashable:
    """Equal for learners that differ only in numbers, and so are traced alike."""
    leaves, structure = jax.tree.flatten(learner)
    return structure, *((type(leaf), np.shape(leaf)) for leaf in leaves)


@contextlib.contextmanager
def _blaming(kind: str, entry: Entry) -> Iterator[None]:
    """Report what a family, an importer or a constructor refuses as bad input."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from None
    except (ValueError, ImportError) as error:
        named = not entry.label or repr(entry.label) in str(error)
        raise InputError(str(error) if named else f"{kind} {entry.label!r}: {error}") from None


def _look_up(name: str, built_in: Mapping[str, Any], kind: str, folders: Sequence[Path]) -> Any:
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
            + (", and a game file must end in .npz." if kind == "game" else ".")
        ) from None
    finally:
        del sys.path[: len(search)]
    if not hasattr(module, attribute):
        raise unknown(f"name in {module_name}:", attribute, (n for n in dir(module) if n[0] != "_"))
    shipping.include_modules(search)
    return getattr(module, attribute)


def _check_settings(
    function: Callable[..., Any], given: Mapping[str, Any], skip: int
) -> dict[str, Any]:
    accepted = list(parameters(function).values())[skip:]
    settings = check_fields(given, accepted, "setting")
    for parameter in accepted:
        variadic = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if parameter.default is parameter.empty and not variadic and parameter.name not in settings:
            raise InputError(f"The setting {parameter.name} has no default. Give it a value.")
    return settings


def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    listed = inspect.signature(function).parameters.values()
    return {item.name: item.default for item in listed if item.default is not item.empty}


def _settings_of(learner: Any) -> dict[str, Any]:
    return {field.name: getattr(learner, field.name) for field in dataclasses.fields(learner)}


def _record(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {key: recordable(value) for key, value in settings.items()}


def _define(
    code: Any, settings: Mapping[str, Any], built_in: Mapping[str, Any], *arguments: Any
) -> dict[str, Any]:
    """What identifies a family or a learner. Ours need no digest, as the versions are stored."""
    name = next((name for name, ours in built_in.items() if ours is code), None)
    return {
        "name": name or getattr(code, "__name__", type(code).__name__),
        "settings": _record(settings),
        "digest": None if name else digest([code, arguments]),
    }
