"""Running batches on a Dask cluster. Dask itself reruns the work of a worker that dies."""

import collections
import contextlib
import functools
import itertools
import logging
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from sejax import environment
from sejax._text import format_bytes
from sejax._threads import as_finished
from sejax.errors import InputError, SweepError
from sejax.results import store
from sejax.sweep import dask_worker, pickling
from sejax.sweep.batches import Batch, Capacity, Finished
from sejax.sweep.executor import choose_platform
from sejax.sweep.spec import Spec

T = TypeVar("T")

_CONNECT_SECONDS = 10
_SPARE_TASKS = 64  # queued beyond the present workers, so that an adaptive cluster grows
_POLL_SECONDS = 0.5
_EMPTY_SECONDS = 3  # without a worker, before the sweep lets go of its folder
_PAUSED_SECONDS = 30
_SILENT_SECONDS = 60
_LOCK_SECONDS = 5
_FRUITLESS_WORKERS = 3
_LEAST_BYTES = 50_000_000  # that a worker must have left for batches
# These log a traceback for each attempt to reach a scheduler that is gone.
_LOGGERS = ("distributed.client", "distributed.batched", "distributed.comm.tcp")


class _NoWorkers(Exception):
    """The last worker has left. No batch is running, and `run` can be called again."""


class DaskExecutor:
    """A connection to a scheduler. The workers need sejax, but no access to the results folder."""

    def __init__(self, spec: Spec, stored_device: str | None, alert: Callable[[str], None]) -> None:
        address = spec.scheduler
        if not address:
            raise InputError("scheduler is empty. Give its address, such as tcp://127.0.0.1:8786.")
        try:
            import distributed
        except ImportError:
            raise InputError(
                "A scheduler needs the extra sejax[cluster]: pip install distributed."
            ) from None
        self._spec, self._address, self._alert = spec, address, alert
        self._stored_device, self._tell_once = stored_device, functools.cache(alert)
        self._sweep_id = uuid.uuid4().hex  # a worker reuses nothing that it traced for another
        try:
            with warnings.catch_warnings():  # versions are checked here, worker by worker
                warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
                options = {"timeout": _CONNECT_SECONDS, "set_as_default": False}
                self._client = distributed.Client(address, **options)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address} ({error}). Check that it is running."
            ) from None
        for name in _LOGGERS:
            logging.getLogger(name).addFilter(_nothing)
        self._closed, self._progress = threading.Event(), time.monotonic()
        self._state = "the scheduler has not answered"
        threading.Thread(target=self._break_silence, daemon=True).start()
        try:
            self.capacity = self._check_workers()
        except BaseException:
            self.close()
            raise

    def run(self, batches: Sequence[Batch]) -> Iterator[tuple[Batch, Finished]]:
        pickling.include_modules(self._spec.folders)
        setup = dask_worker.Setup(self._sweep_id, environment.versions(), self.capacity)
        families: dict[Any, Any] = {}
        futures: set[Any] = set()
        order = itertools.count()

        def submit(batch: Batch) -> Any:
            family = batch.pair.family
            rest = dask_worker.pack(batch)
            pickled = None if family in families else pickling.dumps(family)
            with self._connected():
                if pickled:  # a task, unlike scattered data, outlives its worker
                    families[family] = self._client.submit(bytes, pickled, priority=1)
                # In order, so that a worker keeps to one compilation for as long as it can.
                task: Any = dask_worker.run_batch, setup, families[family], rest
                future = self._client.submit(*task, pure=False, priority=-next(order))
            futures.add(future)
            return future

        def most_pending() -> int:
            # Bounded, or the workers would fill up with results that await the disk.
            with self._connected():
                return 2 * sum(self._client.nthreads().values()) + _SPARE_TASKS

        self._last_active, self._told_of_pause = time.monotonic(), False
        try:
            for batch, future in as_finished(submit, batches, most_pending, self._watch_workers):
                self._progress = self._last_active = time.monotonic()
                futures.remove(future)
                yield batch, self._outcome(future, batch)
        finally:
            if futures and self._client.status == "running":
                with contextlib.suppress(Exception):
                    self._client.cancel(list(futures))

    def outlasting_workers(self, work: Callable[[], T], out: Path) -> T:
        """Run `work`. If all workers leave, unlock `out`, wait for a new one and start again."""
        stored_at_each_loss: list[int] = []
        while True:
            try:
                return work()
            except store.InUse:
                if not stored_at_each_loss:
                    raise
                self._tell_once(f"Waiting for the other sweep that is now writing to {out}.")
                time.sleep(_LOCK_SECONDS)
            except _NoWorkers:
                stored_at_each_loss.append(len(store.batch_files(out)))
                if stored_at_each_loss.count(stored_at_each_loss[-1]) > _FRUITLESS_WORKERS:
                    raise SweepError(
                        "The Dask workers keep leaving before they finish a batch. Give them more "
                        "time or memory, or lower --batch-size."
                    ) from None
                self._wait_for_worker(
                    "Waiting for a worker: the cluster has none left. Finished batches are kept, "
                    f"and another sweep may take over {out} meanwhile."
                )
                self._check_workers()

    def close(self) -> None:
        self._closed.set()
        with contextlib.suppress(Exception):  # the scheduler may be gone
            self._client.close(timeout=_CONNECT_SECONDS)
        for name in _LOGGERS:
            logging.getLogger(name).removeFilter(_nothing)

    def _check_workers(self) -> Capacity:
        """Wait for a worker, check all that are there, and add up what they offer."""
        offers: dict[str, Any] = {}
        while not offers:
            self._wait_for_worker("Waiting for the cluster's first worker.")
            with self._connected():  # unlike a task, this also reaches a worker that is paused
                offers = self._client.run(dask_worker.describe, on_error="return")
            offers = {k: v for k, v in offers.items() if not isinstance(v, OSError)}  # they left
        for address, offer in offers.items():
            self._check_offer(address, offer)
        has_gpus = all(offer.gpu_bytes for offer in offers.values())
        if self._spec.device == "gpu" and not has_gpus:
            raise InputError("--device gpu: JAX finds no GPU on some of the Dask workers.")
        backend = "gpu" if has_gpus else "cpu"
        platform = choose_platform(self._spec.device, self._stored_device, self._tell_once, backend)
        if platform == "gpu":
            self._warn_of_shared_gpus([offer.gpu for offer in offers.values()])
        memory = min(x.usable if platform == "cpu" else x.gpu_bytes for x in offers.values())
        budget = min(self._spec.memory_bytes or memory // 2, memory)
        threads = [offer.threads for offer in offers.values()]
        return Capacity(platform, sum(threads), max(threads), budget)

    def _warn_of_shared_gpus(self, gpus: Sequence[str]) -> None:
        # No refusal, as containers and batch jobs may each call a different GPU by one number.
        for gpu, count in collections.Counter(gpus).items():
            if count > 1:
                self._tell_once(
                    f"{count} Dask workers seem to share {gpu}, and each will take most of its "
                    "memory. Start each with its own GPU in CUDA_VISIBLE_DEVICES."
                )

    def _wait_for_worker(self, note: str) -> None:
        if self._workers():
            return
        self._alert(note)
        with self._connected():
            demand = self._client.submit(int, pure=False)  # so that an adaptive cluster grows
        while not self._workers():
            time.sleep(_POLL_SECONDS)
        del demand

    def _check_offer(self, address: str, offer: dask_worker.Offer | Exception) -> None:
        if isinstance(offer, Exception):
            raise InputError(
                f"The Dask worker at {address} cannot run this sejax ({offer!r}). The command has "
                f"{dask_worker.in_words(environment.versions())}. Install the same there."
            )
        if mismatch := dask_worker.mismatch(environment.versions(), offer.versions):
            raise InputError(f"The Dask worker at {address} {mismatch}")
        if offer.usable < _LEAST_BYTES:
            limit, own = map(format_bytes, (offer.memory_limit, dask_worker.PROCESS_BYTES))
            raise InputError(
                f"The Dask worker at {address} has a memory limit of {limit}, and would pause: "
                f"Python, JAX and the compiler alone take about {own}. Give it at least 1 GB."
            )

    def _watch_workers(self) -> None:
        """Raise if no worker is left that could finish a batch."""
        statuses = [worker.get("status") for worker in self._workers()]
        if any(status != "paused" for status in statuses):
            self._last_active, self._told_of_pause = time.monotonic(), False
        idle = time.monotonic() - self._last_active
        if not statuses and idle > _EMPTY_SECONDS:
            raise _NoWorkers
        if statuses and idle > _PAUSED_SECONDS:
            raise SweepError(
                f"The sweep has stalled: every Dask worker has been paused for {idle:.0f} s, "
                "for lack of memory. Raise their memory limit, or lower --memory."
            )
        if statuses and idle > _EMPTY_SECONDS and not self._told_of_pause:
            self._alert("Waiting: every Dask worker is paused, near its memory limit.")
            self._told_of_pause = True

    def _outcome(self, future: Any, batch: Batch) -> Finished:
        import distributed

        if future.status == "error":  # a task returns its own errors, so this one is Dask's
            with self._connected():
                error = future.exception()
            if isinstance(error, distributed.KilledWorker):
                self._check_workers()  # a newcomer with other versions would explain it
                raise SweepError(
                    f"Dask workers keep dying on {batch.pair}. "
                    "If they ran out of memory, lower --memory."
                )
            raise SweepError(f"A Dask worker could not start on {batch.pair}: {error!r}.")
        with self._connected():
            outcome = future.result()
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def _workers(self) -> list[dict[str, Any]]:
        with self._connected():
            workers = list(self._client.scheduler_info(n_workers=-1)["workers"].values())
        paused = sum(worker.get("status") == "paused" for worker in workers)
        self._state = f"the cluster has {len(workers):,} workers, of which {paused:,} are paused"
        return workers

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        """Turn Dask's many errors for a lost scheduler into one. Put only Dask's calls inside."""
        import asyncio
        import concurrent.futures

        try:
            if self._client.status != "running":
                raise OSError("the connection closed")
            yield
        except (Exception, asyncio.CancelledError) as error:
            lost = OSError | concurrent.futures.CancelledError | asyncio.CancelledError
            if self._client.status == "running" and not isinstance(error, lost):
                raise
            raise SweepError(f"Lost the Dask scheduler at {self._address}.") from None

    def _break_silence(self) -> None:
        """Watch from another thread for a frozen scheduler or worker, as any call to one blocks."""
        since, patience = self._progress, _SILENT_SECONDS
        while not self._closed.wait(1):
            if since != self._progress:
                since = self._progress
            elif time.monotonic() - since > patience:
                self._alert(f"Still waiting: no batch in {patience // 60} min, and {self._state}.")
                patience *= 2


def _nothing(record: logging.LogRecord) -> bool:
    return False
