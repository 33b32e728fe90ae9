"""The results folder on disk: a manifest, and one immutable file for each finished batch."""

import contextlib
import io
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from sejax.errors import InputError

FORMAT = 1
MANIFEST = "sweep.json"
BATCHES = "batches"
CURVES = ("samples", "nash_conv", "lower", "upper", "target_share")

# The `runs` array of a batch file. An episode or sample count of -1 means never.
RUN_DTYPE = np.dtype(
    [
        ("instance", "<i4"),
        ("seed", "<i4"),
        ("solved_episode", "<i4"),
        ("solved_samples", "<i4"),
        ("certified_episode", "<i4"),
        ("final_nash_conv", "<f8"),
        ("final_episode", "<i4"),
        ("final_samples", "<i4"),
        ("failed", "?"),
    ]
)

_OUTPUTS = (BATCHES, "runs.csv", "curves.csv", "curves.png", "curves.pdf")
_PARTIAL = ".partial"


class StoredBatch(NamedTuple):
    path: Path
    runs: np.ndarray  # [runs] of RUN_DTYPE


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
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the only sweep that writes to `folder`. The lock ends with the process, even if killed."""
    import filelock

    lock = filelock.FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another sweep is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another --out."
        ) from None
    try:
        for path in (*folder.glob(f".*{_PARTIAL}"), *folder.glob(f"{BATCHES}/.*{_PARTIAL}")):
            path.unlink()  # left by a sweep that was killed
        yield
    finally:
        lock.release()


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The folder's manifest, or None if no sweep has written there."""
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
        version = manifest["format"]
        if version == FORMAT and not {"protocol", "pairs", "panels", "versions"} <= manifest.keys():
            raise KeyError
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Restore it, or use another folder.") from None
    if version != FORMAT:
        raise InputError(
            f"{folder} is in format {version}, and this sejax reads format {FORMAT}. Upgrade sejax."
        )
    return manifest


def check_unclaimed(folder: Path) -> None:
    """Refuse to start a sweep where it would overwrite files that are not its own."""
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    for name in _OUTPUTS:
        if (folder / name).exists():
            raise InputError(f"{folder} holds {name} but no {MANIFEST}. Choose another --out.")


def write_manifest(folder: Path, manifest: Mapping[str, Any]) -> None:
    with atomic_write(folder / MANIFEST, "w", encoding="utf-8") as stream:
        stream.write(json.dumps({"format": FORMAT, **manifest}, indent=1) + "\n")


def encode_batch(arrays: Mapping[str, Any], compress: bool) -> bytes:
    buffer = io.BytesIO()
    (np.savez_compressed if compress else np.savez)(buffer, **arrays)
    return buffer.getvalue()


def write_batch(folder: Path, pair_id: str, instance: int, seed: int, content: bytes) -> None:
    """Store a batch under its first run, which no other batch of the pair holds."""
    (folder / BATCHES).mkdir(exist_ok=True)
    with atomic_write(folder / BATCHES / f"{pair_id}-{instance}-{seed}.npz") as stream:
        stream.write(content)


def scan_batches(folder: Path) -> tuple[dict[str, list[StoredBatch]], list[Path]]:
    """The sound batches of each pair's id, and the files that fail their checksums."""
    sound: dict[str, list[StoredBatch]] = {}
    damaged = []
    for path in sorted(folder.glob(f"{BATCHES}/{'[0-9a-f]' * 12}-*.npz")):
        with path.open("rb") as stream:  # a file that cannot be opened is not thereby damaged
            runs = _verified_runs(stream)
        if runs is None:
            damaged.append(path)
        else:
            sound.setdefault(path.name.partition("-")[0], []).append(StoredBatch(path, runs))
    return sound, damaged


def _verified_runs(stream: IO[bytes]) -> np.ndarray | None:
    try:
        with zipfile.ZipFile(stream) as archive:
            if archive.testzip() is not None:
                return None
            runs = np.lib.format.read_array(archive.open("runs.npy"), allow_pickle=False)
    except Exception:  # zipfile and NumPy raise a dozen types, depending on which byte is wrong
        return None
    return runs if runs.dtype == RUN_DTYPE else None
