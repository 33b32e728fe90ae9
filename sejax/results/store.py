"""The results folder on disk: its files' names, who may write there, and how."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from sejax._files import PARTIAL_NAME, atomic_write
from sejax.errors import InputError

MANIFEST = "sweep.json"
BATCHES = "batches"
GAMES = "games"  # with saved policies, the instances that no name in the manifest can rebuild
BATCH_NAME = re.compile(r"[0-9a-f]{12}-\d+-\d+\.npz")

DERIVED_FILES = ("runs.csv", "curves.csv", "curves.png", "curves.pdf")
_LOCK = ".lock"
_OWN_FILES = (
    *map(re.escape, (MANIFEST, *DERIVED_FILES)),
    BATCH_NAME.pattern,
    r"[0-9a-f]{12}\.npz",
    r"(against|curves)-.+\.(png|pdf)",
)
_OWN_FILE = re.compile("|".join(_OWN_FILES))


class InUse(InputError):
    """Another sweep holds the folder."""


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock `folder`, so that no other sweep writes to it meanwhile."""
    import filelock

    path = folder / _LOCK
    if path.is_file() and path.stat().st_size and not (folder / MANIFEST).exists():
        raise InputError(  # locking would empty it
            f"{folder} holds another program's {_LOCK}. Choose another --out, or if a sweep was "
            f"killed there, delete {path}."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(path).acquire(blocking=False)
    except filelock.Timeout:
        raise InUse(
            f"Another sweep is writing to {folder}. Wait for it, or choose another --out. If none "
            f"is running, delete {path}."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another --out."
        ) from None
    with lock:
        for place in (folder, folder / BATCHES, folder / GAMES):
            for path in place.glob(".*.partial"):
                if (match := PARTIAL_NAME.fullmatch(path.name)) and _OWN_FILE.fullmatch(match[1]):
                    path.unlink(missing_ok=True)  # left by a sweep that was killed
        yield


def check_unclaimed(folder: Path) -> None:
    """Refuse to start a sweep where it would overwrite files that are not its own."""
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    for name in (BATCHES, *DERIVED_FILES):
        if (folder / name).exists():
            raise InputError(f"{folder} holds {name} but no {MANIFEST}. Choose another --out.")


def batch_files(folder: Path) -> set[Path]:
    return set(folder.glob(f"{BATCHES}/*.npz"))


def game_name(digest: str) -> str:
    """The path, in the folder, of the game file with this content."""
    return f"{GAMES}/{digest}.npz"


def add_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write these in order, each under its path in the folder."""
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        with atomic_write(folder / name) as stream:
            stream.write(content)
