"""Where batches run. This file has the interface and this machine's threads; `cluster` has Dask."""

import itertools
import typing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future

import jax

from sejax import machine, parallel
from sejax._threads import Threads, as_finished
from sejax.errors import InputError
from sejax.sweep.batches import Batch, Capacity, Finished
from sejax.sweep.compute import Trainer
from sejax.sweep.spec import Spec

_ASSUMED_ACCELERATOR_BYTES = 4 * 10**9  # for one that does not tell its memory


class Executor(typing.Protocol):
    capacity: Capacity

    def run(self, batches: Sequence[Batch]) -> Iterator[tuple[Batch, Finished]]:
        """Run the batches, and yield each one as it finishes."""

    def close(self) -> None:
        """Give up what is still running, without waiting for it."""


class LocalExecutor:
    """A thread for each core, or for each accelerator."""

    def __init__(self, spec: Spec, platform: str) -> None:
        devices = parallel.devices(platform)
        if platform == "cpu":
            workers = sharing = spec.workers or machine.core_count()
            memory = machine.available_memory()
        else:
            workers, sharing, memory = len(devices), 1, accelerator_memory()
        self.capacity = Capacity(platform, workers, sharing, spec.memory_bytes or memory // 2)
        self._runners, self._compilers = Threads(workers), Threads(workers)
        self._trainers = [Trainer(x, self.capacity.budget, self._compilers) for x in devices]

    def run(self, batches: Sequence[Batch]) -> Iterator[tuple[Batch, Finished]]:
        trainers = itertools.cycle(self._trainers)

        def submit(batch: Batch) -> Future[Finished]:
            return self._runners.submit(next(trainers).prepare(batch))

        for batch, future in as_finished(submit, batches, lambda: 2 * self.capacity.workers):
            yield batch, future.result()

    def measure(self, batches: Sequence[Batch]) -> Iterator[tuple[Batch, int]]:
        """Compile each batch's program, and yield the memory that one call of it takes."""
        trainer = self._trainers[0]
        for batch, future in as_finished(trainer.compile, batches, lambda: self.capacity.workers):
            future.result()
            fitted = trainer.fitted(batch)
            yield batch, trainer.call_bytes(fitted, trainer.compile(fitted).result())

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
