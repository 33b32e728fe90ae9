"""What persistent ties save, over 100 instances of each game."""

import math
import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np

import sejax
from experiments.benchmarks.measure import outcomes, print_table

INSTANCES = 100
RULES = "uniform", "persistent"
LEARNERS = "strategic_ulcb", "strategic_nash_q"
# The game, its most episodes, the episodes between evaluations, the tolerance, a tree's settings.
DETERMINISTIC = [
    ("decoy:decoys=50,size=20", 2_000, 1, 1e-6, None),
    ("tree:depth=5,actions=6", 40_000, 10, 1e-6, (5, 6, "uniform")),
    ("tree:depth=6,actions=6", 200_000, 10, 1e-6, (6, 6, "uniform")),
    ("tree:depth=6,actions=6,payoffs=binary", 100_000, 10, 1e-6, (6, 6, "binary")),
    ("simultaneous_tree:depth=3,actions=3", 50_000, 10, 1e-3, None),
]
STOCHASTIC = ["stochastic:moves=turn_based", "stochastic:moves=simultaneous"]
STOCHASTIC_EPISODES = 2_000


def alpha_beta(leaves: np.ndarray, alpha: float, beta: float) -> tuple[float, int]:
    """The mover's value of a tree with an axis for each move, and the leaves read to find it."""
    if leaves.ndim == 0:
        return float(leaves), 1
    best, read = -math.inf, 0
    for child in leaves:
        value, count = alpha_beta(-child, -beta, -max(alpha, best))
        best, read = max(best, -value), read + count
        if best >= beta:
            break
    return best, read


def leaves_read(depth: int, actions: int, payoffs: str) -> float:
    """Alpha-beta's mean, given the return bounds that the learners know too."""
    counts = []
    for key in jax.random.split(jax.random.key(0), INSTANCES):
        game = sejax.games.tree(key, depth, actions, payoffs)
        leaves = np.asarray(game.rewards)[game.num_edges - actions**depth : game.num_edges]
        value, read = alpha_beta(leaves.reshape((actions,) * depth), 0, 1)
        assert np.isclose(value, sejax.solve(game).value)
        counts.append(read)
    return float(np.mean(counts))


def means(column: str, game: str, **settings: float) -> list[list[float]]:
    """`[learner, rule]`."""
    labels = [[f"{learner}:ties={rule}" for rule in RULES] for learner in LEARNERS]
    flat = [label for row in labels for label in row]
    found = outcomes(column, games=game, learners=flat, instances=INSTANCES, **settings)
    return [[found[game, label].mean() for label in row] for row in labels]


def cells(table: list[list[float]], style: str) -> list[str]:
    return [cell for a, b in table for cell in (f"{a:{style}}", f"{b:{style}}", f"{b / a:.2f}")]


HEADER = "ULCB, uniform", "persistent", "ratio", "Nash-Q, uniform", "persistent", "ratio"


def episodes_to_solve() -> Iterator[Sequence[str]]:
    yield "episodes to solve", *HEADER, "alpha-beta's leaves"
    for game, episodes, eval_every, tolerance, tree in DETERMINISTIC:
        settings = {"episodes": episodes, "eval_every": eval_every, "tolerance": tolerance}
        table = means("solved_episode", game, stop_early=True, **settings)
        yield f"`{game}`", *cells(table, ",.0f"), f"{leaves_read(*tree):,.0f}" if tree else ""


def final_nash_conv() -> Iterator[Sequence[str]]:
    yield f"NashConv after {STOCHASTIC_EPISODES:,} episodes", *HEADER
    for game in STOCHASTIC:
        settings = {"episodes": STOCHASTIC_EPISODES, "eval_every": STOCHASTIC_EPISODES}
        yield f"`{game}`", *cells(means("final_nash_conv", game, **settings), ".4f")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*certificate")  # these tables use no bounds
    print_table(episodes_to_solve())
    print_table(final_nash_conv())
