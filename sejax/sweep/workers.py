"""The workers that run batches, and how large a batch should be. `cluster` has Dask's workers."""

import collections
import contextlib
import itertools
import math
import typing
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from sejax._support import cache, compat, machine
from sejax._support.messages import format_bytes
from sejax._support.threads import Threads, as_finished
from sejax.errors import InputError
from sejax.sweep.compute import Batch, Finished, Trainer
from sejax.sweep.pairs import Pair
from sejax.sweep.protocol import Protocol
from sejax.sweep.spec import Spec
from sejax.training import parallel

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
_ASSUMED_ACCELERATOR_BYTES = 4 * 10**9  # for one that does not tell its memory


class Capacity(NamedTuple):
    """The threads and the memory that there are for running batches."""

    platform: str
    workers: int  # batches that can run at once
    sharing: int  # of those, how many draw on one memory
    budget: int  # the bytes that they may take of it


class Workers(typing.Protocol):
    capacity: Capacity

    def run(self, batches: Sequence[Batch]) -> Iterator[tuple[Batch, Finished]]:
        """Run the batches, and yield each one as it finishes."""

    def close(self) -> None:
        """Give up what is still running, without waiting for it."""


class LocalWorkers:
    """A thread for each core, or for each accelerator."""

    def __init__(self, spec: Spec, platform: str) -> None:
        devices = parallel.devices(platform)
        if platform == "cpu":
            workers = sharing = spec.workers or machine.core_count()
            memory = machine.available_memory()
        else:
            workers, sharing, memory = len(devices), 1, accelerator_memory()
        budget = spec.memory or memory // 2
        self.capacity = Capacity(platform, workers, sharing, budget)
        self._runners, self._compilers = Threads(workers), Threads(workers)
        self._trainers = [Trainer(x, platform, budget, self._compilers) for x in devices]

    def run(self, batches: Sequence[Batch]) -> Iterator[tuple[Batch, Finished]]:
        trainers = itertools.cycle(self._trainers)

        def submit(batch: Batch) -> Future[Finished]:
            return self._runners.submit(next(trainers).prepare(batch))

        for batch, future in as_finished(submit, batches, lambda: 2 * self.capacity.workers):
            yield batch, future.result()

    def measure(self, batches: Sequence[Batch]) -> Iterator[tuple[Batch, int]]:
        """Compile each batch's program, and yield the memory that one call of it takes."""
        trainer = self._trainers[0]
        for batch, _ in as_finished(trainer.compile, batches, lambda: self.capacity.workers):
            yield batch, trainer.call_bytes(batch)

    def close(self) -> None:
        self._runners.shutdown()
        self._compilers.shutdown()


def choose_platform(
    wanted: str, stored: str | None, notify: Callable[[str], None], backend: str | None = None
) -> str:
    """Choose the GPU if there is one, unless `--device` or the folder's runs say otherwise.

    `backend` is the best that the workers have, by default this process's.
    """
    if wanted == "cpu":
        return "cpu"
    backend = backend or jax.default_backend()
    if wanted == "gpu" and backend != "gpu":
        raise InputError(
            "--device gpu: JAX finds no GPU. Install it with support for yours, as in "
            'pip install "jax[cuda13]", and check JAX_PLATFORMS and CUDA_VISIBLE_DEVICES.'
        )
    if backend not in ("cpu", "gpu"):
        notify(f"Using the CPU: sejax needs float64, which JAX's {backend} backend lacks.")
        return "cpu"
    if backend == "gpu" and wanted == "auto" and stored == "cpu":
        notify("Using the CPU, like the stored runs. A GPU may round differently; see --device.")
        return "cpu"
    return backend


def accelerator_memory() -> int:
    """The bytes that the smallest local accelerator offers."""
    limits = (
        (device.memory_stats() or {}).get("bytes_limit") for device in parallel.devices("gpu")
    )
    return min(limit or _ASSUMED_ACCELERATOR_BYTES for limit in limits)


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
    shapes: dict[Hashable, int] = {}
    started = collections.Counter[Hashable]()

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


@contextlib.contextmanager
def compilation_cache(notify: Callable[[str], None]) -> Iterator[None]:
    """Within this, compiled programs are kept where JAX is told to, or else in the user's cache."""
    chosen = jax.config.values["jax_compilation_cache_dir"]
    if not jax.config.values["jax_enable_compilation_cache"] or "://" in (chosen or ""):
        yield
        return
    folder = Path(chosen or cache.default_folder() / "compiled")
    if problem := cache.why_unfit(folder):
        notify(f"Compiled programs are not kept in {folder}: {problem}.")
        before = _configure_cache({"jax_enable_compilation_cache": False})
    else:
        if not chosen:
            cache.trim(folder, "*-cache")
        seconds = {"jax_persistent_cache_min_compile_time_secs": 0.05}
        before = _configure_cache({"jax_compilation_cache_dir": str(folder)} | seconds)
    try:
        # A kill or a full disk can cut an entry short, and JAX never writes over one.
        with compat.unreadable_cache_entries(lambda name: (folder / name).unlink(missing_ok=True)):
            yield
    finally:
        _configure_cache(before)


def _configure_cache(settings: dict[str, Any]) -> dict[str, Any]:
    before = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    compat.reopen_compilation_cache()
    return before
