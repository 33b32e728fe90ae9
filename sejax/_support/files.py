"""Users' paths, and writing a file atomically."""

import contextlib
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from sejax.errors import InputError

# The name of a file that is still being written. Its first group is the start of the final name.
PARTIAL_NAME = re.compile(r"\.(.+)\.\d+\.partial")
_NAME_BYTES = 200  # which leaves room for the rest within a file system's 255


def as_path(given: str | os.PathLike[str]) -> Path:
    """A path that a user typed, with `~` expanded."""
    if "\0" in str(given):
        raise InputError(f"{given!r} is no path: it holds a null character.")
    try:
        return Path(given).expanduser()
    except RuntimeError:
        home = Path(given).parts[0]
        raise InputError(f"There is no home folder {home} for {given}. Give a full path.") from None


@contextlib.contextmanager
def atomic_write(path: Path, mode: str = "wb", **options: Any) -> Iterator[IO[Any]]:
    """Open a file that takes the place of `path` only once all of it is on the disk."""
    name = os.fsencode(path.name)[:_NAME_BYTES].decode(errors="ignore")
    partial = path.with_name(f".{name}.{secrets.randbits(64)}.partial")
    try:
        with partial.open(mode, **options) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
