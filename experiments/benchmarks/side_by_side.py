"""Kernels timed in turn, each in a process of its own, and perhaps from another checkout."""

import contextlib
import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmarks.measure import ROOT, python_of, with_caches_in


class Timing(NamedTuple):
    compilation: float  # seconds
    episode: float  # CPU seconds, the median
    ratio: float  # the median of the first kernel's time over this one's
    nash_conv: float  # the mean, at the end


def in_turn(*kernels: dict[str, Any], rounds: int = 7) -> list[Timing]:
    """Each kernel has the arguments of a function in `one_kernel`, and may name a `checkout`."""
    with contextlib.ExitStack() as stack:
        children, compilations = [], []
        for kernel in map(dict, kernels):
            checkout = kernel.pop("checkout", ROOT)
            cache = stack.enter_context(tempfile.TemporaryDirectory())
            child = subprocess.Popen(
                [
                    python_of(checkout),
                    Path(__file__).with_name("one_kernel.py"),
                    json.dumps(kernel),
                ],
                env=with_caches_in(cache, checkout),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            children.append(stack.enter_context(child))
            compilations.append(float(child.stdout.readline()))
        seconds, losses = np.array([[*map(_once, children)] for _ in range(rounds)]).T
    columns = np.median(seconds, axis=1), np.median(seconds[0] / seconds, axis=1), losses[:, 0]
    return [*map(Timing, compilations, *columns)]


def _once(child: Any) -> list[float]:
    print(file=child.stdin, flush=True)
    return [*map(float, child.stdout.readline().split())]
