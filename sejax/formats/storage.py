"""Saving a game, and loading one from a file of any format."""

import os
import re
from pathlib import Path

from sejax._support.files import as_path, atomic_write
from sejax.formats import gambit, game_file, spreadsheet, text
from sejax.model.game import Game, assemble

# A file's first words, after any byte-order mark and without the zeros of wide characters.
_GAMBIT = re.compile(rb"\W*(EFG\s+2|NFG\s+1)\s+[RD]\b", re.IGNORECASE)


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
        game_file.write(file, game)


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
                return game_file.read(file)
            if suffix in (".efg", ".nfg") or _GAMBIT.match(head.replace(b"\0", b"")):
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
