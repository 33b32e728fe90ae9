"""Building a batch's games, each with what is needed to judge its runs."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from sejax import planning
from sejax.model.game import Game
from sejax.model.policy import Policy
from sejax.results import keys
from sejax.sweep import fingerprint
from sejax.sweep.families import Family


class Instance(NamedTuple):
    game: Game
    scale: planning.Scale
    game_digest: str  # empty where the folder keeps none
    behaviour: Policy | None = None  # that plays it, if the user's function makes one


def one_by_one(family: Family, numbers: Sequence[int], first: Instance) -> Iterator[Instance]:
    """The instances with these numbers. `first` is instance 0."""
    latest, instance = 0, first
    for number in numbers:
        if number != latest and not family.is_fixed:  # an instance's seeds follow one another
            latest, instance = number, build(family, number)
        yield instance


def build(family: Family, number: int) -> Instance:
    game = family.game(number)
    return _instance(family, number, game, planning.scale(dataclasses.replace(game, names=None)))


def trace_builder(family: Family, width: int) -> Any:
    """Trace a program that builds `width` instances of a traceable family in one call."""

    def one(key_data: jax.Array) -> tuple[list[jax.Array], planning.Scale]:
        game = dataclasses.replace(family.traced(key_data), names=None)
        return jax.tree.leaves(game), planning.scale(game)

    def build_batch(key_data: jax.Array) -> tuple[list[jax.Array], planning.Scale]:
        return lax.map(one, key_data)

    return jax.jit(build_batch).trace(jax.ShapeDtypeStruct((width, 2), np.uint32))


def in_calls(
    family: Family, numbers: Sequence[int], builder: Any, width: int
) -> Iterator[Instance]:
    """The instances with these numbers, from `trace_builder`'s program once it is compiled."""
    structure = jax.tree.structure(family.first)
    for start in range(0, len(numbers), width):
        own = numbers[start : start + width]
        key_data = [keys.instance_key_data(family.base_seed, number) for number in own]
        tables, scales = jax.device_get(builder.result()(np.resize(key_data, (width, 2))))
        for place, number in enumerate(own):
            game = jax.tree.unflatten(structure, [table[place] for table in tables])
            yield _instance(family, number, game, planning.Scale(*(x[place] for x in scales)))


def _instance(family: Family, number: int, game: Game, scale: planning.Scale) -> Instance:
    digest = ""  # the first instance of one of our families vouches for the rest
    if family.source.is_own or number == 0:
        family.expect(number, digest := fingerprint.digest(game))
    return Instance(game, jax.device_get(scale), digest)
