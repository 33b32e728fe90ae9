"""Compiled runs beside those of another checkout, which SEJAX_RELEASE names."""

from collections.abc import Iterator, Sequence

from experiments.benchmarks.measure import ROOT, print_table, release
from experiments.benchmarks.side_by_side import in_turn
from experiments.benchmarks.workloads import WORKLOADS, Workload, yardstick_seconds

STOCHASTIC = Workload(
    "stochastic",
    {"states": 50, "depth": 8, "actions": 4, "successors": 4},
    "strategic_ulcb",
    4,
    2_000,
    100,
)
NOT_LOCAL = f"{ROOT / 'tests/learners/released_minimax_q.py'}:MinimaxQ"
# What is timed, how the table names it, and the learner's settings.
CASES = [
    *((work._replace(runs=8), f"`{work.learner}`", {}) for work in WORKLOADS),
    (STOCHASTIC, "`strategic_ulcb`", {}),
    (
        WORKLOADS[0]._replace(runs=128, episodes=50),
        "`strategic_ulcb:planner=full`",
        {"planner": "full"},
    ),
    (Workload("tree", {"depth": 4, "actions": 4}, NOT_LOCAL, 16, 500, 100), "not `local`", {}),
]


def rows() -> Iterator[Sequence[str]]:
    yield (
        "game",
        "learner",
        "compilation",
        "an episode",
        "the release's compilation",
        "episode",
        "ratio",
    )
    for work, name, settings in CASES:
        kernel = {"game": work.game} | dict(zip(work._fields[2:], work[2:], strict=True)) | settings
        others = [kernel | {"checkout": checkout} for checkout in release()]
        timings = in_turn(kernel, *others, rounds=3 if settings else 7)
        cells = [(f"{one.compilation:.1f} s", f"{one.episode * 1e6:,.2f} µs") for one in timings]
        beside = (*cells[1], f"{timings[1].ratio:.2f}") if others else ("",) * 3
        yield f"`{work.game}`", name, *cells[0], *beside
        if work is STOCHASTIC:
            episode = yardstick_seconds(work) / work.runs / work.episodes
            yield (
                "",
                "the yardstick",
                "",
                "",
                "",
                f"{episode * 1e6:.2f} µs",
                f"{timings[0].episode / episode:.2f}",
            )


if __name__ == "__main__":
    print_table(rows())
