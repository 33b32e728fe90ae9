"""Running batches on this machine: a process for each core, or one for all the accelerators.

The workers are fresh interpreters rather than `multiprocessing` children. JAX does not survive a
fork, and a spawned child imports the user's script again, which then needs a `__main__` guard.
"""

import collections
import contextlib
import importlib.util
import itertools
import os
import pickle
import pkgutil
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from sejax import machine
from sejax.errors import InputError, SweepError
from sejax.sweep import shipping
from sejax.sweep.plan import WORKER_BYTES, Batch, Capacity, Devices

_ATTEMPTS = 3
_INHERITED = (
    "jax_compilation_cache_dir",
    "jax_enable_compilation_cache",
    "jax_enable_x64",
    "jax_platforms",
    "jax_threefry_partitionable",
)
_DIED = -1  # the ticket of a worker's last message
_Queues = dict[int, collections.deque[Batch]]  # by program

# Pinned before the first import, so that XLA and BLAS size their thread pools for one core.
_BOOTSTRAP = """\
import os, sys
_, core, *sys.path = sys.argv
if core:
    os.sched_setaffinity(0, {int(core)})
from sejax.sweep.pools.worker import serve
serve()
"""


def _call(name: str, *arguments: Any) -> Any:
    """Call a function by its name, so that only the workers spend time on importing JAX."""
    return pkgutil.resolve_name(f"sejax.sweep.{name}")(*arguments)


class _Worker:
    """A worker process. Its replies reach `inbox` as `(worker, ticket, result, error)`."""

    def __init__(self, core: int | None, inbox: queue.SimpleQueue[Any]) -> None:
        self.core = core
        self.running: dict[int, Batch | None] = {}  # by ticket; None while it only compiles
        self.program = -1  # the last one that it compiled
        self._tickets = itertools.count()
        pinned = core is not None and hasattr(os, "sched_setaffinity")
        self._process = subprocess.Popen(
            [sys.executable, "-c", _BOOTSTRAP, str(core) if pinned else "", *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ, **_jax_settings()},
            start_new_session=True,  # Ctrl-C goes to the sweep alone, which then ends its workers
        )
        threading.Thread(target=self._listen, args=(inbox,), daemon=True).start()

    def send(self, name: str, *arguments: Any) -> int:
        assert self._process.stdin
        ticket = next(self._tickets)
        call = shipping.dumps((_call, (name, *arguments)))
        with contextlib.suppress(OSError):  # the listener reports a death
            pickle.dump((ticket, call), self._process.stdin)
            self._process.stdin.flush()
        return ticket

    def kill(self) -> None:
        assert self._process.stdin
        self._process.kill()
        with contextlib.suppress(OSError):
            self._process.stdin.close()

    def wait(self) -> int:
        return self._process.wait()

    def _listen(self, inbox: queue.SimpleQueue[Any]) -> None:
        assert self._process.stdout
        with self._process.stdout as replies, contextlib.suppress(EOFError, pickle.PickleError):
            while True:
                inbox.put((self, *pickle.load(replies)))
        inbox.put((self, _DIED, None, None))


