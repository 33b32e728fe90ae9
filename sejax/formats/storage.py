"""Game files: reading and writing `.npz` archives. docs/importing.md defines the format."""

import difflib
import inspect
import os
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from sejax import checks
from sejax.formats import game_file
from sejax.model.game import Game, assemble

_VERSION_KEY = "sejax_game_version"
_VERSION = 1

_DENSE_KEYS = tuple(inspect.signature(Game.from_dense).parameters)
_DIRECTORY_ENTRY = b"PK\x01\x02"
# What zipfile and NumPy raise for an archive with wrong bytes.
_DAMAGE = (
    EOFError,
    OSError,
    RuntimeError,
    SyntaxError,
    ValueError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def save_game(path: str | os.PathLike[str], game: Game) -> None:
    """Write one game, with its names, to exactly `path`. A failure leaves an old file intact."""
    if not isinstance(game, Game):
        raise ValueError(f"call save_game(path, game) with a Game, not a {type(game).__name__}")
    arrays = game_file.to_arrays(game)
    game_file.from_arrays(arrays)  # never write what could not be read
    arrays[_VERSION_KEY] = np.int32(_VERSION)
    path = Path(path).expanduser().resolve()
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            np.savez_compressed(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def load_game(path: str | os.PathLike[str]) -> Game:
    """Read what `save_game` wrote, or `numpy.savez` of `Game.from_dense`'s arguments by name.

    Nothing is ever unpickled.

    Raises:
        ValueError: naming the file and what is wrong with it.
        OSError: if the file cannot be opened.
    """
    try:
        arrays = _read(Path(path).expanduser())
        if _VERSION_KEY in arrays:
            _check_version(arrays.pop(_VERSION_KEY))
            _check_keys(arrays, game_file.REQUIRED, game_file.REQUIRED + game_file.OPTIONAL)
            return assemble(**game_file.from_arrays(arrays))
        _check_keys(arrays, _DENSE_KEYS[:2], _DENSE_KEYS)
        return Game.from_dense(**arrays)
    except ValueError as error:
        raise ValueError(f"cannot load {os.fspath(path)}: {error}") from None


def _read(path: Path) -> dict[str, np.ndarray]:
    arrays = {}
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError("it is not an .npz file. Write one with save_game or numpy.savez.")
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
                checks.fits_in_memory("its content", size, "")
                # NumPy may stop short of a member's end, where its checksum would be tested.
                if damaged := archive.testzip():
                    raise ValueError(f"{damaged} fails its checksum")
                # The directory has no checksum, and one wrong length there hides later arrays.
                if any(_DIRECTORY_ENTRY in m.comment + m.extra for m in archive.infolist()):
                    raise ValueError("its list of arrays is corrupt")
                for member in archive.namelist():
                    key = member.removesuffix(".npy")
                    with archive.open(member) as content:
                        arrays[key] = np.lib.format.read_array(content, allow_pickle=False)
        except (*_DAMAGE, MemoryError) as error:
            if "allow_pickle" in str(error):
                raise ValueError(
                    f"{key} is a pickled Python object, and sejax never unpickles a file. Save "
                    "rectangular arrays of numbers, and leave out any argument that is None."
                ) from None
            raise ValueError(
                f"it is damaged, cut short or not NumPy's ({error}). Save or copy it again."
            ) from None
    return arrays


def _check_version(version: np.ndarray) -> None:
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError(f"{_VERSION_KEY} must be a whole number from 1, not {version}")
    if version > _VERSION:
        raise ValueError(
            f"its format is version {version}, and this sejax reads up to version {_VERSION}. "
            "Upgrade sejax."
        )


def _check_keys(
    arrays: Mapping[str, np.ndarray], required: Collection[str], known: Collection[str]
) -> None:
    for key in arrays:
        if key not in known:
            close = difflib.get_close_matches(key.lower(), [k for k in known if k not in arrays], 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Use the names {', '.join(known)}."
            raise ValueError(f"it holds an unknown array, {key!r}. {hint}")
    if missing := [key for key in required if key not in arrays]:
        raise ValueError(f"it lacks {' and '.join(missing)}. Save it again with every array.")
