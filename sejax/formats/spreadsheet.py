"""A payoff matrix as spreadsheets save it. docs/how-to/importing.md says what is accepted."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sejax._support.messages import brief
from sejax.formats import text
from sejax.formats.edge_list import EdgeList

# On a tie the earlier wins, so that `1,5;2,5` is two numbers.
_DELIMITERS = "\t;|,"
_DECLARED = re.compile(r'"?sep=(.)"?[ \t,;]*\n', re.IGNORECASE)  # Excel's
_SAMPLE = 30  # rows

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

_SUMMARY = re.compile(
    r"(grand |row |column )?(totals?|sum|mean|average)|(row|col|column) (min|max)\w*", re.IGNORECASE
)
_CORNER = re.compile(
    r"[^\\/]*+[\\/].*|(action|move|name|payoff|player|row)s?|strateg(y|ies)|index|unnamed: 0",
    re.IGNORECASE,
)
_PAYOFF = re.compile(r"payoffs?|rewards?|utility|values?", re.IGNORECASE)
_SYMBOLS = re.compile(r"s,(a,b|a\w+,a\w+)(,[snpr][\w']*)+", re.IGNORECASE)  # as in s,a,b,s',r
_AS_A_MATRIX = (
    "A payoff matrix has a row for each of the max player's actions and a column for each of the "
    "min player's. For a game with several states, use Game.from_rules in Python."
)
_RULE = re.compile(r"(:?-{3,}:?)?")  # under a header in Markdown
_MARK_NAMES = "If these are names, leave the top left cell empty, with names beside and below it"


class Row(NamedTuple):
    line: int
    first: int  # the column of `cells[0]`, from 0
    cells: list[str]
    after_gap: bool = False  # whether an empty row comes before it

    def place(self, column: int) -> str:
        return f"line {self.line}, column {self.first + column + 1}"


def read(content: str) -> EdgeList:
    """Split the text into cells, find the payoffs among them, and read those as numbers."""
    rows, delimiter = _split(content)
    body, row_names, column_names = _find_table(rows)
    return text.matrix_game("csv", _values(body, delimiter), row_names, column_names)


def _split(content: str) -> tuple[list[Row], str]:
    """The rows that are not empty, without their empty cells at the end; and the delimiter."""
    # Before any row is split, as one row may be the whole file.
    text.matrix_fits(max(map(content.count, _DELIMITERS + "\n")))
    if declared := _DECLARED.match(content):
        content, delimiter = "\n" + content[declared.end() :], declared[1]
        if delimiter not in _DELIMITERS + " ":
            raise ValueError(f"line 1 declares the delimiter {delimiter!r}: use , or ; or a tab")
    else:
        scores = {delimiter: _score(content, delimiter) for delimiter in _DELIMITERS}
        delimiter = max(scores, key=scores.__getitem__) if any(scores.values()) else ","
        if not any(scores.values()) and _score(content, " "):
            delimiter = " "
    rows, cells = [], 0
    for row in _rows(content, delimiter):
        rows.append(row)
        text.matrix_fits(cells := cells + len(row.cells))
    return rows, delimiter


def _score(content: str, delimiter: str) -> int:
    """Rate a delimiter by how many numbers the first rows have when they are split by it."""
    try:
        rows = itertools.islice(_rows(content, delimiter), _SAMPLE)
        return sum(_is_number(cell) for row in rows for cell in row.cells[:_SAMPLE])
    except ValueError:
        return 0


def _rows(content: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True)
    line, gap = 1, False
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(line, 0, cells, gap)
            line, gap = reader.line_num + 1, not cells
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}. Is a quote never closed?") from None


def _find_table(rows: list[Row]) -> tuple[list[Row], list[str], list[str]]:
    """Find the payoffs among a title and notes, and the names of their rows and columns."""
    rows = [row for row in rows if not row.cells[0].startswith(("# ", "```")) or _has_numbers(row)]
    rows = [row for row in rows if row.cells[0] or not all(map(_RULE.fullmatch, row.cells))]
    while rows and _is_note(rows[-1]) and rows[-1].after_gap:
        rows.pop()
    start = next((i for i, row in enumerate(rows) if not _is_heading(row)), None)
    if start is None:
        raise ValueError("it has no row of numbers. Save the row player's payoffs as a table.")
    # Rows under an unmistakable header are actions, even if they have no number.
    headers = [i for i in range(start) if not rows[i].cells[0] and not _is_note(rows[i])]
    start = headers[-1] + 1 if headers and rows[start - 1].cells[0] else start
    header, body = rows[start - 1] if start else None, rows[start:]
    if header and _lists_pairs(header, body):
        raise ValueError(
            f"line {header.line} heads a list of pairs of actions. Save a table, with a row for "
            "each of the max player's actions and a column for each of the min player's."
        )
    if header and _lists_transitions(header, body):
        raise ValueError(
            f"the file is no payoff matrix: line {header.line} heads a list with a row for each "
            f"state and joint action. {_AS_A_MATRIX}"
        )
    _warn_if_two_tables(body)
    body = _without_margin(body)
    if header:
        header = _from(header, body[0].first) if not any(header.cells[: body[0].first]) else header
    if _has_numbers_for_names(body) and (header is None or _is_note(header)):
        header, body, has_row_names = body[0], body[1:], True
    else:
        has_corner = header is not None and not _is_note(header) and _is_corner(header.cells[0])
        has_row_names = has_corner or all(_is_name(row.cells[0]) for row in body)
    row_names = [row.cells[0] if has_row_names else "" for row in body]
    body = [_from(row, 1) for row in body] if has_row_names else body

    width = max(1, *(len(row.cells) for row in body))
    text.matrix_fits(width * len(body))
    column_names = _column_names(header, width, has_row_names)
    body = [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in body]
    _refuse_text_columns(body)
    for name, place in ((row_names[-1], f"line {body[-1].line}"), (column_names[-1], "a column")):
        if _SUMMARY.fullmatch(name):
            raise ValueError(f"{place} is named {brief(name)}: delete it, or rename that action")
    if not any(column_names) and len(body) == width + 1:
        _warn_if_counting(body[0].cells, has_row_names, f"line {body[0].line}")
    if not has_row_names and width == len(body) + 1:
        _warn_if_counting([row.cells[0] for row in body], any(column_names), "the first column")
    return body, row_names, column_names


def _from(row: Row, column: int) -> Row:
    return row._replace(first=row.first + column, cells=row.cells[column:] or [""])


def _has_numbers(row: Row) -> bool:
    return any(map(_is_number, row.cells))


def _is_note(row: Row) -> bool:
    """Whether a row holds only text on its own, such as a title."""
    return sum(map(bool, row.cells)) == 1 and not _has_numbers(row)


def _is_heading(row: Row) -> bool:
    if _has_numbers(row) or any(map(_is_broken, row.cells)):
        return False
    if set(row.cells) - {""} == {"-"}:  # an accountant's zeros, perhaps
        return False
    return any(map(_is_name, row.cells)) or not row.cells[0]


def _is_corner(cell: str) -> bool:
    r"""Whether a cell could be a table's corner: empty, or such as `Max \ Min` or `Strategy`."""
    return not cell or (_is_name(cell) and _CORNER.fullmatch(cell) is not None)


