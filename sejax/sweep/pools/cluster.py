"""Running batches on a Dask cluster. Dask itself reruns the work of a worker that dies."""

import contextlib
import itertools
import logging
import queue
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from sejax.errors import InputError, SweepError, portable
from sejax.sweep.plan import WORKER_BYTES, Batch, Capacity, Devices, Finished, Job, Process
from sejax.sweep.typed import format_bytes

_CONNECT_SECONDS = 10
_SPARE_TASKS = 64  # queued beyond the present workers, so that an adaptive cluster grows
_POLL_SECONDS = 0.5
_EMPTY_SECONDS = 3  # without a worker, before the sweep lets go of its folder
_PAUSED_SECONDS = 30
_SILENT_SECONDS = 60
_LEAST_BYTES = 50_000_000  # that a worker must have left for batches
# These log a traceback for each attempt to reach a scheduler that is gone.
_LOGGERS = ("distributed.client", "distributed.batched", "distributed.comm.tcp")


class Vacated(Exception):
    """The last worker has left. No batch is running, and `run` can be called again."""


class _Offer(NamedTuple):
    process: Process
    devices: Devices
    threads: int
    memory_limit: int
    usable: int  # what is left below the point at which Dask pauses it


class DaskPool:
    """A connection to a scheduler. The workers need sejax, but no access to the results folder."""

    def __init__(self, address: str, device: str, alert: Callable[[str], None]) -> None:
        if not address:
            raise InputError("scheduler is empty. Give its address, such as tcp://127.0.0.1:8786.")
        try:
            import distributed
        except ImportError:
            raise InputError(
                "A scheduler needs the extra sejax[cluster]: pip install distributed."
            ) from None
        self._address, self._device, self._alert = address, device, alert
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

    def expect(self, process: Process) -> None:
        """What every worker must have in common with the command."""
        self._expected = process

    def capacity(self) -> Capacity:
        """Wait for a worker, and check all that are there."""
        offers: dict[str, Any] = {}
        while not offers:
            self.wait_for_worker("Waiting for the cluster's first worker.")
            with self._connected():  # unlike a task, this also reaches a worker that is paused
                offers = self._client.run(_describe_worker, on_error="return")
            offers = {k: v for k, v in offers.items() if not isinstance(v, OSError)}  # they left
        for address, offer in offers.items():
            self._check_offer(address, offer)
        platforms = {offer.devices.platform for offer in offers.values()}
        platform = platforms.pop() if len(platforms) == 1 and self._device != "cpu" else "cpu"
        memory = min(
            offer.usable if platform == "cpu" else offer.devices.usable_memory
            for offer in offers.values()
        )
        threads = [offer.threads for offer in offers.values()]
        return Capacity(platform, sum(threads), max(threads), memory)

    def wait_for_worker(self, note: str) -> None:
        if self._workers():
            return
        self._alert(note)
        with self._connected():
            demand = self._client.submit(int, pure=False)  # so that an adaptive cluster grows
        while not self._workers():
            time.sleep(_POLL_SECONDS)
        del demand

    def run(self, batches: Sequence[Batch], lanes: int) -> Iterator[tuple[Batch, Finished]]:
        """Yield each batch with its outcome. The cluster decides how many run at once."""
        games: dict[bytes, Any] = {}
        running: dict[Any, Batch] = {}
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        waiting = enumerate(batches)

        def top_up() -> None:
            # A bounded queue, or the workers would fill up with results that await the disk.
            room = 2 * sum(self._client.nthreads().values()) + _SPARE_TASKS - len(running)
            for index, batch in itertools.islice(waiting, max(room, 0)):
                job = batch.job()
                if job.game not in games:  # a task, unlike scattered data, outlives its worker
                    games[job.game] = self._client.submit(bytes, job.game, priority=1)
                arguments = tuple(self._expected), games[job.game], *job[1:]
                # In order, so that a worker keeps to one compilation for as long as it can.
                future = self._client.submit(_run_batch, *arguments, pure=False, priority=-index)
                running[future] = batch
                future.add_done_callback(done.put)

        try:
            while True:
                with self._connected():
                    top_up()
                if not running:
                    return
                future = self._next(done)
                batch = running.pop(future)
                yield batch, self._outcome(future, batch)
        finally:
            if running and self._client.status == "running":
                with contextlib.suppress(Exception):
                    self._client.cancel(list(running))

    def close(self) -> None:
        self._closed.set()
        with contextlib.suppress(Exception):  # the scheduler may be gone
            self._client.close(timeout=_CONNECT_SECONDS)
        for name in _LOGGERS:
            logging.getLogger(name).removeFilter(_nothing)

    def _check_offer(self, address: str, offer: _Offer | Exception) -> None:
        if isinstance(offer, Exception):
            raise InputError(
                f"The Dask worker at {address} cannot run this sejax ({offer!r}). The command has "
                f"{self._expected}. Install the same there."
            )
        if mismatch := self._expected.mismatch(offer.process):
            raise InputError(f"The Dask worker at {address} {mismatch}")
        if offer.usable < _LEAST_BYTES:
            raise InputError(
                f"The Dask worker at {address} has a memory limit of "
                f"{format_bytes(offer.memory_limit)}, and would pause: Python, JAX and the "
                f"compiler alone take about {format_bytes(WORKER_BYTES)}. Give it at least 1 GB."
            )

    def _next(self, done: queue.SimpleQueue[Any]) -> Any:
        """The next future to finish, unless no worker is left that could finish one."""
        last_active, warned = time.monotonic(), False
        while True:
            with contextlib.suppress(queue.Empty):
                future = done.get(timeout=_POLL_SECONDS)
                self._progress = time.monotonic()
                return future
            statuses = [worker.get("status") for worker in self._workers()]
            if any(status != "paused" for status in statuses):
                last_active = time.monotonic()
            idle = time.monotonic() - last_active
            if not statuses and idle > _EMPTY_SECONDS:
                raise Vacated
            if statuses and idle > _PAUSED_SECONDS:
                raise SweepError(
                    f"The sweep has stalled: every Dask worker has been paused for {idle:.0f} s, "
                    "for lack of memory. Raise their memory limit, or lower --memory."
                )
            if statuses and idle > _EMPTY_SECONDS and not warned:
                self._alert("Waiting: every Dask worker is paused, near its memory limit.")
                warned = True

    def _outcome(self, future: Any, batch: Batch) -> Finished:
        import distributed

        if future.status == "error":  # a task returns its own errors, so this one is Dask's
            with self._connected():
                error = future.exception()
            if isinstance(error, distributed.KilledWorker):
                self.capacity()  # a newcomer with other versions would explain it
                raise SweepError(
                    f"Dask workers keep dying on {batch.pair}. "
                    "If they ran out of memory, lower --memory."
                )
            raise SweepError(f"A Dask worker could not start on {batch.pair}: {error!r}.")
        with self._connected():
            outcome = future.result()
        if isinstance(outcome, Exception):
            raise outcome
        return Finished(*outcome)

    def _workers(self) -> list[dict[str, Any]]:
        with self._connected():
            workers = list(self._client.scheduler_info(n_workers=-1)["workers"].values())
        paused = sum(worker.get("status") == "paused" for worker in workers)
        self._state = f"the cluster has {len(workers):,} workers, of which {paused:,} are paused"
        return workers

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        """Around calls to Dask alone, which has many ways to say that the scheduler is gone."""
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
        """On a thread of its own, as any call to a frozen scheduler or worker blocks."""
        since, patience = self._progress, _SILENT_SECONDS
        while not self._closed.wait(1):
            if since != self._progress:
                since = self._progress
            elif time.monotonic() - since > patience:
                self._alert(f"Still waiting: no batch in {patience // 60} min, and {self._state}.")
                patience *= 2


def _nothing(record: logging.LogRecord) -> bool:
    return False


def _describe_worker(dask_worker: Any) -> _Offer:
    import distributed

    from sejax.sweep import compute

    manager = dask_worker.memory_manager
    limit = manager.memory_limit or distributed.system.MEMORY_LIMIT
    usable = int(limit * (manager.memory_pause_fraction or 1)) - WORKER_BYTES
    threads = dask_worker.state.nthreads
    return _Offer(compute.describe_process(), compute.describe_devices(), threads, limit, usable)


def _run_batch(expected: tuple[Any, ...], *job: Any) -> tuple[Any, ...] | Exception:
    try:
        from sejax.sweep import compute, programs

        # Before anything is unpickled: this worker may have joined after the others were checked.
        if mismatch := Process(*expected).mismatch(compute.describe_process()):
            raise SweepError(f"A Dask worker {mismatch}")
        programs.use_compilation_cache()
        return tuple(compute.run_batch(Job(*job)))
    except (Exception, SystemExit) as error:
        return portable(error)
