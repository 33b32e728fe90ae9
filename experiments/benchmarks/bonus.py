"""Mean NashConv on stochastic games against the bonus, which sets the sweep's practical default."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

import sejax
from experiments.benchmarks.measure import print_table
from sejax.learners import LEARNERS

INSTANCES, EPISODES = 12, 10_000
SHARES = np.array([0, 0.03, 0.1, 0.3, 1, 3], np.float32)  # of the return range over the horizon
GAMES = {
    "10 states, depth 4, simultaneous": (10, 4, 3, 3, "simultaneous"),
    "20 states, depth 8, turn-based": (20, 8, 4, 3, "turn_based"),
}


def rows() -> Iterator[Sequence[str]]:
    yield "`stochastic`", "learner", *(f"{share:g}" for share in SHARES), "Theorem 4.1's"
    keys = jax.random.split(jax.random.key(0), INSTANCES)
    for label, settings in GAMES.items():
        games = jax.vmap(lambda key, settings=settings: sejax.games.stochastic(key, *settings))(
            keys
        )
        example = jax.tree.map(lambda leaf: leaf[0], games)
        bonuses = np.append(SHARES, sejax.theory.bonus(example, EPISODES))

        def final(learner: sejax.Learner, game: sejax.Game, key: jax.Array) -> jax.Array:
            return sejax.train(learner, game, key, episodes=EPISODES, eval_every=EPISODES).nash_conv

        grid = jax.jit(jax.vmap(jax.vmap(final, (None, 0, 0)), (0, None, None)))
        for name in ("strategic_ulcb", "optimistic_ulcb", "strategic_nash_q", "optimistic_nash_q"):
            losses = grid(LEARNERS[name](bonus=bonuses), games, keys).mean(axis=(1, 2))
            yield label, f"`{name}`", *(f"{loss:.3f}" for loss in losses)


if __name__ == "__main__":
    print_table(rows())
