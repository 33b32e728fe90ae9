"""Two learners in one game, beside the sum of the times that each takes against itself."""

import functools
from collections.abc import Iterator, Sequence

import jax
import numpy as np

import sejax
from experiments.benchmarks.measure import compiled, print_table, timed
from sejax.learners import LEARNERS

GAMES = {"tree": sejax.games.tree, "soccer": sejax.games.soccer}
PAIRS = [
    ("tree", "strategic_ulcb", "iql"),
    ("tree", "optimistic_nash_q", "strategic_nash_q"),
    ("soccer", "minimax_q", "iql"),
    ("soccer", "strategic_nash_q", "v_learning"),
]
EPISODES = 100_000


def rows() -> Iterator[Sequence[str]]:
    yield "game", "max", "min", "an episode", "of both alone"
    key = jax.random.key(0)
    for family, *names in PAIRS:
        game, sides = GAMES[family](key), [LEARNERS[name]() for name in names]
        run = functools.partial(sejax.train, episodes=EPISODES, eval_every=EPISODES // 10)
        calls = [(learner, game, key) for learner in (sejax.Versus(*sides), *sides)]
        kernels = [functools.partial(compiled(run, *call)[0], *call) for call in calls]
        both, *alone = np.array([[timed(kernel)[1] for kernel in kernels] for _ in range(3)]).T
        cells = f"{np.median(both) / EPISODES * 1e6:.2f} µs", f"{np.median(both / sum(alone)):.2f}"
        yield *(f"`{name}`" for name in (family, *names)), *cells


if __name__ == "__main__":
    print_table(rows())
