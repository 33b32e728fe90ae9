"""Reading and writing files of games. docs/reference/formats.md defines the formats."""

import inspect
import math
import os
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np

from sejax import checks
from sejax._files import as_path, atomic_write, encoding_of
from sejax._text import did_you_mean
from sejax.formats import archive, gambit, game_file, spreadsheet, text, validate
from sejax.model.game import Game, assemble

_VERSION_KEY = "sejax_game_version"
_GAMBIT = re.compile(r"\s*(EFG\s+2|NFG\s+1)\s+[RD]\b", re.IGNORECASE)
_BYTES_PER_DENSE_ENTRY = 20  # of the copies that are made while it is checked
_BYTES_PER_BYTE_OF_NAMES = 20


def save_game(path: str | os.PathLike[str], game: Game) -> None:
    """Write a game, with its names and features, to a file that every later release opens.

    An existing file is replaced only once the new one is complete. States and actions made of
    Python's built-in types, fractions and named tuples come back as they were, and others come back
    as their text.

    Args:
        path: exactly where to write it, usually with the suffix `.npz`.
        game: one game.

    Examples:
        >>> sejax.save_game("sea.npz", sejax.games.deep_sea(size=3))
        >>> sejax.load_game("sea.npz").num_states
        6
    """
    if not isinstance(game, Game):
        raise ValueError(f"call save_game(path, game) with a Game, not a {type(game).__name__}")
    with atomic_write(as_path(path).resolve()) as file:
        write_game(file, game)


def write_game(file: IO[bytes], game: Game) -> None:
    version, arrays = game_file.to_arrays(game)
    game_file.from_arrays(arrays)  # never write what could not be read
    arrays[_VERSION_KEY] = np.int32(version)
    np.savez_compressed(file, **arrays)


def load_game(path: str | os.PathLike[str]) -> Game:
    """Read a game from a file. Nothing is ever unpickled.

    Args:
        path: a file from `save_game`, Gambit's `.efg` or `.nfg`, a payoff matrix as `.csv`, or an
            `.npz` that holds the arguments of `Game.from_dense` or `Game.from_stationary` by name.

    Returns:
        The game.

    Raises:
        ValueError: naming the file and what is wrong with it.
        OSError: if the file cannot be opened.

    Examples:
        >>> np.savetxt("payoffs.csv", [[3.5, -1], [-2, 1]], delimiter=",")
        >>> sejax.load_game("payoffs.csv").num_edges
        4
    """
    suffix = Path(path).suffix.lower()
    try:
        with open(os.path.expanduser(path), "rb") as file:
            head = file.peek(1024)[:1024]
            is_table = suffix in (".csv", ".tsv", ".txt")
            if head.startswith(b"PK\3\4" if is_table else b"PK"):
                return _from_archive(file)
            opening = head.decode(encoding_of(head) or "utf-8", "replace").lstrip("\ufeff")
            if suffix in (".efg", ".nfg") or _GAMBIT.match(opening):
                edges = gambit.read(text.read(file))
            elif is_table:
                edges = spreadsheet.read(text.read(file))
            else:
                raise ValueError(
                    "it is not an .npz file, nor Gambit's .efg or .nfg. Write one with save_game "
                    "or numpy.savez, or name a table of payoffs .csv."
                )
        return assemble(**edges.to_parts())
    except ValueError as error:
        raise ValueError(f"cannot load {os.fspath(path)}: {error}") from None


def _from_archive(file: BinaryIO) -> Game:
    arrays = archive.read(file, _check_fits)
    if _VERSION_KEY in arrays:
        _check_version(arrays.pop(_VERSION_KEY))
        _check_keys(arrays, game_file.REQUIRED, game_file.REQUIRED + game_file.OPTIONAL)
        return assemble(**game_file.from_arrays(arrays))
    is_stationary = np.ndim(arrays.get("transitions", ())) == 4
    build: Callable[..., Game] = Game.from_stationary if is_stationary else Game.from_dense
    keys = tuple(inspect.signature(build).parameters)
    _check_keys(arrays, keys[:2], keys)
    scalars = {key: arrays[key].tolist() for key in validate.Clock._fields if key in arrays}
    return build(**arrays | scalars)


def _check_fits(shapes: archive.Shapes, stored: int) -> None:
    entries = {key: math.prod(shape) for key, shape in shapes.items()}
    names = entries.pop("names", 0)
    copies = _BYTES_PER_DENSE_ENTRY * max(entries.values(), default=0)
    checks.fits_in_memory("its content", stored + copies + _BYTES_PER_BYTE_OF_NAMES * names, "")
    checks.game_fits("its game", entries.get("max_counts", 0), entries.get("successors", 0), "")


def _check_version(version: np.ndarray) -> None:
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError(f"{_VERSION_KEY} must be a whole number from 1, not {version}")
    if version > game_file.VERSION:
        raise ValueError(
            f"its format is version {version}, and this sejax reads up to version "
            f"{game_file.VERSION}. Upgrade sejax."
        )


def _check_keys(
    arrays: Mapping[str, np.ndarray], required: Collection[str], known: Collection[str]
) -> None:
    for key in arrays:
        if key not in known:
            hint = did_you_mean(key, (name for name in known if name not in arrays))
            hint = hint or f"Use the names {', '.join(known)}."
            raise ValueError(f"it holds an unknown array, {key!r}. {hint}")
    if missing := [key for key in required if key not in arrays]:
        raise ValueError(f"it lacks {' and '.join(missing)}. Save it again with every array.")
