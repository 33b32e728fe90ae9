"""From text to rows of cells, with whichever delimiter the file has."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

from sejax.formats import text
from sejax.formats.spreadsheet.numerals import Row, is_number

# On a tie the earlier wins, so that `1,5;2,5` is two numbers.
_DELIMITERS = "\t;|,"
_DECLARED = re.compile(r'"?sep=(.)"?[ \t,;]*\n', re.IGNORECASE)  # Excel's
_SAMPLE = 30  # rows


def split(content: str) -> tuple[list[Row], str]:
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
        return sum(is_number(cell) for row in rows for cell in row.cells[:_SAMPLE])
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
