"""The `sejax` command. Heavy imports wait until the arguments are read, so `--help` is instant."""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence

import sejax
from sejax.cli import listing, remove, report, solve, sweep
from sejax.cli.arguments import BAD_INPUT, FAILED, INTERRUPTED, Parser, stop
from sejax.errors import InputError, SweepError

_RESUME = "Finished batches are kept. Repeat the command to resume."


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a label may not fit the terminal
    options = vars(_make_parser().parse_args(arguments))
    command = options.pop("command")
    resume = f"\n{_RESUME}" if command is sweep.run else ""

    try:
        with _ending_tidily():
            return command(**options)
    except InputError as error:
        return stop(f"error: {error}", BAD_INPUT)
    except SweepError as error:
        return stop(f"error: {error}{resume}", FAILED)
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        from sejax.sweep.user_code import is_users_fault

        if isinstance(error, OSError) and not is_users_fault(error):
            return stop(f"error: {error.filename}: {error.strerror}.{resume}", FAILED)
        traceback.print_exc()
        return FAILED
    except KeyboardInterrupt:
        return stop(f"interrupted.{resume}", INTERRUPTED)
    except _Terminated:
        return stop(f"terminated.{resume}", 128 + signal.SIGTERM)


class _Terminated(BaseException):
    pass


@contextlib.contextmanager
def _ending_tidily() -> Iterator[None]:
    """Treat SIGTERM like Ctrl-C, so that the folder's lock is released."""

    def terminate(*_: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _make_parser() -> argparse.ArgumentParser:
    parser = Parser(prog="sejax", description="Tabular self-play in zero-sum Markov games.")
    parser.add_argument("--version", action="version", version=f"sejax {sejax.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{sweep,report,remove,solve,list}")
    for command in (sweep, report, remove, solve, listing):
        command.add_command(commands)
    return parser
