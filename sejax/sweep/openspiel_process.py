"""Importing an OpenSpiel game in a process of its own, as its C++ can abort or never return."""

import contextlib
import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
from typing import Any

import jax
import psutil

from sejax._support import checks, environment
from sejax._support.messages import format_bytes
from sejax.formats.openspiel import from_openspiel
from sejax.model.game import Game
from sejax.sweep.user_code import recorded_warnings

_PATIENCE_SECONDS = 8  # for one call into OpenSpiel
_POLL_SECONDS = 0.1
_PROCESS_BYTES = 400_000_000  # Python and JAX, on top of the memory budget
_CHILD = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


def import_game(text: str, **settings: Any) -> Game:
    """`from_openspiel(text, **settings)`. A crash, a hang or too much memory is a ValueError."""
    limit = checks.memory_in_force()
    request = pickle.dumps((text, settings, limit, environment.settings(), _PATIENCE_SECONDS))
    with psutil.Popen(
        [sys.executable, "-c", _CHILD, *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
        start_new_session=True,  # Ctrl-C is for this process alone
    ) as child:
        try:
            reply = _wait(child, request, limit)
        finally:
            with contextlib.suppress(psutil.Error):
                child.kill()
    if child.returncode < 0:
        cause = signal.Signals(-child.returncode).name
        raise ValueError(f"OpenSpiel crashed ({cause}). Check the game's parameters.")
    if child.returncode:
        raise ValueError(
            f"it is too large: OpenSpiel gave no answer for {_PATIENCE_SECONDS} s, and was "
            "stopped. Choose smaller parameters."
        )
    with jax.enable_x64(True):  # so that unpickling narrows no array
        outcome, raised = pickle.loads(reply)
    if isinstance(outcome, Exception):
        raise outcome
    for message in raised:
        warnings.warn(message, stacklevel=2)
    return outcome


def serve() -> None:
    """The child process: read one request, and write the game or the error."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what OpenSpiel prints must not land in the reply
    text, settings, limit, jax_settings, patience = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_if_stuck_or_orphaned, args=(patience,), daemon=True).start()
    with environment.applied(jax_settings), checks.memory_limit(limit), recorded_warnings() as seen:
        try:
            outcome: Game | Exception = from_openspiel(text, **settings)
        except Exception as error:
            outcome = error
    pickle.dump((outcome, list(seen)), replies)
    replies.flush()
    os._exit(0)


def _wait(child: Any, request: bytes | None, limit: float) -> bytes:
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return child.communicate(request, timeout=_POLL_SECONDS)[0]
        request = None
        with contextlib.suppress(psutil.Error):
            if child.memory_info().rss > limit + _PROCESS_BYTES:
                raise ValueError(
                    f"it is too large for memory: importing it outgrew the budget of "
                    f"{format_bytes(limit)}. Choose smaller parameters, or raise --memory."
                )


def _end_if_stuck_or_orphaned(patience: float) -> None:
    """Keep putting off a timer that ends the process. Native code that holds the GIL stops this."""
    parent = os.getppid()
    with open(os.devnull, "w") as nowhere:
        while os.getppid() == parent:
            faulthandler.dump_traceback_later(patience, exit=True, file=nowhere)
            time.sleep(_POLL_SECONDS)
    os._exit(1)
