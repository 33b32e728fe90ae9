"""Learners as users write them, beside the built-in ones that do the same work."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from experiments.benchmarks.kernels import STOCHASTIC
from experiments.benchmarks.measure import print_table
from experiments.benchmarks.side_by_side import in_turn
from experiments.benchmarks.workloads import WORKLOADS

PAIRS = {"PlainNashQ": "strategic_nash_q", "KitULCB": "strategic_ulcb"}
# Without a bonus, the built-in Nash-Q passes over the steps that change nothing.
CASES = [
    *((WORKLOADS[game], {"bonus": bonus}) for game in (0, 2) for bonus in (0.0, 0.01)),
    (STOCHASTIC, {"bonus": 0.3}),
]


def rows() -> Iterator[Sequence[str]]:
    yield "game", "bonus", "learner", "an episode", "built in", "ratio", "NashConv", "built in"
    for work, settings in CASES:
        kernel = {"game": work.game, "runs": 4} | settings
        kernel |= {"episodes": work.episodes, "eval_every": work.eval_every}
        for name, built_in in PAIRS.items():
            learners = f"{Path(__file__).with_name('own_learners.py')}:{name}", built_in
            both = in_turn(*(kernel | {"learner": learner} for learner in learners))
            names = f"`{work.game}`", str(settings["bonus"]), f"`{name}`"
            times = (f"{one.episode * 1e6:,.2f} µs" for one in both)
            losses = (f"{one.nash_conv:.3f}" for one in both)
            yield *names, *times, f"{both[1].ratio:.2f}", *losses


if __name__ == "__main__":
    print_table(rows())
