"""What persistent ties and the threshold rule save, over 100 instances of each game."""

import math
import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np

import sejax
from experiments.benchmarks.measure import outcomes, print_table

INSTANCES = 100
LEARNERS = {
    "ULCB": "strategic_ulcb",
    "persistent": "strategic_ulcb:ties=persistent",
    "threshold": "threshold_ulcb",
    "Nash-Q": "strategic_nash_q",
    "Nash-Q, persistent": "strategic_nash_q:ties=persistent",
}
# The game, its most episodes, the episodes between evaluations, the tolerance, a tree's settings.
DETERMINISTIC = [
    ("decoy:decoys=50,size=20", 2_000, 1, 1e-6, None),
    ("tree:depth=5,actions=6", 40_000, 10, 1e-6, (5, 6, "uniform")),
    ("tree:depth=6,actions=6", 200_000, 10, 1e-6, (6, 6, "uniform")),
    ("tree:depth=6,actions=6,payoffs=binary", 100_000, 10, 1e-6, (6, 6, "binary")),
    ("openspiel:tic_tac_toe", 50_000, 10, 1e-6, None),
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


def means(column: str, game: str, **settings: float) -> list[float]:
    size = {"seeds" if game.startswith("openspiel") else "instances": INSTANCES}
    found = outcomes(column, games=game, learners=[*LEARNERS.values()], **size, **settings)
    return [found[game, label].mean() for label in LEARNERS.values()]


def episodes_to_solve() -> Iterator[Sequence[str]]:
    yield "episodes to solve", *LEARNERS, "alpha-beta's leaves"
    for game, episodes, eval_every, tolerance, tree in DETERMINISTIC:
        settings = {"episodes": episodes, "eval_every": eval_every, "relative_tolerance": tolerance}
        cells = (f"{n:,.0f}" for n in means("solved_episode", game, stop_early=True, **settings))
        yield f"`{game}`", *cells, f"{leaves_read(*tree):,.0f}" if tree else ""


def final_nash_conv() -> Iterator[Sequence[str]]:
    yield f"NashConv after {STOCHASTIC_EPISODES:,} episodes", *LEARNERS
    for game in STOCHASTIC:
        settings = {"episodes": STOCHASTIC_EPISODES, "eval_every": STOCHASTIC_EPISODES}
        yield f"`{game}`", *(f"{loss:.4f}" for loss in means("final_nash_conv", game, **settings))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*certificate")  # these tables use no bounds
    warnings.filterwarnings("ignore", ".*first evaluation")  # nor times to solve, with chance
    print_table(episodes_to_solve())
    print_table(final_nash_conv())
