"""Ending the process while a thread is still inside compiled code.

Such a call cannot be interrupted, and may take minutes. If Python finalises meanwhile, the process
aborts as soon as that thread asks for the GIL. So the process either waits or skips finalisation.
"""

import atexit
import contextlib
import gc
import io
import os
import signal
import sys
import time
from typing import NoReturn

busy_threads: set[int] = set()  # those in the middle of a task

_FILES = io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom
_POLL_SECONDS = 0.01
_SILENT_SECONDS = 2


def at_once(status: int) -> NoReturn:
    """Flush every open file, and end the process without finalising Python.

    As in `subprocess`, a negative status stands for death by that signal.
    """
    try:
        gc.unfreeze()
        for file in [found for found in gc.get_objects() if type(found) in _FILES]:
            with contextlib.suppress(OSError, ValueError, RuntimeError):  # closed, or in use
                file.flush()
        if status < 0 and os.name == "posix":
            signal.signal(-status, signal.SIG_DFL)
            signal.raise_signal(-status)
    finally:
        os._exit(128 - status if status < 0 else status)


def _before_finalising() -> None:
    if not busy_threads:
        return
    if (uncaught := getattr(sys, "last_value", None)) is not None:
        at_once(-signal.SIGINT if isinstance(uncaught, KeyboardInterrupt) else 1)
    # Python does not tell the status of a program that ends by itself, so that one has to wait.
    try:
        if not _tasks_end_within(_SILENT_SECONDS):
            print("sejax: waiting for calls that still run. Ctrl-C ends them.", file=sys.stderr)
            _tasks_end_within(float("inf"))
    except KeyboardInterrupt:
        at_once(-signal.SIGINT)


def _tasks_end_within(seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while busy_threads and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    return not busy_threads


class _AfterExitHandlers:
    """`atexit` drops its handlers once it has called them all, so this skips nobody else's."""

    def __call__(self) -> None:
        pass

    def __del__(self) -> None:
        _before_finalising()


atexit.register(_AfterExitHandlers())
if hasattr(os, "register_at_fork"):  # a child has none of the threads
    os.register_at_fork(after_in_child=busy_threads.clear)
