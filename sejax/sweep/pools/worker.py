"""The main loop of a local worker process: pickled calls in, pickled outcomes out."""

import gc
import os
import pickle
import queue
import sys
import threading
import time
from typing import Any, BinaryIO, NamedTuple

from sejax.errors import portable

STATUS = -2  # the ticket of a message that says what the worker is doing
_BEAT_SECONDS = 0.5


class Activity(NamedTuple):
    subject: str  # such as "Game 'decoy'"
    must_answer: bool  # native code that keeps Python from running for long has run away


_replies: BinaryIO | None = None
_reply_lock = threading.Lock()
_activity: Activity | None = None


def announce(subject: str, must_answer: bool = False) -> None:
    """Tell the sweep what to blame if this process crashes or runs away."""
    global _activity
    _activity = Activity(subject, must_answer)
    _reply(STATUS, _activity, None)


def serve() -> None:
    """Run the calls that arrive on standard input, on one thread for each JAX device."""
    global _replies
    _replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a user's code prints must not land among the replies
    calls: queue.SimpleQueue[tuple[int, bytes]] = queue.SimpleQueue()
    threading.Thread(target=_receive, args=(calls,), daemon=True).start()

    gc.disable()  # an import makes many objects and no garbage
    import jax

    from sejax.sweep import compute, programs

    gc.freeze()
    gc.set_threshold(100_000)  # nor does tracing make much
    gc.enable()

    programs.use_compilation_cache()
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # one core has nothing to overlap
    threading.Thread(target=_beat, daemon=True).start()

    def run_calls(device: Any) -> None:
        compute.this_thread.device = device
        while True:
            _answer(*calls.get())

    first, *others = jax.local_devices()
    for device in others:
        threading.Thread(target=run_calls, args=(device,), daemon=True).start()
    run_calls(first)


def _receive(calls: queue.SimpleQueue[tuple[int, bytes]]) -> None:
    try:
        while True:
            calls.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)  # the pipe closes however the sweep ends, so no worker outlives it


def _beat() -> None:
    while True:
        time.sleep(_BEAT_SECONDS)
        if (activity := _activity) and activity.must_answer:
            _reply(STATUS, None, None)


def _answer(ticket: int, call: bytes) -> None:
    global _activity
    try:
        function, arguments = pickle.loads(call)
        _reply(ticket, function(*arguments), None)
    except (Exception, SystemExit) as error:
        _reply(ticket, None, portable(error))
    _activity = None


def _reply(*message: Any) -> None:
    if _replies:
        content = pickle.dumps(message)
        with _reply_lock:
            _replies.write(content)
            _replies.flush()
