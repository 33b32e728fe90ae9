"""A first, tiny sweep as a whole command, with an empty compilation cache and then a warm one.

Another checkout, which SEJAX_RELEASE names, is timed in turn with this one.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from experiments.benchmarks.measure import ROOT, print_table, release

SWEEP = "sweep --game stochastic --instances 4 --episodes 1000 --quiet"
ROUNDS = 3


def cold_and_warm(checkout: Path) -> list[float]:
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        variables = {"PYTHONPATH": str(checkout), "JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        for out in ("cold", "warm"):
            command = [sys.executable, "-m", "sejax", *SWEEP.split(), "--out", out]
            start = time.perf_counter()
            subprocess.run(
                command, cwd=folder, env=os.environ | variables, capture_output=True, check=True
            )
            seconds.append(time.perf_counter() - start)
    return seconds


def rows(checkouts: Sequence[Path]) -> Iterator[Sequence[str]]:
    yield "checkout", "cold", "warm", "this one's share, cold", "warm"
    rounds = [[cold_and_warm(checkout) for checkout in checkouts] for _ in range(ROUNDS)]
    for index, checkout in enumerate(checkouts):
        times = (statistics.median(each[index][i] for each in rounds) for i in (0, 1))
        shares = (statistics.median(each[0][i] / each[index][i] for each in rounds) for i in (0, 1))
        name = checkout.name if index else "this one"
        yield name, *(f"{x:.1f} s" for x in times), *(f"{x:.2f}" for x in shares)


if __name__ == "__main__":
    print(f"`sejax {SWEEP}`, the median of {ROUNDS} rounds\n")
    print_table(rows([ROOT, *release()]))
