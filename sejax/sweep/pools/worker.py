"""The main loop of a local worker process: pickled calls in, pickled outcomes out."""

import gc
import os
import pickle
import queue
import sys
import threading
import traceback
from typing import Any, BinaryIO

from sejax.errors import InputError, SweepError


def serve() -> None:
    """Run the calls that arrive on standard input, on one thread for each JAX device."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a user's code prints must not land among the replies
    calls: queue.SimpleQueue[tuple[int, bytes]] = queue.SimpleQueue()
    threading.Thread(target=_receive, args=(calls,), daemon=True).start()

    gc.disable()  # an import makes many objects and no garbage
    import jax

    from sejax.sweep import compute

    gc.freeze()
    gc.enable()

    compute.use_compilation_cache()
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # one core has nothing to overlap
    reply_lock = threading.Lock()

    def run_calls(device: Any) -> None:
        with jax.default_device(device):
            while True:
                _answer(*calls.get(), replies, reply_lock)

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


def _answer(ticket: int, call: bytes, replies: BinaryIO, lock: threading.Lock) -> None:
    try:
        function, arguments = pickle.loads(call)
        reply = pickle.dumps((ticket, function(*arguments), None))
    except (Exception, SystemExit) as error:
        reply = pickle.dumps((ticket, None, _portable(error)))
    with lock:
        replies.write(reply)
        replies.flush()


def _portable(error: BaseException) -> BaseException:
    """An error that the sweep's process can unpickle without the module that raised it."""
    if isinstance(error, InputError):
        return error
    return SweepError(f"A worker failed.\n\n{''.join(traceback.format_exception(error)).strip()}")