def _lists_pairs(header: Row, body: list[Row]) -> bool:
    """Whether each row is two actions and their payoff."""
    if len(header.cells) != 3 or not header.cells[0] or not _PAYOFF.fullmatch(header.cells[2]):
        return False
    if any(len(row.cells) != 3 for row in body):
        return False
    rows, columns = (len({row.cells[column] for row in body}) for column in (0, 1))
    return min(rows, columns) > 1 and rows * columns == len(body)


def _lists_transitions(header: Row, body: list[Row]) -> bool:
    """Whether a header names the fields of a transition, rather than the min player's actions."""
    labels = {row.cells[0] for row in body}
    if _is_corner(header.cells[0]) and len(labels) == len(body) and all(map(_is_name, labels)):
        return False  # each row is a named action
    names = [cell for cell in header.cells if cell]
    words = [re.split(r"[\W_]+", name.lower()) for name in names]
    has_state = any({"state", "step"}.intersection(own) for own in words)
    has_payoff = any(_PAYOFF.fullmatch(word) for own in words for word in own)
    is_worded = has_state and has_payoff and len(names) >= 4
    return is_worded or _SYMBOLS.fullmatch(",".join(names)) is not None


def _refuse_text_columns(body: list[Row]) -> None:
    """Refuse a list of records, which shows in a column of names where payoffs should be."""
    for column, cells in enumerate(zip(*(row.cells for row in body), strict=True)):
        if not any(map(_is_number, cells)) and sum(map(_is_name, cells)) > 1:
            raise ValueError(
                f"the file is no payoff matrix: column {body[0].first + column + 1} holds text, "
                f"such as {brief(next(filter(_is_name, cells)))}, and no number. If those are "
                f"notes, delete them. {_AS_A_MATRIX}"
            )


