"""Progress and a memory cap for a search whose size is not known beforehand."""

import contextlib
import time
from typing import Any

import psutil

from sejax import checks
from sejax._text import format_bytes

_INTERVAL = 0.02  # seconds between looks
_PATIENCE = 2.0  # seconds before progress is shown


class Watch(contextlib.AbstractContextManager["Watch"]):
    """A guard on a long import's progress and memory. Call `look` whenever it is `due`."""

    def __init__(self, subject: str, allowance: float, fix: str) -> None:
        self._subject, self._allowance, self._fix = subject, allowance, fix
        self._process, self._bar = psutil.Process(), None
        self._memory, self._began = self._process.memory_info().rss, time.monotonic()
        self.due = self._began

    def look(self, done: int, found: int, outcomes: int) -> None:
        """Show the progress of an import, and refuse it if it has taken too much memory."""
        description = f"the game of {self._subject}, with {found:,} states so far,"
        checks.game_fits(description, found, outcomes, self._fix)
        grown = self._process.memory_info().rss - self._memory
        checks.fits_in_memory(description, grown, self._fix)
        if grown > self._allowance:
            limit = format_bytes(self._allowance)
            raise ValueError(f"{description} takes more than {limit}. {self._fix}")
        now = time.monotonic()
        if self._bar is None and now > self._began + _PATIENCE:
            from tqdm import tqdm

            title = f"Exploring {self._subject}"
            self._bar = tqdm(desc=title, unit=" states", initial=done, leave=False, mininterval=1)
        if self._bar is not None:
            self._bar.set_postfix_str(f"{found - done:,} waiting", refresh=False)
            self._bar.update(done - self._bar.n)
        self.due = now + _INTERVAL

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            self._bar.close()
