"""Compiled runs and matrix solvers, beside those of another checkout, which SEJAX_RELEASE names."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from experiments.benchmarks.measure import ROOT, print_table, release
from experiments.benchmarks.side_by_side import Timing, in_turn
from experiments.benchmarks.workloads import WORKLOADS, Workload, yardstick_seconds

STOCHASTIC = Workload(
    "stochastic",
    {"states": 50, "depth": 8, "actions": 4, "successors": 4},
    "strategic_ulcb",
    4,
    2_000,
    100,
)
SOCCER = Workload("soccer", {"rows": 4, "columns": 5}, "strategic_ulcb", 4, 2_000, 500)
# Nothing was tuned on these.
OTHER_SIZES = [
    Workload("decoy", {"decoys": 20, "size": 35}, "optimistic_ulcb", 8, 20_000, 100),
    Workload("decoy", {"decoys": 120, "size": 10}, "strategic_nash_q", 8, 20_000, 100),
    Workload("tree", {"depth": 10, "actions": 3}, "strategic_ulcb", 8, 50_000, 200),
    Workload("tree", {"depth": 4, "actions": 14}, "iql", 8, 50_000, 200),
    Workload(
        "stochastic",
        {"states": 20, "depth": 6, "actions": 3, "successors": 5},
        "strategic_ulcb",
        4,
        2_000,
        100,
    ),
    Workload(
        "stochastic",
        {"states": 10, "depth": 5, "actions": 6, "successors": 2},
        "strategic_nash_q",
        4,
        5_000,
        100,
    ),
    Workload("soccer", {"rows": 5, "columns": 7}, "strategic_nash_q", 4, 5_000, 1_000),
]
NOT_LOCAL = f"{ROOT / 'tests/learners/not_local.py'}:MinimaxQ"
RUNS = [
    *(work._replace(runs=8) for work in WORKLOADS),
    STOCHASTIC,
    STOCHASTIC._replace(learner="optimistic_nash_q", episodes=5_000, eval_every=1_000),
    SOCCER,
    *OTHER_SIZES,
]
# What is timed, how the table names it, and the learner's settings.
CASES = [
    *((work, f"`{work.learner}`", {}) for work in RUNS),
    (
        WORKLOADS[0]._replace(runs=128, episodes=50),
        "`strategic_ulcb:planner=full`",
        {"planner": "full"},
    ),
    (Workload("tree", {"depth": 4, "actions": 4}, NOT_LOCAL, 16, 500, 100), "not `local`", {}),
]
RATIOS = ["compilation, of the release's", "time, of the release's"] * len(release())
SOLVERS = "zero_sum", "bimatrix", "coarse_correlated"
MATRICES = {2: 100_000, 5: 20_000, 10: 4_000, 30: 200}  # the games of each size in a batch


def beside_release(kernel: dict[str, Any], rounds: int = 7) -> tuple[Timing, list[str]]:
    """Time a kernel, and give the cells of its times and of their ratios to the release's."""
    own, *others = in_turn(
        kernel, *(kernel | {"checkout": one} for one in release()), rounds=rounds
    )
    ratios = [(own.compilation / other.compilation, other.ratio) for other in others]
    cells = f"{own.compilation:.1f} s", f"{own.episode * 1e6:,.2f} µs"
    return own, [*cells, *(f"{ratio:.2f}" for both in ratios for ratio in both)]


def runs() -> Iterator[Sequence[str]]:
    yield "game", "learner", "compilation", "an episode", *RATIOS
    for work, name, settings in CASES:
        kernel = {"game": work.game} | dict(zip(work._fields[2:], work[2:], strict=True)) | settings
        own, cells = beside_release(kernel, rounds=3 if settings else 7)
        yield f"`{work.game}`", name, *cells
        if work is STOCHASTIC:
            episode = yardstick_seconds(work) / work.runs / work.episodes
            yield "", "the yardstick", "", f"{episode * 1e6:.2f} µs: {own.episode / episode:.2f}"


def matrix_games() -> Iterator[Sequence[str]]:
    yield "solver", "size", "compilation", "a game", *RATIOS
    for solver, (size, games) in itertools.product(SOLVERS, MATRICES.items()):
        _, cells = beside_release({"solver": solver, "size": size, "games": games})
        yield f"`{solver}`", f"{size} by {size}", *cells


if __name__ == "__main__":
    print_table(runs())
    print_table(matrix_games())
