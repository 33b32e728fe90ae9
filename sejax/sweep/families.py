"""A sweep's games. Each is a `Family`, which builds the instance that has a given number.

Instances are built one by one and on the CPU, so each is the same in every batch and on every
device.
"""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
from tqdm import tqdm

from sejax import games
from sejax._support import environment
from sejax.errors import InputError
from sejax.formats import storage, validate
from sejax.model.game import Game
from sejax.sweep import fingerprint, openspiel_process, user_code, values
from sejax.sweep.entries import OPENSPIEL, Entry, format_label
from sejax.sweep.protocol import as_key, instance_key_data


@dataclass(frozen=True)
class Source:
    """A game entry whose name has been looked up. Nothing is built yet."""

    label: str
    make: functools.partial[Any]
    takes_key: bool = False
    is_own: bool = False  # code or data that its name and settings do not determine
    definition: dict[str, Any] | None = None  # None for a game that only its content defines
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)  # as they were typed
    defaults: dict[str, Any] = dataclasses.field(default_factory=dict)

    def call(self, base_seed: int, instance: int) -> Game:
        """Build an instance in Python, without tracing."""
        if not self.takes_key:
            return _a_game(self.make())
        return _a_game(self.make(as_key(instance_key_data(base_seed, instance))))


def find_source(entry: Entry) -> Source:
    """Look up a game's name, and check its settings."""
    found = entry.source
    if isinstance(found, str) and found.lower().startswith(OPENSPIEL):
        settings = values.check_settings(games.from_openspiel, entry.settings, skip=1)
        text = found[len(OPENSPIEL) :].strip()
        make = functools.partial(openspiel_process.import_game, text, **settings)
        return Source(entry.label, make, settings=entry.settings)
    if isinstance(found, str):
        found = user_code.look_up(found, games.FAMILIES, "game")
    if isinstance(found, Path | Game):
        if entry.settings:
            raise InputError("A fixed game takes no settings.")
        load: Any = storage.load_game if isinstance(found, Path) else _checked
        load = functools.partial(load, found)
        return Source(entry.label or "game", load, is_own=isinstance(entry.source, str))
    if not callable(found):
        raise InputError(f"{found!r} is not a Game, nor a function from a key to one.")

    takes_key = _takes_key(found, entry.settings)
    make = functools.partial(found, **entry.settings_for(found, takes_key))
    defaults = values.defaults(make.func, skip=takes_key + len(make.args))
    definition = fingerprint.define([make.func], defaults | make.keywords, games.FAMILIES)
    label = entry.label or format_label(definition["name"], fingerprint.recorded(make.keywords))
    has_own_data = bool(make.args) or not fingerprint.is_plain([*make.keywords.values()])
    is_own = bool(definition["digest"]) or has_own_data
    return Source(label, make, takes_key, is_own, definition, {}, fingerprint.recorded(defaults))


