"""Switching on JAX's persistent compilation cache for a sweep."""

import contextlib
import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from sejax import _compat

_MOST_BYTES = 10**9


@contextlib.contextmanager
def compilation_cache(notify: Callable[[str], None]) -> Iterator[None]:
    """Within this, compiled programs are kept where JAX is told to, or else in the user's cache."""
    chosen = jax.config.values["jax_compilation_cache_dir"]
    if not jax.config.values["jax_enable_compilation_cache"] or "://" in (chosen or ""):
        yield
        return
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(chosen or os.path.join(home, "sejax", "compiled"))
    if problem := _why_unfit(folder):
        notify(f"Compiled programs are not kept in {folder}: {problem}.")
        before = _update({"jax_enable_compilation_cache": False})
    else:
        if not chosen:
            _trim(folder)
        seconds = {"jax_persistent_cache_min_compile_time_secs": 0.05}
        before = _update({"jax_compilation_cache_dir": str(folder)} | seconds)
    try:
        # A kill or a full disk can cut an entry short, and JAX never writes over one.
        with _compat.unreadable_cache_entries(lambda name: (folder / name).unlink(missing_ok=True)):
            yield
    finally:
        _update(before)


def _trim(folder: Path) -> None:
    """Delete the oldest entries beyond the limit. JAX's own limit relies on file locks."""
    with contextlib.suppress(OSError):  # another sweep is trimming too
        room, entries = _MOST_BYTES, {path: path.stat() for path in folder.glob("*-cache")}
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
            room -= entries[path].st_size
            if room < 0:
                path.unlink()


def _why_unfit(folder: Path) -> str | None:
    """Say why a folder is unsafe as a cache of machine code: others could write to it."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        return error.strerror
    if not hasattr(os, "getuid"):  # Windows has no such permissions
        return None
    folder = folder.resolve()
    for place in (folder, *folder.parents):
        status = place.stat()
        # In a sticky folder, such as /tmp, others can add entries but cannot replace ours.
        is_guarded = place != folder and status.st_mode & stat.S_ISVTX
        is_open = status.st_mode & stat.S_IWOTH or (
            status.st_mode & stat.S_IWGRP
            and status.st_gid != os.getuid()  # not the user's own group
        )
        if status.st_uid not in (0, os.getuid()) or (is_open and not is_guarded):
            return f"another user can write to {place}"
    return None


def _update(settings: dict[str, Any]) -> dict[str, Any]:
    before = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    _compat.reopen_compilation_cache()
    return before
