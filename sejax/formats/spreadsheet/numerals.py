"""Numbers as spreadsheets show them, in any country."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sejax._text import brief
from sejax.formats import text

_OTHER_MARK = {".": ",", ",": "."}
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"} | dict.fromkeys("$€£¥"))
_PLAIN |= {ord(narrow) + 0xFEE0: narrow for narrow in "0123456789+-./%"}  # full-width forms
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[\s'{other}]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}
# What was meant as a number, and so must not be taken for a name.
_BROKEN = re.compile(r"[-+\u2212]?(?:nan|na|n/a|inf|infinity|∞)|#[A-Z/0]+[!?]?|=.*", re.IGNORECASE)
_DIGITS_AND_SIGNS = re.compile(r"[\W_]*+\d[\W\d_eE]*+")


class Row(NamedTuple):
    line: int
    first: int  # the column of `cells[0]`, from 0
    cells: list[str]
    after_gap: bool = False  # whether an empty row comes before it

    def place(self, column: int) -> str:
        return f"line {self.line}, column {self.first + column + 1}"


def value(cell: str, mark: str) -> float | None:
    """The number that `cell` shows if `mark` is the decimal mark, or None."""
    if _OTHER_MARK[mark] not in cell and (found := text.number(cell.replace(",", "."))) is not None:
        return found
    cell, scale = cell.translate(_PLAIN).strip().removeprefix("'"), 1
    if cell.startswith("(") and cell.endswith(")") and "," not in cell:  # as accountants do
        cell = "-" + cell[1:-1].strip()
    if cell.endswith("%"):
        cell, scale = cell[:-1].strip(), 100
    cell = re.sub(r"^([-+])\s+", r"\1", cell)
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[\s'{_OTHER_MARK[mark]}]", "", cell)
    found = None if _OTHER_MARK[mark] in cell else text.number(cell.replace(",", "."))
    return found and found / scale


def is_number(cell: str) -> bool:
    return value(cell, ".") is not None or value(cell, ",") is not None


def is_broken(cell: str) -> bool:
    return _BROKEN.fullmatch(cell) is not None


def is_name(cell: str) -> bool:
    meant_as_number = is_number(cell) or is_broken(cell) or _DIGITS_AND_SIGNS.fullmatch(cell)
    return bool(cell) and not meant_as_number


def values(body: list[Row], delimiter: str) -> np.ndarray:
    """The matrix, under the one decimal mark with which every cell is a number."""
    # Each delimiter goes with its own decimal mark, and a tab with the point.
    usual = "," if delimiter == ";" else "."

    def read(mark: str) -> np.ndarray:
        return np.array([[value(cell, mark) for cell in row.cells] for row in body], float)

    expected = read(usual)
    is_mixed = any(_OTHER_MARK[usual] in cell for row in body for cell in row.cells)
    if not is_mixed and not np.isnan(expected).any():
        return expected
    readings = [expected if mark == usual else read(mark) for mark in ".,"]

    def first(wrong: ArrayLike) -> tuple[str, str]:
        row, column = np.argwhere(wrong)[0]
        return body[row].place(column), body[row].cells[column]

    if (unreadable := np.isnan(readings).all(0)).any():
        place, cell = first(unreadable)
        raise ValueError(f"{place}: {_why_not(cell)}")
    whole = [reading for reading in readings if not np.isnan(reading).any()]
    if not whole:
        (place, cell), (other_place, other) = (first(np.isnan(reading)) for reading in readings)
        raise ValueError(
            f"{place} has a decimal comma, {brief(cell)}, and {other_place} a decimal point, "
            f"{brief(other)}. Use one of them throughout."
        )
    if (differs := whole[0] != whole[-1]).any():
        place, cell = first(differs)
        raise ValueError(
            f"{place}: {brief(cell)} may be {whole[0][differs][0]:g} or {whole[1][differs][0]:g}. "
            "Save it without thousands separators, or with another number of decimals than three."
        )
    return whole[0]


def _why_not(cell: str) -> str:
    if not cell:
        return "the cell is empty. Give every pair of actions a payoff, even if it is 0."
    problem = f"{brief(cell)} is not a finite number."
    if "inf" in cell.lower():
        return f"{problem} To forbid an action, delete its row or column."
    if re.search(r"\d\s*[,;|]\s*[-+\u2212]?\d", cell[:100]):
        return f"{problem} Give only the row player's payoff, which the column player pays."
    return f"{problem} Write payoffs such as 2, -0.5 or 1/3."
