"""Running batches on a Dask cluster. Dask itself reruns the work of a worker that dies.

`DaskWorkers` lives in the sweep's process. `_describe` and `_run_batch` run on the workers, which
may be unable to import the user's code, and so receive it by value.
"""

import collections
import contextlib
import dataclasses
import functools
import io
import itertools
import logging
import marshal
import os
import pickle
import socket
import sys
import threading
import time
import traceback
import types
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import jax

from sejax._support import environment
from sejax._support.messages import format_bytes
from sejax._support.threads import Threads, as_finished
from sejax.errors import InputError, SweepError
from sejax.sweep import store
from sejax.sweep.compute import Batch, Finished, Trainer
from sejax.sweep.families import Family
from sejax.sweep.spec import Spec
from sejax.sweep.workers import Capacity, accelerator_memory, choose_platform, compilation_cache
from sejax.training import parallel

T = TypeVar("T")

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.5
_IDLE_SECONDS = 3  # without an active worker, before the sweep says so
_PAUSED_SECONDS = 30
_FRUITLESS_WORKERS = 3
_SPARE_TASKS = 64  # queued beyond the present workers, so that an adaptive cluster grows
_PROCESS_BYTES = 400_000_000  # Python, JAX and the compiler, on top of the budget for arrays
_LEAST_BYTES = 50_000_000  # that a worker must have left for batches
# These log a traceback for each attempt to reach a scheduler that is gone.
_LOGGERS = ("distributed.client", "distributed.batched", "distributed.comm.tcp")

_preparing = threading.Lock()  # on a worker too, users' Python runs on one thread at a time
_for_life = contextlib.ExitStack()  # of the worker


class _Offer(NamedTuple):
    threads: int
    usable: int  # the bytes that are left below the point at which Dask pauses the worker
    gpu_bytes: int  # 0 without a GPU
    gpu: str  # which one it would use


class _Setup(NamedTuple):
    sweep_id: str  # so that a worker reuses nothing that it traced for another sweep
    versions: str  # the command's
    capacity: Capacity


class _NoWorkers(Exception):
    """The last worker has left. No batch is running, and `run` can be called again."""


