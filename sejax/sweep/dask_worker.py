"""The two functions that run on a Dask worker: one describes it, and one runs a batch."""

import contextlib
import dataclasses
import functools
import os
import pickle
import socket
import threading
import traceback
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from sejax import environment, parallel
from sejax._threads import Threads
from sejax.errors import InputError, SweepError
from sejax.sweep import pickling
from sejax.sweep.batches import Batch, Capacity, Finished
from sejax.sweep.compilation_cache import compilation_cache
from sejax.sweep.compute import Trainer
from sejax.sweep.executor import accelerator_memory
from sejax.sweep.families import Family

PROCESS_BYTES = 400_000_000  # Python, JAX and the compiler, on top of the budget for arrays

_preparing = threading.Lock()  # users' Python runs on one thread at a time, as it does locally
_for_life = contextlib.ExitStack()  # of the worker


class Offer(NamedTuple):
    versions: dict[str, str]
    threads: int
    memory_limit: int
    usable: int  # the bytes that are left below the point at which Dask pauses it
    gpu_bytes: int  # 0 without a GPU
    gpu: str  # which one it would use


@dataclasses.dataclass(frozen=True)
class Setup:
    """The settings that all of a sweep's batches share, which a worker receives once."""

    sweep_id: str
    versions: dict[str, str] = dataclasses.field(compare=False)  # the command's
    capacity: Capacity


def describe(dask_worker: Any) -> Offer:
    import distributed

    manager = dask_worker.memory_manager
    limit = manager.memory_limit or distributed.system.MEMORY_LIMIT
    usable = int(limit * (manager.memory_pause_fraction or 1)) - PROCESS_BYTES
    gpu_bytes = accelerator_memory() if jax.default_backend() == "gpu" else 0
    first = os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0].strip()
    gpu = f"GPU {first} of {socket.gethostname()}"
    return Offer(environment.versions(), dask_worker.state.nthreads, limit, usable, gpu_bytes, gpu)


def pack(batch: Batch) -> tuple[bytes, Any]:
    """The batch without its family, which travels only once."""
    pair = dataclasses.replace(batch.pair, family=None)  # type: ignore[arg-type]
    return pickling.dumps(pair), (batch.protocol, batch.runs, batch.width)


def run_batch(setup: Setup, family: bytes, packed: tuple[bytes, Any]) -> Finished | Exception:
    """Run a batch. An error is returned, in a form that needs none of the user's code."""
    try:
        # Before anything is unpickled: this worker may have joined after the others were checked.
        if problem := mismatch(setup.versions, environment.versions()):
            raise SweepError(f"A Dask worker {problem}")
        device = parallel.devices(setup.capacity.platform)[0]
        with jax.default_device(device):  # so that a sweep on the CPU leaves the GPU alone
            with _preparing:
                trainer, pair = _trainer(setup, device), _load(setup, packed[0])
                pair = dataclasses.replace(pair, family=_load_family(setup, family))
                run = trainer.prepare(Batch(pair, *packed[1]))
            return run()
    except (InputError, SweepError) as error:
        return error
    except (Exception, SystemExit):
        return SweepError(f"A Dask worker failed.\n\n{traceback.format_exc().strip()}")


def mismatch(command: Mapping[str, str], worker: Mapping[str, str]) -> str | None:
    """Describe how a worker's versions differ from the sweep's, if they do."""

    def essentials(versions: Mapping[str, str]) -> list[str]:
        python = versions["python"].rpartition(".")[0]
        return [python, *(versions[name] for name in ("sejax", "source", "jax", "jaxlib"))]

    if essentials(command) == essentials(worker):
        return None
    return (
        f"has {in_words(worker)}, and the command has {in_words(command)}. "
        "Install the same on both."
    )


def in_words(versions: Mapping[str, str]) -> str:
    text = "Python {python}, JAX {jax}, jaxlib {jaxlib} and sejax {sejax} (source {source})"
    return text.format(**versions)


@functools.lru_cache(maxsize=2)
def _trainer(setup: Setup, device: Any) -> Trainer:
    jax.clear_caches()  # an earlier sweep may have traced the same function with other data
    return Trainer(device, setup.capacity.budget, _compiler())


@functools.cache
def _compiler() -> Threads:
    _for_life.enter_context(compilation_cache(print))
    return Threads(1)


@functools.lru_cache(maxsize=64)
def _load(setup: Setup, pickled: bytes) -> Any:
    """Unpickle what the sweep's own process sent, once, so that functions keep their identity."""
    with jax.enable_x64(True):  # or unpickling would narrow float64 arrays
        return pickle.loads(pickled)


@functools.lru_cache(maxsize=4)
def _load_family(setup: Setup, pickled: bytes) -> Family:
    family = _load.__wrapped__(setup, pickled)
    family.arrive()
    return family
