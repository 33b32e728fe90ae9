"""Text files as people save them, and the numbers and names in them."""

import collections
import math
import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import BinaryIO

import charset_normalizer
import numpy as np

from sejax._support import checks
from sejax._support.messages import format_bytes
from sejax.formats.edge_list import END, EdgeList
from sejax.model.names import Names

MOST_BYTES = 50_000_000
MOST_PAYOFFS = 4_000_000  # of a matrix
LARGER = "Build a larger game with Game.from_rules or Game.from_stationary."

_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]  # likeliest first
_PIECE = 2**16  # bytes; a read takes the memory that it asks for, however short the file
_BYTES_PER_BYTE = 12  # of memory, while a file is read
_DECIMAL = r"(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
_NUMBER = re.compile(rf"([-+]?{_DECIMAL})(?:/({_DECIMAL}))?", re.ASCII)


def read(file: BinaryIO) -> str:
    """Decode the rest of `file`, with `\\n` for every line's end."""
    content = bytearray()
    while piece := file.read(_PIECE):
        content += piece
        if len(content) > MOST_BYTES:
            raise ValueError(f"it is larger than {format_bytes(MOST_BYTES)}. {LARGER}")
    checks.fits_in_memory("its content", _BYTES_PER_BYTE * len(content), "")
    # A table is no prose, so neither symbols nor the look of a language may decide.
    matches = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=1)
    match = min(matches, key=lambda match: _ENCODINGS.index(match.encoding), default=None)
    if match is None:
        raise ValueError("it is not a text file, or its encoding is unknown. Save it in UTF-8.")
    if "\0" in str(match).rstrip("\0"):
        raise ValueError("it is not a text file, as it holds null characters. Save it in UTF-8.")
    if match.encoding == "cp1252":
        message = "The file is read as Windows-1252. If its names look wrong, save it in UTF-8."
        warnings.warn(message, stacklevel=3)
    text = unicodedata.normalize("NFC", str(match))
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\0\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def number(word: str) -> float | None:
    """The value of a finite decimal or fraction, such as `-1.5e3` or `2/3`; otherwise None."""
    if not (match := _NUMBER.fullmatch(word.replace("\N{MINUS SIGN}", "-"))):
        return None
    divisor = float(match[2] or 1)
    value = float(match[1]) / divisor if 0 < divisor < math.inf else math.inf
    return value if math.isfinite(value) else None


def distinct(labels: Sequence[str]) -> tuple[str, ...]:
    """Make labels unique: a blank one becomes its position from 1, and a repeated one gains it."""
    names = [label.strip() or str(place) for place, label in enumerate(labels, 1)]
    if len(set(names)) < len(names):
        uses = collections.Counter(names)
        marked = [f"{n} ({place})" if uses[n] > 1 else n for place, n in enumerate(names, 1)]
        names = (
            marked
            if len(set(marked)) == len(names)
            else [f"{name} ({place})" for place, name in enumerate(names, 1)]
        )
    return tuple(names)


def matrix_fits(payoffs: int) -> None:
    if payoffs > MOST_PAYOFFS:
        raise ValueError(f"it has more than {MOST_PAYOFFS:,} payoffs. {LARGER}")
    checks.game_fits("its matrix", 1, payoffs, "")


def matrix_game(
    source: str, payoffs: np.ndarray, rows: Sequence[str], columns: Sequence[str]
) -> EdgeList:
    ones = np.ones(payoffs.size, int)
    return EdgeList(
        np.array([len(rows)]),
        np.array([len(columns)]),
        supports=ones,
        successors=ones * END,
        probabilities=ones.astype(float),
        rewards=payoffs.ravel(),
        initial=np.ones(1),
        names=Names(source, ("start",), distinct(rows), distinct(columns)),
    )
