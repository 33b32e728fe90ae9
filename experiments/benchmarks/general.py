"""Games with a Nash solve in every state, beside the tests' NumPy and SciPy learners."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

import sejax
from experiments.benchmarks.measure import compiled, print_table, timed
from sejax.learners import LEARNERS
from tests.oracle import games, learners

RUNS, EPISODES, EVAL_EVERY = 8, 2_000, 100
FAMILIES = {
    "simultaneous_tree:depth=3,actions=4": functools.partial(
        sejax.games.simultaneous_tree, depth=3, actions=4
    ),
    "stochastic:states=50,depth=8,actions=4,successors=4": functools.partial(
        sejax.games.stochastic, states=50, depth=8, actions=4, successors=4
    ),
}
# The plain learner and how many episodes to time. Its optimistic rule is for turns only.
PLAIN = {
    "strategic_ulcb": (learners.ULCB, 3),
    "strategic_nash_q": (learners.NashQ, 100),
    "optimistic_ulcb": None,
    "optimistic_nash_q": None,
}


def plain_seconds(make: Any, episodes: int, game: sejax.Game, settings: dict[str, float]) -> float:
    """Per episode, without evaluation."""
    dense, rng = game.to_dense(), np.random.default_rng(0)
    learner = make(dense, **settings)

    def play() -> None:
        for _ in range(episodes):
            learner.update(games.play(dense, functools.partial(learner.act, rng=rng), rng))

    return timed(play)[1] / episodes


def rows() -> Iterator[Sequence[str]]:
    yield "game", "learner", "compilation", "an episode", "in NumPy and SciPy", "speed-up"
    keys = jax.random.split(jax.random.key(0), RUNS)
    for label, family in FAMILIES.items():
        game, batch = family(keys[0]), jax.vmap(family)(keys)
        for name, plain in PLAIN.items():
            learner = LEARNERS[name](**(settings := {"bonus": 0.3 * game.is_stochastic}))

            def curve(game: sejax.Game, key: jax.Array, learner: Any = learner) -> jax.Array:
                return sejax.train(learner, game, key, episodes=EPISODES, eval_every=EVAL_EVERY)[2]

            kernel, compiling = compiled(jax.vmap(curve), batch, keys)
            curves, seconds = timed(kernel, batch, keys)
            assert np.isfinite(curves).all()
            ours, comparison = seconds / RUNS / EPISODES, ("", "")
            if plain:
                theirs = plain_seconds(*plain, game, settings)
                comparison = f"{theirs * 1e3:,.0f} ms", f"{theirs / ours:,.0f}"
            yield (
                f"`{label}`",
                f"`{name}`",
                f"{compiling:.1f} s",
                f"{ours * 1e6:,.1f} µs",
                *comparison,
            )


if __name__ == "__main__":
    print_table(rows())
