"""`sejax report`, and the tables and plot with which a sweep ends."""

from __future__ import annotations

import argparse
import contextlib
import gc
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from sejax._support.messages import normalise
from sejax.cli.arguments import FAILED, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sejax.report.tables import Style
    from sejax.sweep.results import Results

_EXAMPLES = """\
examples:
  sejax report results/demo --log-y --width 3.3
      the curves, for one column of a paper
  sejax report results/grid --against decoys
      episodes to solve against the number of decoys, in against-decoys.png and .pdf
  sejax report results/grid --against bonus --y nash_conv
      final NashConv against a learner's setting
  sejax report results/grid --best --learner iql
      the best settings of one algorithm, and the command that tries them on fresh instances
  sejax report results/grid --table latex --columns solved,episodes > table.tex
"""


def add_command(commands: Any) -> None:
    about = "print the statistics of a results folder, and draw its plots"
    report = commands.add_parser("report", help=about, description=about, epilog=_EXAMPLES)
    report.set_defaults(command=run)
    report.add_argument("folder", metavar="FOLDER", help="what a sweep wrote, finished or not")

    add = report.add_argument_group("what to report on").add_argument
    for part in "game", "learner":
        about = f"only the {part}s with this label, or this name and settings; repeats"
        add(f"--{part}", dest=f"{part}s", action="append", metavar="NAME", help=about)
    about = "judge again, with this threshold in the game's units"
    add("--tolerance", "--absolute-tolerance", type=number, metavar="NASH_CONV", help=about)
    add("--relative-tolerance", type=number, metavar="SHARE", help="or a share of the spread")
    about = "each algorithm at its best settings (default: by final_nash_conv)"
    add("--best", nargs="?", const="final_nash_conv", metavar="BY", help=about)

    add = report.add_argument_group("tables").add_argument
    add("--baseline", metavar="LEARNER", help="compare every other learner with this one")
    about = "of the main table, such as solved,episodes,nash_conv"
    add("--columns", metavar="NAME,...", help=about)
    about = "print only the main table, in this form"
    add("--table", choices=("latex", "markdown"), type=normalise, help=about)
    add("--cross-play", action="store_true", help="tabulate the saved policies against each other")

    add = report.add_argument_group("plots").add_argument
    about = "draw against a game's or a learner's setting; repeats"
    add("--against", action="append", metavar="SETTING", help=about)
    add("--y", metavar="NAME", help="a curve or metric; with --against, also episodes or samples")
    for axis in "xy":
        add(f"--log-{axis}", action=argparse.BooleanOptionalAction, help="a logarithmic axis")
    add("--width", type=number, metavar="INCHES", help="of each picture: 3.3 fits one column")


def run(
    folder: str,
    games: list[str] | None,
    learners: list[str] | None,
    tolerance: float | None,
    relative_tolerance: float | None,
    best: str | None,
    **options: Any,
) -> int:
    from sejax.sweep.caveats import caveats, has_unproven_certificates
    from sejax.sweep.results import read_results

    results = read_results(folder).select(games, learners)
    if (tolerance, relative_tolerance) != (None, None):
        results = results.with_tolerance(relative_tolerance, absolute=tolerance)
    results = results if best is None else results.best(best)
    is_whole = (games, learners, tolerance, relative_tolerance, best) == (None,) * 5
    if not results.protocol["stop_early"]:  # or else the results warn of them
        uncertified = [runs.record for runs in results if not has_unproven_certificates(runs)]
        for note in caveats(uncertified, stop_early=False):
            print(note, file=sys.stderr)
    status = present(results, in_full=True, is_whole=is_whole, **options)
    if best is not None:
        stream = sys.stderr if options["table"] else sys.stdout
        print(f"To try these winners on fresh instances:\n{_fresh_command(results)}", file=stream)
    return status


def present(
    results: Results,
    in_full: bool,
    is_whole: bool = True,
    table: Style | None = None,
    cross_play: bool = False,
    baseline: str | None = None,
    columns: str | None = None,
    **plot_flags: Any,
) -> int:
    """Print the tables and write the plots. Only the whole folder's results go into curves.csv."""
    from sejax import report
    from sejax.report.statistics import write_curves_csv

    gc.freeze()  # or Python spends its exit searching Matplotlib for garbage
    plot_flags = {name: value for name, value in plot_flags.items() if value is not None}
    one_table, style = table or cross_play, table or "text"
    with _warnings_as_lines(results.warnings):
        if cross_play:
            text = report.format_cross_play(results, style)
        else:
            text = report.format_summary(results, style, columns=columns, baseline=baseline)
        figures = _draw(results, **plot_flags) if plot_flags or not one_table else {}
        # The tables come before the files, so that a read-only folder still has a report.
        print(text if table else f"\n{text}\n")
        if in_full and not one_table:
            if comparisons := report.format_comparisons(results, baseline=baseline):
                print(f"{comparisons}\n")
            if results.protocol.get("save_policies"):
                print("The policies are saved: --cross-play plays them against each other.\n")
    if figures:
        if is_whole:
            write_curves_csv(results)
        names = ["runs.csv"] * (not in_full) + ["curves.csv"] * is_whole
        names += _write(results, figures, in_full)
        stream = sys.stderr if table else sys.stdout
        print(f"Wrote {', '.join(names)} in {results.folder}", file=stream, flush=True)
    return FAILED if any(runs.failed.any() for runs in results) else 0


def _draw(
    results: Results,
    against: Sequence[str | None] = (None,),
    y: str | None = None,
    width: float | None = None,
    **scales: bool,
) -> dict[str, Figure]:
    """The pictures that the flags ask for, by the stems of their files."""
    from sejax.report.figure import choose_panels, draw_figure

    pictures = dict(choose_panels(results, setting, y) for setting in against)
    return {
        stem: draw_figure(results, [panel | scales for panel in panels], width=width)
        for stem, panels in pictures.items()
    }


def _write(results: Results, figures: dict[str, Figure], in_full: bool) -> list[str]:
    from sejax.report.figure import save_figure

    names = []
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


def _fresh_command(results: Results) -> str:
    """Write the command that repeats these pairs with another base seed, in a folder of its own."""
    from sejax.sweep.protocol import Protocol
    from sejax.sweep.runs import largest_shape
    from sejax.sweep.selection import as_typed

    protocol, (instances, seeds) = Protocol.from_json(results.protocol), largest_shape(results)
    words = ["sejax", "sweep"]
    words += dict.fromkeys(f"--game={as_typed(runs.record, 'game')}" for runs in results)
    words += dict.fromkeys(f"--learner={as_typed(runs.record, 'learner')}" for runs in results)
    words += [f"--metric={name}" for name in next(iter(results)).asked_curves]
    words += [f"--instances={instances}", f"--seeds={seeds}", f"--episodes={protocol.episodes}"]
    if protocol.eval_at:
        words.append(f"--eval-at={','.join(map(str, protocol.eval_at))}")
    else:
        words.append(f"--eval-every={protocol.eval_every}")
    if protocol.tolerance_of != "spread_up_to_1":  # which is the default
        relative = "" if protocol.tolerance_of == "absolute" else "relative-"
        words.append(f"--{relative}tolerance={protocol.tolerance}")
    words += [f"--data={protocol.data}"] * (protocol.data != Protocol.data)
    words += ["--stop-early"] * protocol.stop_early + ["--save-policies"] * protocol.save_policies
    folder = results.folder.resolve() if results.folder.name in ("", "..") else results.folder
    return shlex.join([*words, f"--base-seed={protocol.base_seed + 1}", f"--out={folder}-fresh"])
