"""The results folder on disk: its files' names, its lock, and the batches that hold the runs."""

import contextlib
import csv
import dataclasses
import functools
import io
import json
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from sejax._support.files import PARTIAL_NAME, atomic_write
from sejax.errors import InputError
from sejax.sweep.protocol import NEVER, RUN_DTYPES, Protocol, from_format_1, upgraded

MANIFEST = "sweep.json"
BATCHES = "batches"
GAMES = "games"  # with saved policies, the instances that no name in the manifest can rebuild
BATCH_NAME = re.compile(r"[0-9a-f]{12}-\d+-\d+\.npz")

DERIVED_FILES = ("runs.csv", "curves.csv", "curves.png", "curves.pdf")
_LOCK = ".lock"
_OWN_FILE = re.compile(
    "|".join(map(re.escape, (MANIFEST, *DERIVED_FILES)))
    + rf"|{BATCH_NAME.pattern}|[0-9a-f]{{12}}\.npz|(against|curves)-.+\.(png|pdf)"
)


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


class StoredBatch(NamedTuple):
    """A file in batches/. It holds some runs of one pair, and never changes."""

    path: Path
    runs: np.ndarray  # [runs] of RUN_DTYPE
    format: int


def batch_name(pair_id: str, instance: int, seed: int) -> str:
    """Name a batch's file after its first run, which no other batch holds."""
    return f"{BATCHES}/{pair_id}-{instance}-{seed}.npz"


def encode_batch(arrays: Mapping[str, Any], protocol: Protocol) -> bytes:
    buffer = io.BytesIO()
    save: Any = np.savez_compressed if protocol.save_policies else np.savez
    save(buffer, **arrays, protocol=np.bytes_(_as_json(protocol)))
    return buffer.getvalue()


def scan_batches(
    folder: Path, protocol: Protocol
) -> tuple[dict[str, list[StoredBatch]], list[Path]]:
    """The sound batches of each pair's id, and the files that fail their checksums."""
    sound: dict[str, list[StoredBatch]] = {}
    damaged = []
    for path in sorted(batch_files(folder)):
        if not BATCH_NAME.fullmatch(path.name):  # such as a copy that the user made
            continue
        with path.open("rb") as stream:  # a file that cannot be opened is not thereby damaged
            arrays = _verified(stream)
        if arrays is None:
            damaged.append(path)
        else:
            sound.setdefault(path.name[:12], []).append(_interpret(path, arrays, protocol))
    return sound, damaged


@functools.lru_cache(maxsize=4)
def _as_json(protocol: Protocol) -> bytes:
    return json.dumps(dataclasses.asdict(protocol)).encode()


def _verified(stream: IO[bytes]) -> dict[str, Any] | None:
    """Read a batch's runs and what shows their protocol, or give None if the file is damaged."""
    try:
        with zipfile.ZipFile(stream) as archive:
            if archive.testzip() is not None:
                return None

            def read(name: str) -> np.ndarray:
                return np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)

            runs = read("runs")
            if runs.dtype == RUN_DTYPES[1]:
                return {"runs": runs, "nash_conv": read("nash_conv"), "samples": read("samples")}
            if runs.dtype in RUN_DTYPES.values():
                made_under = Protocol.from_json(json.loads(read("protocol").item()))
                return {"runs": runs, "protocol": made_under}
    except Exception:  # zipfile and NumPy raise a dozen types, depending on which byte is wrong
        pass
    return None


def _interpret(path: Path, arrays: dict[str, Any], protocol: Protocol) -> StoredBatch:
    """Check that a batch was made under `protocol`, and bring its runs into today's format."""
    runs = arrays["runs"]
    (version,) = (key for key, dtype in RUN_DTYPES.items() if dtype == runs.dtype)
    if version == 1:
        difference = _format_1_difference(runs, arrays["nash_conv"].shape[1], protocol)
    else:
        difference = arrays["protocol"].difference(protocol)
    if difference:
        raise InputError(
            f"{path} was made with {difference} as {MANIFEST} says. Restore {MANIFEST}: "
            "other settings need another folder."
        )
    runs = from_format_1(runs, arrays, protocol) if version == 1 else upgraded(runs)
    return StoredBatch(path, runs, version)


def _format_1_difference(runs: np.ndarray, evaluations: int, protocol: Protocol) -> str | None:
    stopped = protocol.stop_early & (runs["certified_episode"] != NEVER)
    played = runs["final_episode"][~runs["failed"] & ~stopped]
    if (played != protocol.episodes).any():
        return f"episodes = {played[0]}, not {protocol.episodes}"
    if evaluations != protocol.evaluations:
        return f"episodes and eval_every for {evaluations} evaluations, not {protocol.evaluations}"
    return None


class _LineFeeds:
    """A stream that ends each CSV row with a line feed alone."""

    def __init__(self, stream: IO[str]) -> None:
        self._stream = stream

    def write(self, row: str) -> None:
        self._stream.write(row.removesuffix("\r\n") + "\n")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic_write(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
        # The writer quotes only the line breaks of its own terminator, so that has both.
        writer = csv.writer(_LineFeeds(stream), lineterminator="\r\n")
        writer.writerow(header)
        writer.writerows(rows)


def text_cell(text: str) -> str:
    """Text that a spreadsheet does not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def number_cells(values: np.ndarray, digits: int = 10) -> list[str]:
    """Numbers as text, and NaN as an empty cell. Ten digits hold any int32 or float32."""
    return ["" if value != value else f"{value:.{digits}g}" for value in values.tolist()]
