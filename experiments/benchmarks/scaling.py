"""How a sweep's time and memory grow with its runs: `python -m experiments.benchmarks.scaling`."""

from collections.abc import Iterator, Sequence

from experiments.benchmarks.measure import cold_sweep, print_table
from sejax import machine
from sejax.sweep.plan import WORKER_BYTES

SWEEP = "--game=tree:depth=3,actions=3 --learner=strategic_ulcb --episodes=200 --eval-every=10"
BUDGET = 100_000_000
MOST_GROWTH = 11  # in time, for ten times the runs


def rows() -> Iterator[Sequence[str]]:
    yield "runs", "seconds", "time against the first row", "peak memory of all processes"
    first = None
    for runs in (10_000, 100_000):
        seconds, peak = cold_sweep(f"{SWEEP} --memory={BUDGET}", runs)
        first = first or seconds
        yield f"{runs:,}", f"{seconds:.1f}", f"{seconds / first:.2f}", f"{peak / 1e6:,.0f} MB"


def main() -> None:
    workers = machine.core_count()
    allowed = BUDGET + workers * WORKER_BYTES
    print(f"`sejax sweep {SWEEP} --memory={BUDGET // 10**6}MB` on {workers} cores.")
    print(
        f"Ten times the runs may take {MOST_GROWTH} times the time. The budget and "
        f"{WORKER_BYTES // 10**6} MB for each worker allow {allowed // 10**6:,} MB.\n"
    )
    print_table(rows())


if __name__ == "__main__":
    main()
