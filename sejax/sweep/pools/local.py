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
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from sejax import environment, machine
from sejax.errors import InputError, SweepError
from sejax.sweep import shipping
from sejax.sweep.plan import WORKER_BYTES, Batch, Capacity, Devices, Finished
from sejax.sweep.pools.worker import STATUS

_ATTEMPTS = 3
_INHERITED = (
    "jax_compilation_cache_dir",
    "jax_enable_compilation_cache",
    "jax_enable_x64",
    "jax_platforms",
    *(f"jax_{name}" for name in environment.TRAVELLING | environment.PER_PROCESS),
)
_WATCH_SECONDS = 0.1
_DIED = -1  # the ticket of a worker's last message
_Queues = dict[int, collections.deque[Batch]]  # by program

# Pinned before the first import, so that XLA and BLAS size their thread pools for one core.
# Linux kills it along with the sweep (PR_SET_PDEATHSIG), even inside a call that never returns.
_BOOTSTRAP = """\
import os, sys
_, core, *sys.path = sys.argv
if core:
    os.sched_setaffinity(0, {int(core)})
if sys.platform == "linux":
    import ctypes
    ctypes.CDLL(None).prctl(1, ctypes.c_ulong(9))
from sejax.sweep.pools.worker import serve
serve()
"""


def _call(name: str, *arguments: Any) -> Any:
    """Call a function by its name, so that only the workers spend time on importing JAX."""
    return pkgutil.resolve_name(f"sejax.sweep.{name}")(*arguments)


class _Worker:
    """A worker process. Its replies reach `inbox` as `(worker, ticket, result, error)`."""

    def __init__(self, core: int | None, inbox: queue.SimpleQueue[Any]) -> None:
        self.core = core  # None if it drives the accelerators
        self.running: dict[int, Batch | None] = {}  # by ticket; None while it only compiles
        self.program = -1  # the last one that it compiled
        self._tickets = itertools.count()
        pinned = core is not None and hasattr(os, "sched_setaffinity")
        platforms = requested_platforms()
        if core is not None or (platforms and "cpu" not in platforms):
            platforms = (
                ["cpu"] if core is not None else [*platforms, "cpu"]
            )  # games are built there
        settings = _jax_settings() | {"JAX_PLATFORMS": ",".join(platforms)}
        self.process = subprocess.Popen(
            [sys.executable, "-c", _BOOTSTRAP, str(core) if pinned else "", *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ, **settings},
            start_new_session=True,  # Ctrl-C goes to the sweep alone, which then ends its workers
        )
        threading.Thread(target=self._listen, args=(inbox,), daemon=True).start()

    def send(self, name: str, *arguments: Any) -> int:
        assert self.process.stdin
        ticket = next(self._tickets)
        call = shipping.dumps((_call, (name, *arguments)))
        with contextlib.suppress(OSError):  # the listener reports a death
            pickle.dump((ticket, call), self.process.stdin)
            self.process.stdin.flush()
        return ticket

    def kill(self) -> None:
        assert self.process.stdin
        if self.process.poll() is None and hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(self.process.pid, signal.SIGKILL)  # with whatever a game has started
        self.process.kill()
        with contextlib.suppress(OSError):
            self.process.stdin.close()

    def wait(self) -> int:
        return self.process.wait()

    def _listen(self, inbox: queue.SimpleQueue[Any]) -> None:
        assert self.process.stdout
        with self.process.stdout as replies, contextlib.suppress(EOFError, pickle.PickleError):
            while True:
                inbox.put((self, *pickle.load(replies)))
        inbox.put((self, _DIED, None, None))


