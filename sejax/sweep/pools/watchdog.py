"""Watching a worker while it imports or builds a game, which may crash or never end."""

import contextlib
import signal
import time
from collections.abc import Callable

import psutil

from sejax.errors import InputError
from sejax.sweep.plan import WORKER_BYTES
from sejax.sweep.pools.worker import Activity
from sejax.sweep.typed import format_bytes

# What one call into an importer's native code may take.
_SILENT_SECONDS = 8
_SILENT_BYTES = 2 * 10**9
_FIRST_NOTE_SECONDS = 20


class Watchdog:
    def __init__(self, process_id: int, budget: int, notify: Callable[[str], None]) -> None:
        self.activity: Activity | None = None
        self._process_id, self._budget, self._notify = process_id, budget, notify

    def hear(self, activity: Activity | None) -> None:
        """The worker has started on something else, or with None is still answering."""
        self._last_heard = self._usage()
        if activity:
            self.activity, self._first_bytes = activity, self._last_heard[1]
            self._started, self._patience = time.monotonic(), _FIRST_NOTE_SECONDS

    def check(self) -> None:
        if self.activity is None:
            return
        subject, (seconds, size) = self.activity.subject, self._usage()
        if size - self._first_bytes > self._budget + WORKER_BYTES:
            raise InputError(
                f"{subject} is too large for memory: building it outgrew the memory budget of "
                f"{format_bytes(self._budget)}. Choose a smaller game, or raise --memory."
            )
        silent = seconds - self._last_heard[0], size - self._last_heard[1]
        if self.activity.must_answer and (silent[0] > _SILENT_SECONDS or silent[1] > _SILENT_BYTES):
            raise InputError(
                f"{subject} is too large: one step of its importer took {silent[0]:.0f} s and "
                f"{format_bytes(max(silent[1], 0))}, and was stopped. Choose smaller parameters."
            )
        if time.monotonic() - self._started > self._patience:
            self._notify(f"{subject} is still being built, after {self._patience:,} s.")
            self._patience *= 2

    def crash(self, status: int) -> InputError:
        assert self.activity
        cause = f"status {status}"
        with contextlib.suppress(ValueError):
            cause = signal.Signals(-status).name
        advice = "It may have run out of memory" if cause == "SIGKILL" else "Check its parameters"
        return InputError(
            f"{self.activity.subject} crashed the process that was building it ({cause}). {advice}."
        )

    def _usage(self) -> tuple[float, int]:
        """Processor seconds, which a busy machine does not stretch, and bytes in use."""
        try:
            process = psutil.Process(self._process_id)
            return sum(process.cpu_times()[:2]), process.memory_info().rss
        except psutil.Error:  # its death is reported by the pool
            return 0, 0
