"""`sejax report`, and the tables and plot with which a sweep ends."""

from __future__ import annotations

import gc
import sys
from typing import TYPE_CHECKING, Any

from sejax.cli.arguments import FAILED

if TYPE_CHECKING:
    from sejax.results import Results


def add_command(commands: Any) -> None:
    about = "print the statistics of a results folder, and redraw its plot"
    report = commands.add_parser("report", help=about, description=about)
    report.set_defaults(command=run)
    report.add_argument("folder", metavar="FOLDER", help="what a sweep wrote, finished or not")


def run(folder: str) -> int:
    from sejax.results import load_results

    return present(load_results(folder), in_full=True)


def present(results: Results, in_full: bool) -> int:
    from sejax.report import format_comparisons, format_summary
    from sejax.report.curves import write_curves_csv
    from sejax.report.plots import save_figure

    gc.freeze()  # or Python spends its exit searching Matplotlib for garbage
    # The tables come first, so that a folder that cannot be written to still has a report.
    print(f"\n{format_summary(results)}\n")
    if in_full and (comparisons := format_comparisons(results)):
        print(f"{comparisons}\n")
    for warning in results.warnings:
        print(f"sejax: warning: {warning}", file=sys.stderr)
    write_curves_csv(results)
    with_pdf = in_full or results.manifest["panels"] or (results.folder / "curves.pdf").exists()
    pictures = save_figure(results, ("png", "pdf") if with_pdf else ("png",))
    names = [*([] if in_full else ["runs.csv"]), "curves.csv", *(path.name for path in pictures)]
    print(f"Wrote {', '.join(names)} in {results.folder}", flush=True)
    return FAILED if any(runs.failed.any() for runs in results) else 0