class Family:
    """The instances of one game. A function of a key is compiled if it can be, and else called.

    Attributes:
        first: instance 0.
        traced: the jitted function from a key's data to its game, if there is one.
        varying: for each of a game's arrays, whether it depends on the key.
        calls_python: whether building an instance runs the user's function again.
        digests: those of the instances that have been checked, by their numbers.
        examples: one instance of each shape that has been seen.
    """

    def __init__(self, source: Source, base_seed: int) -> None:
        self.source, self.base_seed = source, base_seed
        self.jax_settings = environment.settings()
        with self.building():
            varying = self._trace()
            self.first = self._build(0)
            if source.is_own:
                self._validate(self.first, 0)
        self.varying = varying or (self.calls_python,) * len(jax.tree.leaves(self.first))
        self.digests = {0: fingerprint.digest(self.first)}
        self.examples = [self.first]
        self._shape_numbers = {0: 0}

    @property
    def label(self) -> str:
        return self.source.label

    @property
    def is_fixed(self) -> bool:
        """Whether all instances are one game."""
        return not any(self.varying)

    @property
    def definition(self) -> dict[str, Any]:
        """Its name, settings and digest, as in sweep.json."""
        settings = fingerprint.recorded(self.source.settings)
        by_content = {"name": "fixed", "settings": settings, "digest": self.digests[0]}
        return self.source.definition or by_content

    @property
    def rounding_matters(self) -> bool:
        """Whether rounding can change the course of a run, as it may between versions of JAX."""
        return any(
            game.is_stochastic
            or not game.layout.is_turn_based
            or game.horizon is None
            or game.value_dtype != game.rewards.dtype
            for game in self.examples
        )

    @contextlib.contextmanager
    def building(self) -> Iterator[None]:
        """The context in which to call `game`, on any thread or machine."""
        with environment.applied(self.jax_settings), jax.default_device(host_device()):
            yield

    def game(self, instance: int) -> Game:
        return self.first if self.is_fixed or instance == 0 else self._build(instance)

    def shape_number(self, instance: int) -> int:
        """The place in `examples` of a checked instance's shape."""
        return self._shape_numbers.get(instance, 0)

    def check(self, instances: Iterable[int]) -> None:
        """Build these instances of a user's family, and refuse one that is no valid game."""
        if self.is_fixed or not self.source.is_own:
            return
        numbers = {shape_of(game): number for number, game in enumerate(self.examples)}
        unchecked = [instance for instance in instances if instance not in self.digests]
        with self.building():
            for instance in tqdm(unchecked, f"Checking {self.label}", leave=False, delay=10):
                self._validate(game := self.game(instance), instance)
                self.digests[instance] = fingerprint.digest(game)
                if self.calls_python:
                    self._shape_numbers[instance] = numbers.setdefault(shape_of(game), len(numbers))
                    self.examples += [game] * (len(numbers) - len(self.examples))

    def expect(self, instance: int, digest: str) -> None:
        """Refuse a game with this digest if that instance was another when it was checked."""
        if self.digests.get(instance, digest) != digest:
            raise InputError(
                f"{self.label!r} gave two different games for instance {instance}. A family must "
                "draw only from its key, and what it reads must be the same each time. To use "
                "NumPy, seed it with np.random.default_rng(jax.random.key_data(key).tolist())."
            )

    def __getstate__(self) -> dict[str, Any]:
        """What travels to a Dask worker. A compiled program cannot."""
        state = vars(self) | {"traced": None, "_compiled": None}
        if self.is_fixed:
            game = dataclasses.replace(self.first, names=None)  # large, and of no use in training
            source = dataclasses.replace(self.source, make=functools.partial(_a_game, game))
            state |= {"source": source, "first": game, "examples": [game]}
        return state

    def arrive(self) -> None:
        """Compile the family on a Dask worker, and check that it builds the same game there."""
        if not (self.is_fixed or self.calls_python):
            with self.building():
                self._trace()
                self.expect(0, fingerprint.digest(self._build(0)))

    def _trace(self) -> tuple[bool, ...]:
        """Compile the family if it can be, and return which of its arrays depend on the key."""
        self.traced: Any = None
        self._compiled: Any = None
        self.calls_python = self.source.takes_key
        if not self.source.takes_key:
            return ()
        make, key_data = self.source.make, instance_key_data(0, 0)
        build = jax.jit(lambda key_data: _a_game(make(as_key(key_data))))
        try:
            lowered, varying = build.lower(key_data), _depends_on(build, key_data)
        except Exception:  # if tracing is not the cause, calling the family raises the error again
            return ()
        self.traced, self._compiled, self.calls_python = build, lowered.compile(), False
        return varying

    def _build(self, instance: int) -> Game:
        if self._compiled:
            return self._compiled(instance_key_data(self.base_seed, instance))
        with (
            _naming(instance)
            if self.source.takes_key and self.source.is_own
            else contextlib.nullcontext()
        ):
            return self.source.call(self.base_seed, instance)

    def _validate(self, game: Game, instance: int) -> None:
        """Make the checks that tracing skipped."""
        with _naming(instance):
            try:
                validate.game(game)
            except ValueError:
                if self._compiled:  # called directly, a constructor says which argument is wrong
                    self.source.call(self.base_seed, instance)
                raise


def shape_of(game: Game) -> tuple[Any, ...]:
    """All that a compiled program knows of a game that it takes as an argument."""
    leaves, structure = jax.tree.flatten(dataclasses.replace(game, names=None))
    return structure, *((leaf.shape, leaf.dtype) for leaf in leaves)


def _depends_on(function: Callable[[Any], Any], argument: Any) -> tuple[bool, ...]:
    """For each array of the function's result, whether `vmap` over the argument batches it."""
    varying: list[bool] = []

    @jax.custom_batching.custom_vmap
    def watch(arrays: list[jax.Array]) -> list[jax.Array]:
        return arrays

    @watch.def_vmap
    def note_batched(size: int, batched: Any, arrays: list[jax.Array]) -> Any:
        varying[:] = batched[0]
        return arrays, batched[0]

    jax.eval_shape(jax.vmap(lambda x: watch(jax.tree.leaves(function(x)))), argument[None])
    return tuple(varying)


def _takes_key(function: Callable[..., Any], given: dict[str, Any]) -> bool:
    """Whether a family's first parameter is a key. If it is a setting, there is just one game."""
    first = next(iter(inspect.signature(function).parameters.values()), None)
    if first is None or first.kind in (first.KEYWORD_ONLY, first.VAR_KEYWORD):
        return False
    is_setting = first.name.lower() in given or isinstance(first.default, int | float | str)
    return first.name in ("key", "rng") or not is_setting


@contextlib.contextmanager
def _naming(instance: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, ValueError) and not user_code.is_users_fault(error):
            raise InputError(f"in instance {instance}, {error}") from None
        error.add_note(f"sejax was building instance {instance}")
        raise


def _a_game(made: Any) -> Game:
    if not isinstance(made, Game):
        raise InputError(f"the family returns a {type(made).__name__}, not a Game.")
    return made


def _checked(game: Game) -> Game:
    validate.game(game)
    return game


def host_device() -> Any:
    """The CPU, as a JAX device."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return jax.local_devices()[0]