class LocalPool:
    """Worker processes, which start to import JAX as soon as the pool exists."""

    def __init__(self, workers: int | None, runs: int, notify: Callable[[str], None]) -> None:
        self._notify = notify
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        affordable = max(1, machine.available_memory() // (2 * WORKER_BYTES))
        if workers and workers > affordable:
            raise InputError(f"{workers} workers do not fit in memory. Use at most {affordable}.")
        self._size = min(workers or machine.core_count(), affordable, runs)
        self._workers = [_Worker(None, self._inbox)] if _may_have_accelerator() else self._pinned()

    def prepare(self, *arguments: Any) -> Any:
        return self._ask("resolve:resolve", *arguments)

    def capacity(self) -> Capacity:
        self._devices: Devices = self._ask("compute:describe_devices")
        if self._devices.memory is not None:
            return Capacity(self._devices.platform, self._devices.count, 1, self._devices.memory)
        if self._workers[0].core is None:  # the accelerator's plugin found no device
            self.close()
            self._workers = self._pinned()
        lanes = len(self._workers) * self._devices.count
        return Capacity(self._devices.platform, lanes, lanes, machine.available_memory())

    def run(self, batches: Sequence[Batch], lanes: int) -> Iterator[tuple[Batch, bytes]]:
        """Yield each batch with its file's content, running at most `lanes` at a time."""
        waiting: _Queues = collections.defaultdict(collections.deque)
        for batch in batches:
            waiting[batch.pair.program].append(batch)
        deaths: collections.Counter[Batch] = collections.Counter()
        self._dispatch(waiting, lanes)
        while waiting or any(any(worker.running.values()) for worker in self._workers):
            worker, ticket, content, error = self._receive()
            if error:
                raise error
            if ticket != _DIED:
                finished = worker.running.pop(ticket)
                self._dispatch(waiting, lanes)  # first, so that no worker waits for the disk
                if finished:
                    yield finished, content
                continue
            for batch in filter(None, worker.running.values()):
                deaths[batch] += 1
                if deaths[batch] == _ATTEMPTS:
                    raise SweepError(
                        f"{_ATTEMPTS} workers died running {batch.pair}, the last with status "
                        f"{worker.wait()}. If they ran out of memory, lower --memory or --workers."
                    )
                waiting[batch.pair.program].appendleft(batch)
            self._replace(worker)
            self._dispatch(waiting, lanes)

    def close(self) -> None:
        for worker in self._workers:
            worker.kill()
        for worker in self._workers:
            worker.wait()

    def _pinned(self) -> list[_Worker]:
        cores = machine.usable_cores()
        first = os.getpid()  # small sweeps that run side by side should not all crowd one core
        return [_Worker(cores[(first + i) % len(cores)], self._inbox) for i in range(self._size)]

    def _replace(self, worker: _Worker) -> None:
        worker.kill()
        self._notify(f"A worker died with status {worker.wait()}. Starting another.")
        self._workers[self._workers.index(worker)] = _Worker(worker.core, self._inbox)

    def _receive(self) -> Any:
        while (message := self._inbox.get())[0] not in self._workers:
            pass  # the last words of a worker that was closed
        return message

    def _ask(self, name: str, *arguments: Any) -> Any:
        for _ in range(_ATTEMPTS):
            asked = self._workers[0]
            asked.send(name, *arguments)
            while asked in self._workers:
                worker, ticket, result, error = self._receive()
                if error:
                    raise error
                if ticket != _DIED:
                    return result
                self._replace(worker)
        raise SweepError("The workers die as they start. Their own messages, if any, are above.")

    def _dispatch(self, waiting: _Queues, lanes: int) -> None:
        while waiting and sum(len(worker.running) for worker in self._workers) < lanes:
            worker = min(self._workers, key=lambda worker: len(worker.running))
            if worker.program not in waiting:
                # Start what nobody else has, and only then help with the longest queue.
                taken = {w.program for w in self._workers if any(w.running.values())}
                worker.program = max(waiting, key=lambda p: (p not in taken, len(waiting[p])))
                if worker.program in taken:
                    # A helper compiles before it takes a batch, as the others may finish sooner.
                    arguments = waiting[worker.program][0].arguments()
                    worker.running[worker.send("compute:compile_batch", *arguments)] = None
                    continue
            batch = waiting[worker.program].popleft()
            if not waiting[worker.program]:
                del waiting[worker.program]
            worker.running[worker.send("compute:run_batch", *batch.arguments())] = batch


def _may_have_accelerator() -> bool:
    platforms = (dict(os.environ) | _jax_settings()).get("JAX_PLATFORMS")
    return platforms != "cpu" and any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))


def _jax_settings() -> dict[str, str]:
    """What the caller has chosen with `jax.config`, as environment variables."""
    if "jax" not in sys.modules:
        return {}
    values = sys.modules["jax"].config.values
    return {name.upper(): str(values[name]) for name in _INHERITED if values.get(name) is not None}
