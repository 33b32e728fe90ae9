"""The files in batches/. Each holds some runs of one pair, and never changes."""

import dataclasses
import functools
import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from sejax.errors import InputError
from sejax.results import outcomes
from sejax.results.protocol import Protocol
from sejax.results.store import BATCH_NAME, BATCHES, MANIFEST


class StoredBatch(NamedTuple):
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
    for path in sorted(folder.glob(f"{BATCHES}/*.npz")):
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
    """Read a batch's table of runs and its format, or give None if the file is damaged."""
    try:
        with zipfile.ZipFile(stream) as archive:
            if archive.testzip() is not None:
                return None

            def read(name: str) -> np.ndarray:
                return np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)

            runs = read("runs")
            if runs.dtype == outcomes.RUN_DTYPES[1]:
                return {"runs": runs, "nash_conv": read("nash_conv"), "samples": read("samples")}
            if runs.dtype in outcomes.RUN_DTYPES.values():
                made_under = Protocol.from_json(json.loads(read("protocol").item()))
                return {"runs": runs, "protocol": made_under}
    except Exception:  # zipfile and NumPy raise a dozen types, depending on which byte is wrong
        pass
    return None


def _interpret(path: Path, arrays: dict[str, Any], protocol: Protocol) -> StoredBatch:
    runs = arrays["runs"]
    if "protocol" in arrays:
        difference = arrays["protocol"].difference(protocol)
    else:
        difference = _format_1_difference(runs, arrays["nash_conv"].shape[1], protocol)
    if difference:
        raise InputError(
            f"{path} was made with {difference} as {MANIFEST} says. Restore {MANIFEST}: "
            "other settings need another folder."
        )
    if "protocol" in arrays:
        version = next(key for key, dtype in outcomes.RUN_DTYPES.items() if dtype == runs.dtype)
        return StoredBatch(path, outcomes.upgraded(runs), version)
    curves = arrays | {"episodes": protocol.schedule}
    return StoredBatch(path, outcomes.from_format_1(runs, curves, protocol.tolerance), 1)


def _format_1_difference(runs: np.ndarray, evaluations: int, protocol: Protocol) -> str | None:
    stopped = protocol.stop_early & (runs["certified_episode"] != outcomes.NEVER)
    played = runs["final_episode"][~runs["failed"] & ~stopped]
    if (played != protocol.episodes).any():
        return f"episodes = {played[0]}, not {protocol.episodes}"
    if evaluations != protocol.evaluations:
        return f"episodes and eval_every for {evaluations} evaluations, not {protocol.evaluations}"
    return None
