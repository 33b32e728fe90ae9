"""Cutting a sweep into batches that fit the memory budget."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from sejax.errors import InputError
from sejax.sweep.spec import Protocol, Spec

if TYPE_CHECKING:
    import numpy as np

WORKER_BYTES = 400_000_000  # Python, JAX and the compiler, on top of the budget for arrays

# A CPU gains nothing from large batches, so its batches are sized for balance and progress.
_BATCHES_PER_LANE = 32
_MIN_BATCH_EPISODES = 20_000  # below this, storing a batch costs more than running it
_MAX_BATCH_EPISODES = 4_000_000
_MAX_BATCH_RUNS = 4096


class Devices(NamedTuple):
    """The JAX devices of one worker."""

    platform: str
    count: int  # type: ignore[assignment]
    memory: int | None  # of each accelerator; None on CPU


class Capacity(NamedTuple):
    platform: str
    lanes: int  # batches that can run at once
    sharing: int  # lanes that draw on the same memory
    memory: int  # the size of that memory


@dataclass(frozen=True, eq=False)
class Pair:
    """A game and a learner, checked and ready to run."""

    record: dict[str, Any]  # what the results folder keeps of it
    game: bytes  # pickled, like `learner`, so that a process without JAX can pass it on
    learner: bytes
    program: int  # equal for pairs that share a compilation
    run_bytes: int
    notes: tuple[str, ...]

    @property
    def id(self) -> str:
        return self.record["id"]

    def __str__(self) -> str:
        return f"{self.record['learner']} on {self.record['game']}"


@dataclass(frozen=True, eq=False)
class Batch:
    pair: Pair
    protocol: Protocol
    runs: np.ndarray  # [runs, 2]: instance and seed
    width: int  # runs in one vmapped call; a short call is padded, and so compiles nothing new

    def arguments(self) -> tuple[Any, ...]:
        """The arguments of `compute.run_batch`."""
        return self.pair.game, self.pair.learner, self.protocol, self.runs, self.width


@dataclass(frozen=True)
class Plan:
    batches: list[Batch]
    lanes: int
    budget: int
    capacity: Capacity

    @property
    def runs(self) -> int:
        return sum(len(batch.runs) for batch in self.batches)

    @property
    def peak_bytes(self) -> int:
        """The most that the batches take of any one memory."""
        sizes = (max(len(b.runs), b.width) * b.pair.run_bytes for b in self.batches)
        largest = max(sizes, default=0)
        return largest * min(self.lanes, self.capacity.sharing, len(self.batches))


def make_plan(
    spec: Spec,
    pairs: Sequence[Pair],
    missing: Mapping[str, np.ndarray],  # for each pair's id, [runs, 2]: instance and seed
    capacity: Capacity,
    budget: int,
) -> Plan:
    largest = max(pair.run_bytes for pair in pairs)
    lanes, sharing = capacity.lanes, capacity.sharing
    if lanes == sharing:  # on one machine, leave cores idle rather than refuse a large game
        lanes = sharing = max(1, min(lanes, budget // largest))

    batches = []
    # Two spellings of the same pair share an id, and so their runs.
    for pair in {pair.id: pair for pair in pairs}.values():
        fitting = budget // sharing // pair.run_bytes
        size = _batch_size(spec, capacity.platform, lanes, max(1, fitting))
        if size > fitting:
            needed = format_bytes(size * pair.run_bytes * sharing)
            raise InputError(
                f"Batches of {size:,} runs of {pair} need {needed}, and the budget is "
                f"{format_bytes(budget)}. Lower --batch-size or raise --memory."
            )
        # A CPU takes a call's runs one after another anyway, and with one run in each call the
        # same compilation serves sweeps of every size.
        width = 1 if capacity.platform == "cpu" and not spec.batch_size else size
        runs, protocol = missing[pair.id], spec.protocol
        batches += [
            Batch(pair, protocol, runs[i : i + size], width) for i in range(0, len(runs), size)
        ]
    return Plan(batches, lanes, budget, capacity)


def _batch_size(spec: Spec, platform: str, lanes: int, fitting: int) -> int:
    """The size for the whole sweep, not for what is left, so that a resume compiles nothing."""
    runs = spec.instances * spec.seeds
    if spec.batch_size:
        return min(spec.batch_size, runs)
    size = min(fitting, _MAX_BATCH_RUNS, math.ceil(spec.runs / lanes))
    if platform == "cpu":
        episodes = spec.runs * spec.episodes // (lanes * _BATCHES_PER_LANE)
        episodes = min(max(episodes, _MIN_BATCH_EPISODES), _MAX_BATCH_EPISODES)
        size = min(size, max(1, episodes // spec.episodes))
    return math.ceil(runs / math.ceil(runs / size))  # even batches need the least padding


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