class DaskWorkers:
    """A connection to a scheduler. The workers need sejax, but no access to the results folder."""

    def __init__(self, spec: Spec, stored_device: str | None, alert: Callable[[str], None]) -> None:
        self._spec, self._client = spec, _connect(spec.scheduler)
        self._alert, self._alert_once = alert, functools.cache(alert)
        for name in _LOGGERS:
            logging.getLogger(name).addFilter(_nothing)
        try:
            self.capacity = self._capacity(stored_device)
        except BaseException:
            self.close()
            raise
        self._setup = _Setup(uuid.uuid4().hex, _versions(), self.capacity)

    def run(self, batches: Sequence[Batch]) -> Iterator[tuple[Batch, Finished]]:
        import distributed

        _pickle_by_value(self._spec.folders)
        executor, order = self._client.get_executor(pure=False), itertools.count()

        @functools.cache
        def send(family: Family) -> Any:  # a task, unlike scattered data, outlives its worker
            return self._client.submit(bytes, _dumps(family), priority=1)

        def submit(batch: Batch) -> Future[Finished | Exception]:
            pair = dataclasses.replace(batch.pair, family=None)  # type: ignore[arg-type]
            parts = send(batch.pair.family), _dumps(pair), batch.protocol, batch.runs, batch.width
            # In order, so that a worker keeps to one compilation for as long as it can.
            return executor.submit(_run_batch, self._setup, *parts, priority=-next(order))

        def most_pending() -> int:  # or results that await the disk would fill the memory
            return 2 * sum(self._client.nthreads().values()) + _SPARE_TASKS

        self._last_active = time.monotonic()
        with self._connected():
            try:
                for batch, future in as_finished(submit, batches, most_pending, self._watch):
                    self._last_active = time.monotonic()
                    if isinstance(error := future.exception(), distributed.KilledWorker):
                        raise SweepError(
                            f"Dask workers keep dying on {batch.pair}. If they ran out of memory, "
                            "lower --memory. Otherwise check that all have the same versions."
                        )
                    if error:  # a task returns its own errors, so this one is Dask's
                        raise SweepError(f"Dask could not start on {batch.pair}: {error!r}.")
                    if isinstance(outcome := future.result(), Exception):
                        raise outcome
                    yield batch, outcome
            finally:
                if self._client.status == "running":
                    executor.shutdown(wait=False)

    def retry_until_done(self, work: Callable[[], T]) -> T:
        """Call `work`, which locks the folder. If all workers leave, wait for one and retry."""
        losses = collections.Counter[int]()  # by the number of stored batches
        while True:
            with contextlib.suppress(_NoWorkers):
                return work()
            losses[len(store.batch_files(self._spec.out))] += 1
            if max(losses.values()) > _FRUITLESS_WORKERS:
                raise SweepError(
                    "The Dask workers keep leaving before they finish a batch. Give them more "
                    "time or memory, or lower --batch-size."
                )
            self._offers(
                "Waiting for a worker: the cluster has none left. Finished batches are kept, "
                f"and another sweep may take over {self._spec.out} meanwhile."
            )

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the scheduler may be gone
            self._client.close(timeout=_CONNECT_SECONDS)
        for name in _LOGGERS:
            logging.getLogger(name).removeFilter(_nothing)

    def _capacity(self, stored_device: str | None) -> Capacity:
        offers = self._offers("Waiting for the cluster's first worker.")
        backend = "gpu" if all(offer.gpu_bytes for offer in offers) else "cpu"
        if self._spec.device == "gpu" and backend == "cpu":
            raise InputError("--device gpu: JAX finds no GPU on some of the Dask workers.")
        platform = choose_platform(self._spec.device, stored_device, self._alert, backend)
        # No refusal, as containers and batch jobs may each call a different GPU by one number.
        for gpu, count in collections.Counter(offer.gpu for offer in offers).items():
            if platform == "gpu" and count > 1:
                self._alert(
                    f"{count} Dask workers seem to share {gpu}, and each will take most of its "
                    "memory. Start each with its own GPU in CUDA_VISIBLE_DEVICES."
                )
        memory = min(offer.usable if platform == "cpu" else offer.gpu_bytes for offer in offers)
        budget = min(self._spec.memory or memory // 2, memory)
        threads = [offer.threads for offer in offers]
        return Capacity(platform, sum(threads), max(threads), budget)

    def _offers(self, waiting: str) -> list[_Offer]:
        """Wait for a worker, and ask all that are there what they offer. Refuses an unfit one."""

        def ask() -> dict[str, Any]:  # unlike a task, this also reaches a worker that is paused
            answers = self._client.run(_describe, _versions(), on_error="return")
            return {k: v for k, v in answers.items() if not isinstance(v, OSError)}  # those left

        with self._connected():
            if not (offers := ask()):
                self._alert(waiting)
                _demand = self._client.submit(int, pure=False)  # so that an adaptive cluster grows
                while not (offers := ask()):
                    time.sleep(_POLL_SECONDS)
        for address, offer in offers.items():
            if isinstance(offer, InputError):
                raise InputError(f"The Dask worker at {address} {offer}")
            if isinstance(offer, Exception):
                raise InputError(
                    f"The Dask worker at {address} cannot run this sejax ({offer!r}). The command "
                    f"has {_versions()}. Install the same there."
                )
        return list(offers.values())

    def _watch(self) -> None:
        """Raise if no worker is left that could finish a batch."""
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        if any(worker.get("status") != "paused" for worker in workers):
            self._last_active = time.monotonic()
        if (idle := time.monotonic() - self._last_active) > _IDLE_SECONDS:
            if not workers:
                raise _NoWorkers
            self._alert_once("Waiting: every Dask worker is paused, near its memory limit.")
        if idle > _PAUSED_SECONDS:
            raise SweepError(
                f"The sweep has stalled: every Dask worker has been paused for {idle:.0f} s, "
                "for lack of memory. Raise their memory limit, or lower --memory."
            )

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        """Turn Dask's many errors for a lost scheduler into one."""
        import asyncio

        try:
            yield
        except (Exception, asyncio.CancelledError) as error:
            is_lost = isinstance(error, OSError | CancelledError | asyncio.CancelledError)
            if is_lost or self._client.status != "running":
                raise SweepError(f"Lost the Dask scheduler at {self._spec.scheduler}.") from None
            raise


def _connect(address: str | None) -> Any:
    if not address:
        raise InputError("scheduler is empty. Give its address, such as tcp://127.0.0.1:8786.")
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs sejax[cluster]: pip install distributed.") from None
    try:
        with warnings.catch_warnings():  # `_describe` checks the versions that matter
            warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
            return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it is running."
        ) from None


def _nothing(record: logging.LogRecord) -> bool:
    return False


def _versions() -> str:
    """The versions that a worker must share with the command."""
    found = environment.versions()
    text = "Python {python}, JAX {jax}, jaxlib {jaxlib} and sejax {sejax} (source {source})"
    return text.format_map(found | {"python": found["python"].rpartition(".")[0]})


def _mismatch(command: str) -> str:
    return f"has {_versions()}, and the command has {command}. Install the same on both."


