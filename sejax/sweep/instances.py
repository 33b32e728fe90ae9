"""Building a game's instances where they are needed, always one by one and on the CPU.

So an instance is the same in every batch and on every device, and a family compiles once for all
the learners that play it.
"""

import contextlib
import dataclasses
import functools
import itertools
import pickle
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import sejax
from sejax import environment, planning
from sejax.errors import SweepError
from sejax.results import keys, outcomes
from sejax.sweep import lookup, programs
from sejax.sweep.fingerprint import digest

GAMES_KEPT = 4
_ROUNDING_STEPS = 3


class Instance(NamedTuple):
    game: sejax.Game
    spread: Any  # [], as in `planning.scale`
    resolution: Any  # []


@dataclass(frozen=True, eq=False)
class Builder:
    """A family with its settings, or one fixed game, as it travels to the workers."""

    source: Any
    shape: sejax.Game  # its arrays hold only shapes, unless it is fixed
    definition: dict[str, Any]  # as in sweep.json
    varying: tuple[bool, ...]  # for each of the game's arrays, whether it depends on the key
    is_own: bool  # a family that its definition does not determine
    # Empty unless the sweep has any code of the user's. That may read files, so a worker that
    # serves several sweeps must not reuse what it traced for another.
    sweep_id: str

    @property
    def is_fixed(self) -> bool:
        return isinstance(self.source, sejax.Game)

    def settings(self) -> contextlib.AbstractContextManager[None]:
        return environment.applied(self.definition["x64"], self.definition["jax"])

    def build(self, base_seed: int, instance: int) -> Instance:
        """Call this within `settings()`."""
        return self._generate(base_seed, instance) if any(self.varying) else self._only_instance

    def known(self, base_seed: int) -> sejax.Game:
        """What a learner knows of the first instance beforehand. The rest has only its shape."""
        if self.is_fixed:
            return self.source

        def known_parts(key_data: jax.Array) -> dict[str, Any]:  # [2] uint32
            game = self.source(keys.as_key(key_data))
            return {"initial": game.initial, "return_bounds": game.return_bounds}

        parts = self._compiled(known_parts)(keys.instance_key_data(base_seed, 0))
        return dataclasses.replace(self.shape, **parts)

    def examine(self, built: Instance) -> tuple[float, str]:
        """Its `usual_difference` and its digest. Our random families need neither."""
        if not any(self.varying):
            return self._only_content
        return _content(built.game) if self.is_own else (0, "")

    @functools.cached_property
    def _only_instance(self) -> Instance:
        if not self.is_fixed:
            return self._generate(0, 0)
        leaves, structure = jax.tree.flatten(jax.device_put(self.source, _host()))

        def measure(leaves: list[jax.Array]) -> tuple[Any, ...]:
            return tuple(planning.scale(jax.tree.unflatten(structure, leaves)))

        program = programs.compiled(measure, (leaves,), _host(), describe_shape(self.source))
        return Instance(jax.tree.unflatten(structure, leaves), *program(leaves))

    @functools.cached_property
    def _only_content(self) -> tuple[float, str]:
        return _content(self._only_instance.game)

    def _generate(self, base_seed: int, instance: int) -> Instance:
        leaves, *scale = self._program(keys.instance_key_data(base_seed, instance))
        return Instance(jax.tree.unflatten(jax.tree.structure(self.shape), leaves), *scale)

    @functools.cached_property
    def _program(self) -> Any:
        def build(key_data: jax.Array) -> tuple[Any, ...]:  # [2] uint32
            game = dataclasses.replace(self.source(keys.as_key(key_data)), names=None)
            if self.is_own and describe_shape(game) != describe_shape(self.shape):
                raise SweepError(
                    f"{self.definition['name']} gave a worker other states or actions than it gave "
                    "the sweep. A family must draw only from its key, and what it reads must be "
                    "the same for every worker."
                )
            return jax.tree.leaves(game), *planning.scale(game)

        return self._compiled(build)

    def _compiled(self, of_key_data: Callable[[jax.Array], Any]) -> Any:
        with lookup.recorded_warnings():  # the sweep showed them when it checked the game
            arguments = (keys.instance_key_data(0, 0),)
            return programs.compiled(of_key_data, arguments, _host(), self.definition)


@functools.lru_cache(maxsize=GAMES_KEPT)
def load_builder(pickled: bytes) -> Builder:  # from this sweep's own process
    with jax.enable_x64(True):  # so that unpickling narrows no array
        builder = pickle.loads(pickled)
    if builder.sweep_id:
        programs.note_own_code()
    return builder


def instance_digests(pickled: bytes, base_seed: int, instances: Sequence[int]) -> list[str]:
    builder = load_builder(pickled)
    with builder.settings():
        return [digest(builder.build(base_seed, instance).game) for instance in instances]


def format_1_digests(pickled: bytes) -> set[str]:
    """Those that a fixed game may have had. Format 1 could round its return bounds inward."""
    game = load_builder(pickled).source
    low, high = map(np.asarray, game.return_bounds)
    lows, highs = (
        itertools.accumulate([toward] * _ROUNDING_STEPS, np.nextafter, initial=bound)
        for bound, toward in ((low, high), (high, low))
    )
    bounds = itertools.product(lows, highs)
    return {digest(dataclasses.replace(game, return_bounds=pair)) for pair in bounds}


def describe_shape(game: sejax.Game) -> Any:
    """All that a compiled program knows of a game that it takes as an argument."""
    leaves, structure = jax.tree.flatten(game)
    return digest(game.layout), str(structure), [(np.shape(x), str(x.dtype)) for x in leaves]


def as_file(game: sejax.Game) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        sejax.save_game(Path(folder, "game.npz"), game)
        return Path(folder, "game.npz").read_bytes()


def _content(game: sejax.Game) -> tuple[float, str]:
    rewards, probabilities = (
        np.asarray(table)[: game.num_edges] for table in (game.rewards, game.probabilities)
    )
    return outcomes.usual_difference(rewards[probabilities > 0]), digest(game)


def _host() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return jax.local_devices()[0]
