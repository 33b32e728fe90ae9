"""Timing and printing, for all the benchmarks."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import psutil
from matplotlib import get_cachedir

import sejax

ROOT = Path(__file__).parents[2]
REFERENCE = ROOT / "tests/reference"


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int  # of all its processes together


def release() -> list[Path]:
    """The checkout to time this one beside, if SEJAX_RELEASE names one."""
    return [Path(folder).resolve() for folder in [os.environ.get("SEJAX_RELEASE")] if folder]


def python_of(checkout: Path) -> str:
    """The interpreter for a checkout. SEJAX_RELEASE_PYTHON may give the release another JAX."""
    return (checkout != ROOT and os.environ.get("SEJAX_RELEASE_PYTHON")) or sys.executable


def with_caches_in(folder: str, checkout: Path) -> dict[str, str]:
    """The environment of a process that imports a checkout and keeps compiled code in a folder."""
    caches = {"XDG_CACHE_HOME": folder, "JAX_COMPILATION_CACHE_DIR": f"{folder}/jax"}
    # Matplotlib's list of fonts is no part of what is timed.
    return os.environ | caches | {"PYTHONPATH": str(checkout), "MPLCONFIGDIR": get_cachedir()}


def cold_command(out: Path, *arguments: str, checkout: Path = ROOT) -> Cost:
    """The whole `sejax sweep` command, with an empty compilation cache."""
    command = [python_of(checkout), "-m", "sejax", "sweep", *arguments, "--quiet", f"--out={out}"]
    with tempfile.TemporaryDirectory() as cache:
        environment = with_caches_in(cache, checkout)
        start, peak = time.perf_counter(), 0
        with psutil.Popen(
            command, env=environment, cwd=checkout, stdout=subprocess.DEVNULL
        ) as sweep:
            while sweep.poll() is None:
                with contextlib.suppress(psutil.NoSuchProcess):
                    processes = sweep, *sweep.children()
                    peak = max(peak, sum(process.memory_info().rss for process in processes))
                time.sleep(0.05)
        seconds = time.perf_counter() - start
    if sweep.returncode:
        raise subprocess.CalledProcessError(sweep.returncode, command)
    return Cost(seconds, peak)


def cold_sweep(arguments: str, runs: int, checkout: Path = ROOT) -> Cost:
    """`cold_command` for a sweep of so many `runs`, whose results are counted and not kept."""
    with tempfile.TemporaryDirectory() as folder:
        cost = cold_command(Path(folder), *arguments.split(), checkout=checkout)
        rows = Path(folder, "runs.csv").read_bytes().count(b"\n") - 1
    if rows != runs:
        raise RuntimeError(f"The sweep stored {rows:,} of its {runs:,} runs.")
    return cost


def outcomes(name: str, **sweep: Any) -> dict[tuple[str, str], Any]:
    """One column of runs.csv for each game and learner of a sweep that is not kept."""
    with tempfile.TemporaryDirectory() as folder:
        results = sejax.run_sweep(out=folder, quiet=True, **sweep)
        pairs = ((game, learner) for game in results.games for learner in results.learners)
        return {pair: getattr(results[pair], name).ravel() for pair in pairs}


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the seconds that it took. CPU time would miss most of a short call."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - start


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The compiled function, and the seconds that it took with no kernel in the cache."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, XDG_CACHE_HOME=cache):
        return timed(lambda: jax.jit(function).lower(*arguments).compile())


def print_table(rows: Iterable[Sequence[str]]) -> None:
    """The first row is the header."""
    for index, row in enumerate(rows):
        print("|", " | ".join(row), "|", flush=True)
        if index == 0:
            print("| --- " * len(row) + "|")
    print()
