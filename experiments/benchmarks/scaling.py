"""How a sweep's time and memory grow with its runs: `python -m experiments.benchmarks.scaling`."""

from collections.abc import Iterator, Sequence

import numpy as np

from experiments.benchmarks.measure import ROOT, cold_sweep, print_table, release
from sejax._support import machine

SMALL = "--game=tree:depth=3,actions=3 --learner=strategic_ulcb --episodes=200 --eval-every=10"
SWEEPS = {
    "10,000 small runs": (f"{SMALL} --memory=100MB --instances=10000", 10_000),
    "100,000 small runs": (f"{SMALL} --memory=100MB --instances=100000", 100_000),
    "the demonstration": ("", 320),
}
ROUNDS = 3


def rows() -> Iterator[Sequence[str]]:
    yield "sweep", "the command", "peak memory", "of the release's time", "of its memory"
    for name, sweep in SWEEPS.items():
        costs = np.array(
            [
                [cold_sweep(*sweep, checkout) for checkout in (ROOT, *release())]
                for _ in range(ROUNDS)
            ]
        )
        seconds, peak = np.median(costs[:, 0], axis=0)
        ratios = np.median(costs[:, :1] / costs[:, 1:], axis=0).ravel()
        yield name, f"{seconds:.1f} s", f"{peak / 1e6:,.0f} MB", *(f"{x:.2f}" for x in ratios)


if __name__ == "__main__":
    print(f"On {machine.core_count()} cores. A small run is `{SMALL}`.\n")
    print_table(rows())