def _describe(versions: str, dask_worker: Any) -> _Offer:
    import distributed

    if versions != _versions():
        raise InputError(_mismatch(versions))
    manager = dask_worker.memory_manager
    limit = manager.memory_limit or distributed.system.MEMORY_LIMIT
    usable = int(limit * (manager.memory_pause_fraction or 1)) - _PROCESS_BYTES
    if usable < _LEAST_BYTES:
        raise InputError(
            f"has a memory limit of {format_bytes(limit)}, and would pause: Python, JAX and the "
            f"compiler alone take about {format_bytes(_PROCESS_BYTES)}. Give it at least 1 GB."
        )
    gpu_bytes = accelerator_memory() if jax.default_backend() == "gpu" else 0
    first = os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0].strip()
    gpu = f"GPU {first} of {socket.gethostname()}"
    return _Offer(dask_worker.state.nthreads, usable, gpu_bytes, gpu)


def _run_batch(setup: _Setup, family: bytes, pair: bytes, *rest: Any) -> Finished | Exception:
    """Run a batch. An error is returned, in a form that needs none of the user's code."""
    if setup.versions != _versions():  # it may have joined after the others were checked
        return SweepError(f"A Dask worker {_mismatch(setup.versions)}")
    try:
        device = parallel.devices(setup.capacity.platform)[0]
        with jax.default_device(device):  # so that a sweep on the CPU leaves the GPU alone
            with _preparing:
                trainer = _trainer(setup, device)
                whole = dataclasses.replace(_load(setup, pair), family=_load_family(setup, family))
                run = trainer.prepare(Batch(whole, *rest))
            return run()
    except (InputError, SweepError) as error:
        return error
    except (Exception, SystemExit):
        return SweepError(f"A Dask worker failed.\n\n{traceback.format_exc().strip()}")


@functools.lru_cache(maxsize=2)
def _trainer(setup: _Setup, device: Any) -> Trainer:
    jax.clear_caches()  # an earlier sweep may have traced the same function with other data
    return Trainer(device, setup.capacity.platform, setup.capacity.budget, _compiler())


@functools.cache
def _compiler() -> Threads:
    _for_life.enter_context(compilation_cache(print))
    return Threads(1)


@functools.lru_cache(maxsize=64)
def _load(setup: _Setup, pickled: bytes) -> Any:
    """Unpickle what the sweep's own process sent, once, so that functions keep their identity."""
    with jax.enable_x64(True):  # or unpickling would narrow float64 arrays
        return pickle.loads(pickled)


@functools.lru_cache(maxsize=4)
def _load_family(setup: _Setup, pickled: bytes) -> Family:
    family = _load.__wrapped__(setup, pickled)
    family.arrive()
    return family


def _dumps(value: Any) -> bytes:
    """A pickle that holds the user's own code by value. Plain `pickle.loads` reads it."""
    buffer = io.BytesIO()
    try:
        _Pickler(buffer).dump(value)
    except (TypeError, RecursionError, pickle.PicklingError) as error:
        raise InputError(f"A game or learner cannot be sent to Dask workers: {error}.") from None
    return buffer.getvalue()


def _pickle_by_value(folders: Sequence[str]) -> None:
    """From now on, pickle by value what has been imported from these folders."""
    for name, module in list(sys.modules.items()):
        path, package = str(getattr(module, "__file__", None)), name.partition(".")[0]
        homes = (os.path.join(folder, package) for folder in folders)
        is_local = any(path == f"{home}.py" or path.startswith(home + os.sep) for home in homes)
        if is_local and package != "sejax":
            cloudpickle.register_pickle_by_value(module)


class _Pickler(cloudpickle.Pickler):
    """A pickler that registers the user's pytree classes with JAX again when they arrive."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):  # cloudpickle would drop the file from tracebacks
            return marshal.loads, (marshal.dumps(value),)
        reduced = super().reducer_override(value)
        if reduced is NotImplemented or not isinstance(value, type):
            return reduced
        known = issubclass(value, tuple | types.NoneType)  # pytrees without being registered
        if known or not jax.tree_util.is_tree_node(value):
            return reduced
        *making, state, _, _, set_state = reduced
        return *making, (set_state, state, _data_fields(value)), None, None, _restore


def _data_fields(kind: type) -> list[str] | None:
    """The fields of a registered dataclass that are not static. None if it flattens itself."""
    if hasattr(kind, "tree_unflatten"):
        return None
    if not dataclasses.is_dataclass(kind):
        raise TypeError(f"{kind.__name__} is a pytree, but no dataclass and has no tree_unflatten")
    probe: Any = object.__new__(kind)
    for field in dataclasses.fields(kind):
        object.__setattr__(probe, field.name, field.name)
    return jax.tree.leaves(probe)


def _restore(kind: Any, shipped: tuple[Any, Any, list[str] | None]) -> None:
    set_state, state, data_fields = shipped
    set_state(kind, state)
    if jax.tree_util.is_tree_node(kind):  # it has come before
        return
    if data_fields is None:
        jax.tree_util.register_pytree_node_class(kind)
    else:
        static = [f.name for f in dataclasses.fields(kind) if f.init and f.name not in data_fields]
        jax.tree_util.register_dataclass(kind, data_fields, static)
