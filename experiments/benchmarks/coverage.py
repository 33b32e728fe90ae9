"""How often the report's 95% intervals hold the truth, on real runs.

A large sweep stands for the truth, and small sweeps are drawn from its instances.
"""

import copy
import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

import sejax
from experiments.benchmarks.measure import print_table
from sejax import report
from sejax.sweep import Runs

INSTANCES, TRIALS, SIZES = 2000, 2000, (6, 10, 17, 30, 100)
TREE, CHANCE = "tree:depth=4,actions=3", "stochastic:moves=turn_based"
LEARNERS = "strategic_ulcb", "strategic_nash_q"


def drawn(runs: Runs, instances: np.ndarray) -> Runs:
    """The outcomes of these instances, as if a small sweep had run only them."""
    few = copy.copy(runs)
    for name in ("finished", *runs.outcomes):
        setattr(few, name, getattr(runs, name)[instances])
    return few


def shares(estimate: Callable[..., Any], truth: float, *pairs: Runs) -> Iterator[str]:
    generator = np.random.default_rng(0)
    for size in SIZES:
        sweeps = generator.integers(INSTANCES, size=(TRIALS, size))
        found = (estimate(*(drawn(runs, instances) for runs in pairs)) for instances in sweeps)
        yield f"{np.mean([x.low <= truth <= x.high for x in found]):.1%}"


def rows(folder: str) -> Iterator[Sequence[str]]:
    def sweep(game: str, episodes: int, eval_every: int) -> list[Runs]:
        settings = {"instances": INSTANCES, "episodes": episodes, "eval_every": eval_every}
        out = f"{folder}/{episodes}-{eval_every}"
        return list(sejax.run_sweep(games=game, learners=LEARNERS, out=out, quiet=True, **settings))

    yield "quantity", *(f"{size} instances" for size in SIZES)
    exact, rough = sweep(TREE, 1000, 1), sweep(TREE, 60, 10)
    time, ratio = report.median_time_to_solve(exact[0]).value, report.median_ratio(*exact).value
    for how, pair in ("", exact), (", with 60 episodes evaluated every 10", rough):
        yield f"episodes to solve{how}", *shares(report.median_time_to_solve, time, pair[0])
        yield f"their ratio to Nash-Q's{how}", *shares(report.median_ratio, ratio, *pair)
    with_chance = sweep(CHANCE, 300, 300)[0]
    for name, interval in ("median", report.median_interval), ("mean", report.mean_interval):

        def estimate(runs: Runs, interval: Any = interval) -> report.Estimate:
            return interval(runs.final_nash_conv)

        yield f"{name} final NashConv", *shares(estimate, estimate(with_chance).value, with_chance)


if __name__ == "__main__":
    print(f"Strategic ULCB's times on {TREE}, and NashConv on {CHANCE}, in {TRIALS:,} draws.\n")
    with tempfile.TemporaryDirectory() as scratch:
        print_table(rows(scratch))
