"""Where in a sheet the payoffs are, among a title, notes and the names of actions."""

import itertools
import re
import warnings
from collections.abc import Sequence

from sejax._text import brief
from sejax.formats import text
from sejax.formats.spreadsheet.numerals import Row, is_broken, is_name, is_number, value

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


def find(rows: list[Row]) -> tuple[list[Row], list[str], list[str]]:
    """The cells that should be payoffs, and the names of their rows and columns, or blanks."""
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
        has_row_names = has_corner or all(is_name(row.cells[0]) for row in body)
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
    return any(map(is_number, row.cells))


def _is_note(row: Row) -> bool:
    """Whether a row holds only text on its own, such as a title."""
    return sum(map(bool, row.cells)) == 1 and not _has_numbers(row)


def _is_heading(row: Row) -> bool:
    if _has_numbers(row) or any(map(is_broken, row.cells)):
        return False
    if set(row.cells) - {""} == {"-"}:  # an accountant's zeros, perhaps
        return False
    return any(map(is_name, row.cells)) or not row.cells[0]


def _is_corner(cell: str) -> bool:
    r"""Whether a cell could be a table's corner: empty, or such as `Max \ Min` or `Strategy`."""
    return not cell or (is_name(cell) and _CORNER.fullmatch(cell) is not None)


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
    if _is_corner(header.cells[0]) and len(labels) == len(body) and all(map(is_name, labels)):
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
        if not any(map(is_number, cells)) and sum(map(is_name, cells)) > 1:
            raise ValueError(
                f"the file is no payoff matrix: column {body[0].first + column + 1} holds text, "
                f"such as {brief(next(filter(is_name, cells)))}, and no number. If those are "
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
    named = all(len(row.cells) > margin + 2 and is_name(row.cells[margin + 1]) for row in body)
    margin += len(filled) == 1 and is_name(filled[0]) and named
    return [_from(row, margin) for row in body]


def _has_numbers_for_names(body: list[Row]) -> bool:
    """Whether the first row names the columns, though it holds numbers."""
    (corner, *columns), rows = body[0].cells, [row.cells[0] for row in body[1:]]
    if not rows or not columns or not (is_name(corner) or not corner):
        return False
    if any(map(is_name, rows)):
        return _is_corner(corner) and not (corner and any(map(_is_corner, rows)))
    # All numbers but one: that could as well be a payoff that is missing.
    if _is_corner(corner) if corner else any(map(is_name, columns)):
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
    numbers = [value(cell.replace(",", "."), ".") for cell in cells]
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
