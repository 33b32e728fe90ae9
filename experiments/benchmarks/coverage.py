"""How often the report's 95% intervals hold the true mean, on real runs.

A large sweep stands for the truth, and small sweeps are drawn from its instances.
"""

import tempfile
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

import sejax
from experiments.benchmarks.measure import print_table
from sejax.report import statistics

INSTANCES, TRIALS, SIZES = 2000, 2000, (3, 5, 10, 30, 100)
SWEEPS = {
    "tree:depth=4,actions=3": {"episodes": 1000, "eval_every": 1},
    "stochastic:moves=turn_based": {"episodes": 300, "eval_every": 300},
}


def shares(*columns: np.ndarray) -> Iterator[str]:
    """For a mean, or a ratio of two: its coverage, and how often a mean is marked as skewed."""
    interval = statistics.mean_interval if len(columns) == 1 else statistics.ratio_interval
    truth, generator = interval(*columns).value, np.random.default_rng(0)
    for size in SIZES:
        held, marked = np.zeros((2, TRIALS), bool)
        for trial, drawn in enumerate(generator.integers(INSTANCES, size=(TRIALS, size))):
            _, low, high = interval(*(column[drawn] for column in columns))
            held[trial], marked[trial] = (
                low <= truth <= high,
                statistics.is_skewed(columns[0][drawn]),
            )
        yield f"{held.mean():.0%}" + f" ({marked.mean():.0%} marked)" * (len(columns) == 1)


def rows() -> Iterator[Sequence[str]]:
    yield "quantity", *(f"{size} instances" for size in SIZES)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        common = {"learners": ["strategic_ulcb", "strategic_nash_q"], "instances": INSTANCES}
        (ulcb, nash_q), (with_chance, _) = (
            sejax.run_sweep(games=game, out=f"{folder}/{place}", quiet=True, **common, **length)
            for place, (game, length) in enumerate(SWEEPS.items())
        )
    times = [statistics.time_to_solve(runs)[0] for runs in (ulcb, nash_q)]
    yield "episodes to solve, on the tree", *shares(times[0])
    yield "their ratio to Nash-Q's", *shares(*times)
    yield "final NashConv, on the stochastic game", *shares(with_chance.final_nash_conv)


if __name__ == "__main__":
    print(f"Strategic ULCB on {' and '.join(SWEEPS)}, over {TRIALS:,} draws of instances.\n")
    print_table(rows())