class LocalPool:
    """Worker processes, which start to import JAX as soon as the pool exists."""

    def __init__(
        self,
        workers: int | None,
        runs: int,
        notify: Callable[[str], None],
        accelerated: bool = False,
    ) -> None:
        """With `accelerated` there is one process, and no other in the sweep touches a GPU."""
        self._notify = notify
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        affordable = max(1, machine.available_memory() // (2 * WORKER_BYTES))
        if workers and workers > affordable:
            raise InputError(f"{workers} workers do not fit in memory. Use at most {affordable}.")
        size = min(workers or machine.core_count(), affordable, runs)
        cores = machine.usable_cores()
        first = os.getpid()  # small sweeps that run side by side should not all crowd one core
        chosen = [None] if accelerated else [cores[(first + i) % len(cores)] for i in range(size)]
        self._workers = [_Worker(core, self._inbox) for core in chosen]

    def ask(self, name: str, *arguments: Any, budget: int = 0) -> Any:
        """Call `module:function` of this package in a worker. What it builds must fit `budget`."""
        from sejax.sweep.pools.watchdog import Watchdog

        for _ in range(_ATTEMPTS):
            asked = self._workers[0]
            asked.send(name, *arguments)
            watchdog = Watchdog(asked.process.pid, budget, self._notify)
            while asked in self._workers:
                try:
                    worker, ticket, result, error = self._receive(_WATCH_SECONDS)
                except queue.Empty:
                    watchdog.check()
                    continue
                if error:
                    raise error
                if ticket == STATUS:
                    watchdog.hear(result)
                elif ticket != _DIED:
                    if worker.running.pop(ticket, True):  # else it was only compiling
                        return result
                elif worker is asked and watchdog.activity:
                    raise watchdog.crash(worker.wait())
                else:
                    self._replace(worker)
        raise SweepError("The workers die as they start. Their own messages, if any, are above.")

    def capacity(self) -> Capacity:
        devices: Devices = self.ask("compute:describe_devices")
        if devices.platform != "cpu" and self._workers[0].core is None:
            return Capacity(devices.platform, devices.count, 1, devices.usable_memory)
        lanes = len(self._workers) * devices.count
        return Capacity("cpu", lanes, lanes, machine.available_memory())

    def run(self, batches: Sequence[Batch], lanes: int) -> Iterator[tuple[Batch, Finished]]:
        """Yield each batch with its outcome, running at most `lanes` at a time."""
        waiting: _Queues = collections.defaultdict(collections.deque)
        for batch in batches:
            waiting[batch.pair.program].append(batch)
        deaths: collections.Counter[Batch] = collections.Counter()
        if batches and min(lanes, len(self._workers)) > 1:
            # Meanwhile the others compile their learners, and then find the game in the cache.
            first = self._workers[0]
            first.running[first.send("compute:compile_game", batches[0].job())] = None
        self._dispatch(waiting, lanes)
        while waiting or any(any(worker.running.values()) for worker in self._workers):
            worker, ticket, content, error = self._receive()
            if error:
                raise error
            if ticket == STATUS:
                continue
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

    def _replace(self, worker: _Worker) -> None:
        worker.kill()
        self._notify(f"A worker died with status {worker.wait()}. Starting another.")
        self._workers[self._workers.index(worker)] = _Worker(worker.core, self._inbox)

    def _receive(self, timeout: float | None = None) -> Any:
        while (message := self._inbox.get(timeout=timeout))[0] not in self._workers:
            pass  # the last words of a worker that was closed
        return message

    def _dispatch(self, waiting: _Queues, lanes: int) -> None:
        while waiting and sum(len(worker.running) for worker in self._workers) < lanes:
            worker = min(self._workers, key=lambda worker: len(worker.running))
            if worker.program not in waiting:
                # Start what nobody else has, and only then help with the longest queue.
                taken = {w.program for w in self._workers if any(w.running.values())}
                worker.program = max(waiting, key=lambda p: (p not in taken, len(waiting[p])))
                if worker.program in taken:
                    # A helper gets the program before it takes a batch: the others may finish.
                    job = waiting[worker.program][0].job()
                    worker.running[worker.send("compute:compile_learner", job)] = None
                    continue
            batch = waiting[worker.program].popleft()
            if not waiting[worker.program]:
                del waiting[worker.program]
            worker.running[worker.send("compute:run_batch", batch.job())] = batch


def requested_platforms() -> list[str]:
    """Those that the user has told JAX to use, if any."""
    listed = (dict(os.environ) | _jax_settings()).get("JAX_PLATFORMS", "")
    return listed.replace(",", " ").split()


def may_have_accelerator() -> bool:
    installed = any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))
    return installed and requested_platforms() != ["cpu"]


def _jax_settings() -> dict[str, str]:
    """What the caller has chosen with `jax.config`, as environment variables."""
    if "jax" not in sys.modules:
        return {}
    values = sys.modules["jax"].config.values
    return {name.upper(): str(values[name]) for name in _INHERITED if values.get(name) is not None}
