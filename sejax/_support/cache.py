"""The folders in which compiled code is kept between processes."""

import contextlib
import os
import stat
from pathlib import Path

_MOST_BYTES = 10**9  # in each folder


def default_folder() -> Path:
    return Path(
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "sejax"
    ).absolute()


def trim(folder: Path, pattern: str) -> None:
    """Delete the oldest entries beyond the limit. JAX's own limit relies on file locks."""
    with contextlib.suppress(OSError):  # another process is trimming too
        room, entries = _MOST_BYTES, {path: path.stat() for path in folder.glob(pattern)}
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
            room -= entries[path].st_size
            if room < 0:
                path.unlink()


def why_unfit(folder: Path) -> str | None:
    """Make a folder for machine code, and say why it is unsafe if others could write to it."""
    try:
        for place in (*reversed(folder.parents), folder):
            if not place.exists():
                place.mkdir(mode=0o700, exist_ok=True)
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
