"""The results folder on disk: its files' names, who may write there, and how."""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from sejax.errors import InputError

MANIFEST = "sweep.json"
BATCHES = "batches"
GAMES = "games"  # with saved policies, the instances that no name in the manifest can rebuild
BATCH_NAME = re.compile(r"[0-9a-f]{12}-\d+-\d+\.npz")

_OUTPUTS = (BATCHES, "runs.csv", "curves.csv", "curves.png", "curves.pdf")
_LOCK = ".lock"
_PARTIAL = ".partial"
_OWN_FILES = (
    *map(re.escape, (MANIFEST, *_OUTPUTS[1:])),
    BATCH_NAME.pattern,
    r"[0-9a-f]{12}\.npz",
    r"(against|curves)-.+\.(png|pdf)",
)
_OWN_PARTIAL = re.compile(rf"\.({'|'.join(_OWN_FILES)})\.\d+{re.escape(_PARTIAL)}")


class InUse(InputError):
    """Another sweep holds the folder."""


@contextlib.contextmanager
def atomic_write(path: Path, mode: str = "wb", **options: Any) -> Iterator[IO[Any]]:
    """Open a file that takes the place of `path` only once all of it is on the disk."""
    partial = path.with_name(f".{path.name}.{os.getpid()}{_PARTIAL}")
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


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the only sweep that writes to `folder`. The lock ends with the process, even if killed."""
    import filelock

    lock = filelock.FileLock(folder / _LOCK)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InUse(
            f"Another sweep is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another --out."
        ) from None
    try:
        for place in (folder, folder / BATCHES, folder / GAMES):
            for path in place.glob(f".*{_PARTIAL}"):
                if _OWN_PARTIAL.fullmatch(path.name):
                    path.unlink(missing_ok=True)  # left by a sweep that was killed
        yield
    finally:
        lock.release()


def check_unclaimed(folder: Path) -> None:
    """Refuse to start a sweep where it would overwrite files that are not its own."""
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    for name in _OUTPUTS:
        if (folder / name).exists():
            raise InputError(f"{folder} holds {name} but no {MANIFEST}. Choose another --out.")
    if (folder / _LOCK).is_file() and (folder / _LOCK).stat().st_size:  # locking would empty it
        raise InputError(f"{folder} holds another program's {_LOCK}. Choose another --out.")


def game_name(digest: str) -> str:
    """The path, in the folder, of the game file with this content."""
    return f"{GAMES}/{digest}.npz"


def add_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write these in order, each under its path in the folder."""
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        with atomic_write(folder / name) as stream:
            stream.write(content)
