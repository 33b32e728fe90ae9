"""Learners as users write them, beside the built-in ones that do the same work."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from experiments.benchmarks.kernels import STOCHASTIC
from experiments.benchmarks.measure import print_table
from experiments.benchmarks.side_by_side import in_turn
from experiments.benchmarks.workloads import WORKLOADS

PAIRS = {"PlainNashQ": "strategic_nash_q", "KitULCB": "strategic_ulcb"}


def rows() -> Iterator[Sequence[str]]:
    yield "game", "learner", "an episode", "built in", "ratio", "NashConv", "built in"
    for work in (WORKLOADS[0], WORKLOADS[2], STOCHASTIC):
        kernel = {
            "game": work.game,
            "runs": 4,
            "episodes": work.episodes,
            "eval_every": work.eval_every,
        }
        for name, built_in in PAIRS.items():
            learners = f"{Path(__file__).with_name('own_learners.py')}:{name}", built_in
            both = in_turn(*(kernel | {"learner": learner} for learner in learners))
            times = (f"{one.episode * 1e6:,.2f} µs" for one in both)
            losses = (f"{one.nash_conv:.3f}" for one in both)
            yield f"`{work.game}`", f"`{name}`", *times, f"{both[1].ratio:.2f}", *losses


if __name__ == "__main__":
    print_table(rows())
