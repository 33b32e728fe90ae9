"""Cutting a sweep into batches that fit the memory budget."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from sejax.errors import InputError
from sejax.results.protocol import Protocol
from sejax.sweep.spec import Spec
from sejax.sweep.typed import format_bytes

if TYPE_CHECKING:
    import numpy as np

WORKER_BYTES = 400_000_000  # Python, JAX and the compiler, on top of the budget for arrays

# A CPU gains nothing from large batches, so its batches are sized for balance and progress.
_BATCHES_PER_LANE = 32
_MIN_BATCH_EPISODES = 20_000  # below this, storing a batch costs more than running it
_MAX_BATCH_EPISODES = 4_000_000
_MAX_BATCH_RUNS = 4096
_MAX_ACCELERATOR_RUNS = 2**16
_ASSUMED_ACCELERATOR_BYTES = 4 * 10**9  # for one that does not tell its memory


class Process(NamedTuple):
    """What the processes of a sweep must have in common."""

    versions: dict[str, str]
    settings: dict[str, Any]  # JAX's, where they cannot travel with a job

    def mismatch(self, worker: Process) -> str | None:
        """The rest of a sentence about a worker that would give other results."""
        if self._essentials() != worker._essentials():
            return f"has {worker}, and the command has {self}. Install the same on both."
        if self.settings != worker.settings:
            return f"has the JAX settings {worker.settings}, and the command has {self.settings}."
        return None

    def _essentials(self) -> list[str]:
        python = self.versions["python"].rpartition(".")[0]
        return [python, *(self.versions[name] for name in ("sejax", "source", "jax", "jaxlib"))]

    def __str__(self) -> str:
        text = "Python {python}, JAX {jax}, jaxlib {jaxlib} and sejax {sejax} (source {source})"
        return text.format(**self.versions)


class Devices(NamedTuple):
    """The JAX devices of one worker."""

    platform: str
    count: int  # type: ignore[assignment]
    memory: int | None  # of each accelerator, if it tells

    @property
    def usable_memory(self) -> int:
        return self.memory or _ASSUMED_ACCELERATOR_BYTES


class Capacity(NamedTuple):
    platform: str
    lanes: int  # batches that can run at once
    sharing: int  # lanes that draw on the same memory
    memory: int  # the size of that memory


class Workload(NamedTuple):
    """What decides the cost of an episode."""

    steps: float = 1
    outcomes: int = 1  # of all edges together
    stochastic: bool = False
    simultaneous: bool = False
    stationary: bool = False
    wide: bool = False  # its values need more digits than its rewards have
    plans: bool = True  # the learner keeps a model

    @property
    def is_exact(self) -> bool:
        """Whether rounding decides nothing, so that every release and device repeats a run."""
        return not (self.stochastic or self.simultaneous or self.stationary or self.wide)


@dataclass(frozen=True, eq=False)
class Pair:
    """A game and a learner, checked and ready to run."""

    record: dict[str, Any]  # what the results folder keeps of it
    game: bytes  # pickled, like the next two, so that a process without JAX can pass it on
    learner: bytes
    metrics: bytes
    program: int  # equal for pairs that share a compilation
    run_bytes: int
    workload: Workload = Workload()  # noqa: RUF009
    hasty: bool = False  # as in `Job`
    own_game: bool = False  # its definition does not determine it
    own_learner: bool = False  # likewise, or there are metrics
    defaults: dict[str, Any] = field(default_factory=dict)  # of the "game" and the "learner"
    files: dict[str, bytes] = field(default_factory=dict)  # for the folder, by their paths there

    @property
    def id(self) -> str:
        return self.record["id"]

    @property
    def labels(self) -> tuple[str, str]:
        return self.record["game"], self.record["learner"]

    @property
    def platform(self) -> str:
        return self.record["device"]

    @property
    def is_own(self) -> bool:
        return self.own_game or self.own_learner

    def __str__(self) -> str:
        return f"{self.record['learner']} on {self.record['game']}"


class Resolved(NamedTuple):
    pairs: list[Pair]
    versions: dict[str, str]
    metric_digests: dict[str, str]


class Job(NamedTuple):
    """What a worker needs of a batch. The pickles come from this sweep's own processes."""

    game: bytes
    learner: bytes
    metrics: bytes
    protocol: Protocol
    runs: np.ndarray  # [runs, 2]: instance and seed
    width: int
    platform: str
    hasty: bool  # its program runs too briefly to repay the compiler's optimisations


class Finished(NamedTuple):
    content: bytes  # of the batch file
    files: dict[str, bytes]  # the games that go with it, by their paths in the folder
    versions: dict[str, str]  # the worker's


@dataclass(frozen=True, eq=False)
class Batch:
    pair: Pair
    protocol: Protocol
    runs: np.ndarray  # [runs, 2]: instance and seed
    width: int  # runs in one vmapped call; a short call is padded, and so compiles nothing new

    def job(self) -> Job:
        pair = self.pair
        pickles = pair.game, pair.learner, pair.metrics
        return Job(*pickles, self.protocol, self.runs, self.width, pair.platform, pair.hasty)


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
    protocol: Protocol,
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
        size = _batch_size(spec, capacity._replace(lanes=lanes), max(1, fitting))
        if size > fitting:
            needed = format_bytes(size * pair.run_bytes * sharing)
            raise InputError(
                f"Batches of {size:,} runs of {pair} need {needed}, and the budget is "
                f"{format_bytes(budget)}. Lower --batch-size or raise --memory."
            )
        # A CPU takes a call's runs one after another anyway, and with one run in each call the
        # same compilation serves sweeps of every size.
        width = 1 if capacity.platform == "cpu" and not spec.batch_size else size
        runs = missing[pair.id]
        batches += [
            Batch(pair, protocol, runs[i : i + size], width) for i in range(0, len(runs), size)
        ]
    return Plan(batches, lanes, budget, capacity)


def accelerator_width(spec: Spec, capacity: Capacity, fitting: int) -> int:
    """As many runs as its memory holds, while every device gets some."""
    return _evened(spec, min(fitting, _MAX_ACCELERATOR_RUNS, math.ceil(spec.runs / capacity.lanes)))


def _batch_size(spec: Spec, capacity: Capacity, fitting: int) -> int:
    """The size for the whole sweep, not for what is left, so that a resume compiles nothing."""
    if spec.batch_size:
        return min(spec.batch_size, spec.instances * spec.seeds)
    if capacity.platform != "cpu":
        return accelerator_width(spec, capacity, fitting)
    episodes = spec.runs * spec.episodes // (capacity.lanes * _BATCHES_PER_LANE)
    episodes = min(max(episodes, _MIN_BATCH_EPISODES), _MAX_BATCH_EPISODES)
    share = math.ceil(spec.runs / capacity.lanes)
    return _evened(spec, min(fitting, _MAX_BATCH_RUNS, share, max(1, episodes // spec.episodes)))


def _evened(spec: Spec, size: int) -> int:
    """Even batches need the least padding."""
    runs = spec.instances * spec.seeds
    return math.ceil(runs / math.ceil(runs / size))
