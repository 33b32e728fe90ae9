"""The `sejax` command. Heavy imports wait until the arguments are read, so `--help` is instant."""

import argparse
import io
import os
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Sequence
from typing import NoReturn

import sejax
from sejax._support import exiting
from sejax.cli import commands, report
from sejax.cli.arguments import BAD_INPUT, FAILED, Parser, stop
from sejax.errors import InputError, SweepError

_RESUME = "Finished batches are kept. Repeat the command to resume."
_SIGNALS: dict[int, str] = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated"}
_TIDYING_SECONDS = 1.5  # after a signal, before the process ends wherever it is


def run_and_exit(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command as the whole process, which a signal or an error ends without delay."""
    _watch_signals()
    signal.signal(signal.SIGTERM, _terminate)
    status = main(arguments)
    if status - 128 in _SIGNALS or (status and exiting.busy_threads):
        exiting.at_once(status)
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a label may not fit the terminal
    options = vars(_make_parser().parse_args(arguments))
    command = options.pop("command")
    resume = f"\n{_RESUME}" if command is commands.run_sweep else ""

    try:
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
        return _stop_for(signal.SIGINT, resume)
    except _Terminated:
        return _stop_for(signal.SIGTERM, resume)


def _stop_for(number: int, advice: str = "") -> int:
    return stop(f"{_SIGNALS[number]}.{advice}", 128 + number)


def _watch_signals() -> None:
    """End the process from another thread if the main one does not act on a signal in time.

    Python handles no signal while the main thread is inside compiled code, and drops an exception
    that a handler raises during garbage collection.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach(), warn_on_full_buffer=False)
    if hasattr(os, "register_at_fork"):  # a child's signals are its own
        os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))

    def watch() -> None:
        while (number := reader.recv(1)[0]) not in _SIGNALS:
            pass
        time.sleep(_TIDYING_SECONDS)
        exiting.at_once(_stop_for(number))

    threading.Thread(target=watch, daemon=True).start()


class _Terminated(BaseException):
    """Raised for SIGTERM, so that the folder's lock is released as after Ctrl-C."""


def _terminate(*_: object) -> NoReturn:
    raise _Terminated


def _make_parser() -> argparse.ArgumentParser:
    parser = Parser(prog="sejax", description="Tabular self-play in zero-sum Markov games.")
    parser.add_argument("--version", action="version", version=f"sejax {sejax.__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="{sweep,report,remove,solve,list}")
    commands.add_sweep(subparsers)
    report.add_command(subparsers)
    commands.add_remove(subparsers)
    commands.add_solve(subparsers)
    commands.add_list(subparsers)
    return parser