def _warn_if_two_tables(body: list[Row]) -> None:
    """Warn if the file seems to hold a second table, such as the other player's payoffs."""
    gaps = [index for index, row in enumerate(body) if index and row.after_gap]
    if len(body) > 2 and gaps == [len(body) / 2]:
        warnings.warn(
            f"The rows from line {body[gaps[0]].line} on are read as more actions. If they are "
            "another table, delete them; if not, delete the empty row before them.",
            stacklevel=5,
        )


def _without_margin(body: list[Row]) -> list[Row]:
    """Drop empty columns on the left, and one that holds only the row player's name."""
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in body)
    filled = [row.cells[margin] for row in body if row.cells[margin]]
    named = all(len(row.cells) > margin + 2 and _is_name(row.cells[margin + 1]) for row in body)
    margin += len(filled) == 1 and _is_name(filled[0]) and named
    return [_from(row, margin) for row in body]


def _has_numbers_for_names(body: list[Row]) -> bool:
    """Whether the first row names the columns, though it holds numbers."""
    (corner, *columns), rows = body[0].cells, [row.cells[0] for row in body[1:]]
    if not rows or not columns or not (_is_name(corner) or not corner):
        return False
    if any(map(_is_name, rows)):
        return _is_corner(corner) and not (corner and any(map(_is_corner, rows)))
    # All numbers but one: that could as well be a payoff that is missing.
    if _is_corner(corner) if corner else any(map(_is_name, columns)):
        return True
    if _increase(columns) and _increase(rows):
        if not (_counts(columns) and _counts(rows)):
            warnings.warn(
                f"The numbers beside and below {body[0].place(0)} are read as names. If they are, "
                "write Max\\Min there; if they are payoffs, write the missing one.",
                stacklevel=5,
            )
        return True
    problem = f"{brief(corner)} is not a number" if corner else "the cell is empty"
    raise ValueError(
        f"{body[0].place(0)}: {problem}. If its row and column are names, write Max\\Min there."
    )


def _increase(cells: Sequence[str]) -> bool:
    numbers = [_value(cell.replace(",", "."), ".") for cell in cells]
    return len(cells) > 1 and all(
        a is not None and b is not None and a < b for a, b in itertools.pairwise(numbers)
    )


def _counts(cells: list[str], starts: Sequence[int] = (0, 1)) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in starts)


def _column_names(header: Row | None, width: int, has_row_names: bool) -> list[str]:
    if header is None or (_is_note(header) and (width > 1 or header.cells[0])):
        return [""] * width
    # R leaves out the corner.
    lacks_corner = len(header.cells) == width and header.cells[0]
    names = header.cells[1:] if has_row_names and not lacks_corner else header.cells
    if len(names) != width:
        raise ValueError(
            f"line {header.line} has {len(names)} names for {width} columns of payoffs. Name each "
            "column. A title or a number that holds a comma needs quotes around it."
        )
    return names


def _warn_if_counting(cells: list[str], others_are_named: bool, place: str) -> None:
    """Warn if payoffs just count up and so may be labels, as in a table that pandas wrote."""
    starts = (0, 1) if len(cells) > 2 or others_are_named else (0,)
    if _counts(cells, starts) and len(cells) > 1:
        message = f"The numbers {', '.join(cells[:3])}... in {place} are read as payoffs."
        warnings.warn(f"{message} {_MARK_NAMES}.", stacklevel=5)


def _value(cell: str, mark: str) -> float | None:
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


def _is_number(cell: str) -> bool:
    return _value(cell, ".") is not None or _value(cell, ",") is not None


def _is_broken(cell: str) -> bool:
    return _BROKEN.fullmatch(cell) is not None


def _is_name(cell: str) -> bool:
    meant_as_number = _is_number(cell) or _is_broken(cell) or _DIGITS_AND_SIGNS.fullmatch(cell)
    return bool(cell) and not meant_as_number


def _values(body: list[Row], delimiter: str) -> np.ndarray:
    """The matrix, under the one decimal mark with which every cell is a number."""
    # Each delimiter goes with its own decimal mark, and a tab with the point.
    usual = "," if delimiter == ";" else "."

    def read(mark: str) -> np.ndarray:
        return np.array([[_value(cell, mark) for cell in row.cells] for row in body], float)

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
