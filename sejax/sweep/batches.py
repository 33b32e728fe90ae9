"""Cutting the runs that a folder lacks into batches, each of which is stored as one file."""

import collections
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sejax._text import format_bytes
from sejax.errors import InputError
from sejax.model.game import Game
from sejax.results.protocol import Protocol
from sejax.sweep.pairs import Pair, signature
from sejax.sweep.spec import Spec

# A CPU gains nothing from large batches, so its batches are sized for balance and progress.
_BATCHES_PER_WORKER = 32
_MIN_BATCH_EPISODES = 20_000  # below this, storing a batch costs more than running it
_MAX_BATCH_EPISODES = 4_000_000
_MAX_BATCH_RUNS = 4096
_MAX_ACCELERATOR_RUNS = 2**16
# Runs share a call where there are many, as the Python around each call holds the GIL. With few
# widths to choose from, sweeps of different sizes find the same program in the cache.
_CPU_WIDTHS = (32, 8, 1)
_LEAST_CALLS = 8  # for each pair, so that padding the last one wastes little


class Capacity(NamedTuple):
    """The workers and the memory that an executor has for running batches."""

    platform: str
    workers: int  # batches that can run at once
    sharing: int  # of those, how many draw on one memory
    budget: int  # the bytes that they may take of it


@dataclass(frozen=True, eq=False)
class Batch:
    pair: Pair
    protocol: Protocol
    runs: np.ndarray  # [runs, 2]: instance and seed. All the instances have one shape.
    width: int  # runs in one call of the compiled program; a shorter call is padded

    @property
    def example(self) -> Game:
        """A game of the shape that all of its instances have."""
        family = self.pair.family
        return family.examples[family.shape_number(int(self.runs[0, 0]))]

    @property
    def shape(self) -> Hashable:
        """A key that is equal for batches whose games have the same shape."""
        family = self.pair.family
        return family, family.shape_number(int(self.runs[0, 0]))

    @property
    def program(self) -> Hashable:
        """A key that is equal for batches that share a compiled program."""
        return self.shape, signature(self.pair.learner), self.protocol, self.width


class Finished(NamedTuple):
    content: bytes  # of the batch file
    games: dict[str, bytes]  # the game files that go with it, by their paths in the folder
    versions: dict[str, str]  # of the process that ran it


def make_batches(
    spec: Spec,
    protocol: Protocol,
    pairs: Sequence[Pair],
    missing: Mapping[str, np.ndarray],  # for each pair's id, [runs, 2]: instance and seed
    capacity: Capacity,
) -> list[Batch]:
    """The batches, in the order in which to start them."""
    batches = []
    for pair in {pair.id: pair for pair in pairs}.values():  # two spellings share an id
        for runs in by_shape(pair, missing[pair.id]):
            size, width = batch_size(spec, pair, capacity)
            batches += [
                Batch(pair, protocol, runs[i : i + size], width) for i in range(0, len(runs), size)
            ]

    # Each program's first batch goes ahead of that game's others, so that they compile together.
    shapes, started = {}, collections.Counter()  # type: dict[Hashable, int], collections.Counter

    def place(batch: Batch) -> tuple[int, bool]:
        started[batch.program] += 1
        return shapes.setdefault(batch.shape, len(shapes)), started[batch.program] > 1

    return sorted(batches, key=place)


def batch_size(spec: Spec, pair: Pair, capacity: Capacity) -> tuple[int, int]:
    """The runs in a batch and in a call. They follow from the whole sweep, not what is left."""
    runs, fitting = spec.instances * spec.seeds, capacity.budget // pair.run_bytes
    if spec.batch_size:
        size = min(spec.batch_size, runs)
        if size > fitting:
            raise InputError(
                f"Batches of {size:,} runs of {pair} need {format_bytes(size * pair.run_bytes)}, "
                f"and the budget is {format_bytes(capacity.budget)}. Lower --batch-size or raise "
                "--memory."
            )
    else:
        size = min(fitting // capacity.sharing, math.ceil(spec.runs / capacity.workers))
        if capacity.platform == "cpu":
            episodes = spec.runs * spec.episodes // (capacity.workers * _BATCHES_PER_WORKER)
            episodes = min(max(episodes, _MIN_BATCH_EPISODES), _MAX_BATCH_EPISODES)
            size = min(size, _MAX_BATCH_RUNS, episodes // spec.episodes)
        size = min(max(size, 1), _MAX_ACCELERATOR_RUNS)
        size = math.ceil(runs / math.ceil(runs / size))  # even batches need the least padding
    if len(pair.family.examples) > 1:  # few runs may share a shape
        return size, 1 if capacity.platform == "cpu" else min(size, spec.seeds)
    if capacity.platform != "cpu":
        return size, size
    if not pair.learner.local:  # a network would round differently in a call of another width
        return size, 1
    for width in _CPU_WIDTHS:
        is_even = size % width == 0 or not spec.batch_size
        if is_even and size >= width and runs >= _LEAST_CALLS * width:
            break
    return size - size % width, width


def by_shape(pair: Pair, runs: np.ndarray) -> list[np.ndarray]:
    """Split `[runs, 2]` into groups whose instances have one shape."""
    if len(pair.family.examples) == 1:
        return [runs]
    shapes = np.array([*map(pair.family.shape_number, runs[:, 0].tolist())])
    return [runs[shapes == shape] for shape in np.unique(shapes)]
