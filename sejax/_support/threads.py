"""Keeping every core busy. A compiled JAX function releases the GIL, so threads are enough."""

import concurrent.futures
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax

from sejax._support import environment, exiting, machine
from sejax.errors import InputError

T = TypeVar("T")

_POLL_SECONDS = 0.5  # on Windows, Ctrl-C does not interrupt a wait without a timeout
_MOST_THREADS = 1024  # unless there are more cores


class Threads(concurrent.futures.Executor):
    """A `ThreadPoolExecutor` whose threads never hold up Ctrl-C or an error.

    XLA cannot be interrupted, and one call may take minutes. The standard executor would wait for
    it. `exiting` deals with a call that outlasts the program.
    """

    def __init__(self, count: int) -> None:
        if count > (most := max(_MOST_THREADS, machine.core_count())):
            raise InputError(
                f"workers must be at most {most:,}, not {count:,}. Each is a thread, and more "
                f"than one for each of the {machine.core_count():,} cores gains nothing."
            )
        self._count = count
        self._tasks: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._is_shut_down = False
        for _ in range(count):
            threading.Thread(target=self._work, daemon=True).start()

    def submit(
        self, function: Callable[..., T], /, *arguments: Any, **named: Any
    ) -> concurrent.futures.Future[T]:
        future: concurrent.futures.Future[T] = concurrent.futures.Future()
        settings = dict(jax.config.values)  # a thread inherits none of JAX's context managers

        def task() -> None:
            try:
                if self._is_shut_down:
                    raise concurrent.futures.CancelledError
                with environment.applied(settings):
                    future.set_result(function(*arguments, **named))
            except BaseException as error:
                future.set_exception(error)

        self._tasks.put(task)
        return future

    def shutdown(self, wait: bool = False, *, cancel_futures: bool = True) -> None:
        """Cancel the tasks that have not started, and return at once."""
        self._is_shut_down = True
        for _ in range(self._count):
            self._tasks.put(None)

    def _work(self) -> None:
        while task := self._tasks.get():
            exiting.busy_threads.add(threading.get_ident())
            task()
            del task  # or an idle thread would keep its arrays alive
            exiting.busy_threads.discard(threading.get_ident())


def as_finished(
    submit: Callable[[T], Any],  # starts a task, and returns its future
    tasks: Iterable[T],
    most_pending: Callable[[], int],
    while_waiting: Callable[[], None] = lambda: None,
) -> Iterator[tuple[T, Any]]:
    """Submit the tasks in order, a few at a time, and yield each with its finished future."""
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    pending: dict[Any, T] = {}

    def next_done() -> tuple[T, Any]:
        while True:
            try:
                future = done.get(timeout=_POLL_SECONDS)
                return pending.pop(future), future
            except queue.Empty:
                while_waiting()

    for task in tasks:
        while not done.empty() or len(pending) >= most_pending():
            yield next_done()
        future = submit(task)
        pending[future] = task
        future.add_done_callback(done.put)
    while pending:
        yield next_done()
