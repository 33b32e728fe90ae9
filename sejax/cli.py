"""The `sejax` command. Heavy imports wait until the arguments are read, so `--help` is instant."""

from __future__ import annotations

import argparse
import difflib
import gc
import importlib
import io
import os
import sys
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import sejax

if TYPE_CHECKING:
    from sejax.sweep import Results

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_RESUME = "Finished batches are kept. Repeat the command to resume."
_EXAMPLES = """\
examples:
  sejax sweep
      the paper's five learners on its largest decoy game
  sejax sweep --game tree:depth=5,actions=6 --learner strategic_ulcb --learner iql:epsilon=0.1
      every learner on every game
  sejax sweep --game stochastic --learner "strategic_ulcb:bonus=[0.1,0.3,1]" --seeds 4
      brackets make a grid
  sejax sweep experiments/paper/figure3.toml --instances 10
      flags override the file

games:     decoy, deep_sea, tree, simultaneous_tree, matrix, stochastic,
           openspiel:NAME(...), FILE.npz, or your own module.function
learners:  strategic_ulcb, optimistic_ulcb, strategic_nash_q, optimistic_nash_q, iql,
           nash_vi, v_learning, or your own module.Class
"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a label may not fit the terminal
    options = vars(_make_parser().parse_args(arguments))
    command = options.pop("command")
    resume = f"\n{_RESUME}" if command is _sweep else ""

    from sejax.sweep.errors import InputError, SweepError

    try:
        return command(**options)
    except InputError as error:
        return _stop(f"error: {error}", _BAD_INPUT)
    except SweepError as error:
        return _stop(f"error: {error}{resume}", _FAILED)
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except OSError as error:
        return _stop(f"error: {error.filename}: {error.strerror}.{resume}", _FAILED)
    except KeyboardInterrupt:
        return _stop(f"interrupted.{resume}", _INTERRUPTED)


def _sweep(file: str | None, dry_run: bool, quiet: bool, **settings: Any) -> int:
    from sejax.sweep import runner
    from sejax.sweep.spec import make_spec

    spec = make_spec(file, **settings)
    if dry_run:
        print(runner.dry_run(spec))
        return 0
    # Matplotlib loads while the workers compute, rather than while the user waits at the end.
    loader = threading.Thread(target=importlib.import_module, args=("sejax.report",))
    results = runner.execute(spec, quiet=quiet, on_start=loader.start)
    loader.join()
    return _present(results, in_full=False)


def _report(folder: str) -> int:
    from sejax.sweep import load_results

    return _present(load_results(folder), in_full=True)


def _present(results: Results, in_full: bool) -> int:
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
    return _FAILED if any(runs.failed.any() for runs in results) else 0


def _stop(message: str, status: int) -> int:
    print(f"sejax: {message}", file=sys.stderr)
    return status


class _Parser(argparse.ArgumentParser):
    """A parser whose errors take one line, and suggest what a misspelt word was meant to be."""

    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def parse_known_args(self, *arguments: Any, **options: Any) -> Any:
        parsed, extras = super().parse_known_args(*arguments, **options)
        if extras:
            flags = [flag for action in self._actions for flag in action.option_strings]
            nearest = difflib.get_close_matches(extras[0].partition("=")[0], flags, n=1)
            hint = f"Did you mean {nearest[0]}?" if nearest else f"See {self.prog} --help."
            self.error(f"Unknown argument {extras[0]!r}. {hint}")
        return parsed, extras

    def error(self, message: str) -> NoReturn:
        sys.exit(_stop(f"error: {message}", _BAD_INPUT))


def _number(text: str) -> float:
    """Any number, so that 1e5 can count episodes. The specification checks its kind."""
    try:
        return int(text) if text.strip().isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number.") from None


def _make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="sejax", description="Tabular self-play in zero-sum Markov games.")
    parser.add_argument("--version", action="version", version=f"sejax {sejax.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{sweep,report}")

    about = "run learners on games, or resume doing so"
    sweep = commands.add_parser("sweep", help=about, description=about, epilog=_EXAMPLES)
    sweep.set_defaults(command=_sweep)
    sweep.add_argument("file", nargs="?", metavar="FILE.toml", help="a sweep file")
    count: dict[str, Any] = {"type": _number, "metavar": "N"}
    repeated: dict[str, Any] = {"action": "append", "metavar": "NAME:SETTING=VALUE,..."}
    switch: dict[str, Any] = {"action": argparse.BooleanOptionalAction}

    add = sweep.add_argument_group("what to run").add_argument
    add("--game", dest="games", help="repeats (default: a demonstration)", **repeated)
    add("--learner", dest="learners", help="repeats (default: the paper's five)", **repeated)
    add("--instances", help="instances of each game (default: 10)", **count)
    add("--seeds", help="runs of each learner on each instance (default: 1)", **count)
    add("--episodes", help="episodes in each run (default: 10000)", **count)
    add(
        "--eval-every", help="episodes between evaluations (default: about episodes / 200)", **count
    )
    add("--base-seed", help="the source of all randomness (default: 0)", **count)
    add("--tolerance", type=_number, help="solved, as a share of the return range (default: 1e-6)")
    add("--stop-early", help="end each run once its bounds certify it", **switch)

    add = sweep.add_argument_group("what to keep").add_argument
    add("--out", metavar="FOLDER", help="the results folder (default: one under results/)")
    add("--save-policies", help="keep each run's final policy", **switch)

    add = sweep.add_argument_group("how to run it, which never changes the results").add_argument
    add("--workers", help="local worker processes (default: one for each core)", **count)
    add("--memory", metavar="SIZE", help="budget for batches, such as 4GB (default: half the free)")
    add("--batch-size", help="runs in a batch (default: chosen within the budget)", **count)
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    add("--dry-run", action="store_true", help="print the runs, batches and memory, and stop")
    add("--quiet", action="store_true", help="show no progress")

    about = "print the statistics of a results folder, and redraw its plot"
    report = commands.add_parser("report", help=about, description=about)
    report.set_defaults(command=_report)
    report.add_argument("folder", metavar="FOLDER", help="what a sweep wrote, finished or not")
    return parser
