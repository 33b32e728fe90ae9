"""`sejax report`, and the tables and plot with which a sweep ends."""

from __future__ import annotations

import argparse
import contextlib
import gc
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from sejax.cli.arguments import FAILED, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sejax.report.tables import Style
    from sejax.results import Results

_EXAMPLES = """\
examples:
  sejax report results/demo --log-y --width 3.3
      the curves, for one column of a paper
  sejax report results/grid --against decoys
      episodes to solve against the number of decoys, in against-decoys.png and .pdf
  sejax report results/grid --against bonus --y nash_conv
      final NashConv against a learner's setting
  sejax report results/grid --table latex > table.tex
"""


def add_command(commands: Any) -> None:
    about = "print the statistics of a results folder, and draw its plots"
    report = commands.add_parser("report", help=about, description=about, epilog=_EXAMPLES)
    report.set_defaults(command=run)
    report.add_argument("folder", metavar="FOLDER", help="what a sweep wrote, finished or not")

    add = report.add_argument_group("tables").add_argument
    styles: dict[str, Any] = {"choices": ("latex", "markdown"), "type": _lower_case}
    add("--table", help="print only the main table, in this form", **styles)
    add("--cross-play", action="store_true", help="tabulate the saved policies against each other")

    add = report.add_argument_group("plots").add_argument
    repeated: dict[str, Any] = {"action": "append", "metavar": "SETTING"}
    add("--against", help="draw against a game's or a learner's setting; repeats", **repeated)
    add("--y", metavar="NAME", help="a curve or metric; with --against, also episodes or samples")
    for axis in "xy":
        add(f"--log-{axis}", action=argparse.BooleanOptionalAction, help="a logarithmic axis")
    add("--width", type=number, metavar="INCHES", help="of each picture: 3.3 fits one column")


def run(folder: str, **options: Any) -> int:
    from sejax.results import load_results

    return present(load_results(folder), in_full=True, **options)


def present(
    results: Results,
    in_full: bool,
    table: Style | None = None,
    cross_play: bool = False,
    **plot_flags: Any,
) -> int:
    from sejax import report

    gc.freeze()  # or Python spends its exit searching Matplotlib for garbage
    plot_flags = {name: value for name, value in plot_flags.items() if value is not None}
    one_table = table or cross_play
    with _warnings_as_lines(results.warnings):
        figures = _draw(results, **plot_flags) if plot_flags or not one_table else {}
        # The tables come before the files, so that a read-only folder still has a report.
        tabulate = report.format_cross_play if cross_play else report.format_summary
        print(tabulate(results, table) if table else f"\n{tabulate(results)}\n")
        if in_full and not one_table:
            if comparisons := report.format_comparisons(results):
                print(f"{comparisons}\n")
            if results.protocol.get("save_policies"):
                print("The policies are saved: --cross-play plays them against each other.\n")
    if figures:
        names = ", ".join([*([] if in_full else ["runs.csv"]), *_write(results, figures, in_full)])
        stream = sys.stderr if table else sys.stdout
        print(f"Wrote {names} in {results.folder}", file=stream, flush=True)
    return FAILED if any(runs.failed.any() for runs in results) else 0


def _draw(
    results: Results,
    against: Sequence[str | None] = (None,),
    y: str | None = None,
    width: float | None = None,
    **scales: bool,
) -> dict[str, Figure]:
    """The pictures that the flags ask for, by the stems of their files."""
    from sejax.report.figure import draw_figure
    from sejax.report.panels import choose_panels

    pictures = dict(choose_panels(results, setting, y) for setting in against)
    return {
        stem: draw_figure(results, [panel | scales for panel in panels], width=width)
        for stem, panels in pictures.items()
    }


def _write(results: Results, figures: dict[str, Figure], in_full: bool) -> list[str]:
    from sejax.report.curves import write_curves_csv
    from sejax.report.figure import save_figure

    write_curves_csv(results)
    names = ["curves.csv"]
    with_pdf = in_full or results.manifest["panels"] or (results.folder / "curves.pdf").exists()
    for stem, figure in figures.items():
        files = [f"{stem}.png", *([f"{stem}.pdf"] if with_pdf else [])]
        save_figure(figure, [results.folder / name for name in files])
        names += files
    return names


@contextlib.contextmanager
def _warnings_as_lines(known: Sequence[str]) -> Iterator[None]:
    """End with the warnings, each once and without Python's lines of source."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    sys.stdout.flush()
    for message in dict.fromkeys([*known, *(str(warning.message) for warning in caught)]):
        print(f"sejax: warning: {message}", file=sys.stderr)


def _lower_case(text: str) -> str:
    return text.strip().lower()
