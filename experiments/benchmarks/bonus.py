"""Mean NashConv on games with chance against the bonus, which sets the practical default."""

import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

import sejax
from examples import guard
from experiments.benchmarks.measure import print_table
from sejax.learners import LEARNERS

INSTANCES, EPISODES = 12, 10_000
FACTORS = np.array([0, 0.1, 1 / 3, 1, 3, 10], np.float32)  # times the practical bonus
GAMES = {
    "simultaneous, 10 states, depth 4": sejax.games.stochastic,
    "turn-based, 20 states, depth 8": functools.partial(
        sejax.games.stochastic, states=20, depth=8, actions=4, moves="turn_based"
    ),
    "the guard's, which pays at its end": guard.ring,
}


def final_losses(family: Callable[..., sejax.Game], kind: type) -> np.ndarray:  # [bonuses]
    keys = jax.random.split(jax.random.key(0), INSTANCES)
    example = family(keys[0])
    practical = kind().practical_settings(example)["bonus"]
    bonuses = np.append(FACTORS * practical, sejax.theory.bonus(example, EPISODES))

    def losses(key: jax.Array) -> jax.Array:
        def final(learner: sejax.Learner) -> jax.Array:
            run = sejax.train(learner, family(key), key, episodes=EPISODES, eval_every=EPISODES)
            return run.nash_conv[-1]

        return jax.vmap(final)(kind(bonus=bonuses))

    return np.mean(sejax.parallel_map(losses, keys), axis=0)


def rows() -> Iterator[Sequence[str]]:
    yield "game", "learner", *(f"{factor:.2g}" for factor in FACTORS), "Theorem 4.1's"
    for label, family in GAMES.items():
        for name in ("strategic_ulcb", "optimistic_ulcb", "strategic_nash_q", "optimistic_nash_q"):
            yield label, f"`{name}`", *(f"{x:.3f}" for x in final_losses(family, LEARNERS[name]))


if __name__ == "__main__":
    print_table(rows())
