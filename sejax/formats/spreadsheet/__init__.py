"""A payoff matrix as spreadsheets save it. docs/how-to/importing.md says what is accepted."""

from sejax.formats import text
from sejax.formats.edge_list import EdgeList
from sejax.formats.spreadsheet import cells, numerals, table


def read(content: str) -> EdgeList:
    rows, delimiter = cells.split(content)
    body, row_names, column_names = table.find(rows)
    return text.matrix_game("csv", numerals.values(body, delimiter), row_names, column_names)
