"""The CSV files of a results folder."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from sejax._files import atomic_write
from sejax.results.loading import Results
from sejax.results.outcomes import OUTCOMES
from sejax.results.runs import Runs

_ROWS_AT_ONCE = 10_000


class _LineFeeds:
    """A stream that ends each CSV row with a line feed alone."""

    def __init__(self, stream: IO[str]) -> None:
        self._stream = stream

    def write(self, row: str) -> None:
        self._stream.write(row.removesuffix("\r\n") + "\n")


def write_runs_csv(results: Results) -> None:
    header = ("game", "learner", "instance", "seed", *OUTCOMES)
    write_csv(results.folder / "runs.csv", header, (r for runs in results for r in _rows(runs)))


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic_write(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
        # The writer quotes only the line breaks of its own terminator, so that has both.
        writer = csv.writer(_LineFeeds(stream), lineterminator="\r\n")
        writer.writerow(header)
        writer.writerows(rows)


def text_cell(text: str) -> str:
    """Text that a spreadsheet does not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def number_cells(values: np.ndarray, digits: int = 10) -> list[str]:
    """Numbers as text, and NaN as an empty cell. Ten digits hold any int32 or float32."""
    return ["" if value != value else f"{value:.{digits}g}" for value in values.tolist()]


def _rows(runs: Runs) -> Iterator[Sequence[Any]]:
    labels = text_cell(runs.game), text_cell(runs.learner)
    finished = np.argwhere(runs.finished)
    for start in range(0, len(finished), _ROWS_AT_ONCE):
        instance, seed = finished[start : start + _ROWS_AT_ONCE].T
        outcomes = (number_cells(getattr(runs, name)[instance, seed]) for name in OUTCOMES)
        for row in zip(instance.tolist(), seed.tolist(), *outcomes, strict=True):
            yield labels + row
