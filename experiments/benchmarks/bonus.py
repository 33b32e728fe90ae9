"""Mean NashConv with default settings, on games with chance."""

import functools
from collections.abc import Iterator, Sequence

import jax

import sejax
from experiments.benchmarks.measure import print_table
from sejax.learners import LEARNERS
from tests import chance

RUNS, EPISODES = 32, 10_000
NAMES = ["strategic_ulcb", "optimistic_ulcb", "strategic_nash_q", "v_learning"]


def mean_loss(learner: sejax.Learner, game: sejax.Game) -> jax.Array:
    train = functools.partial(sejax.train, learner, game, episodes=EPISODES, eval_every=EPISODES)
    keys = jax.random.split(jax.random.key(0), RUNS)
    return sejax.parallel_map(lambda key: train(key).nash_conv, keys).mean()


def rows() -> Iterator[Sequence[str]]:
    yield "game", "uniform play", *(f"`{name}`" for name in NAMES)
    for label, make in chance.GAMES.items():
        game = make()
        uniform = sejax.nash_conv(game, sejax.uniform_policy(game))
        losses = uniform, *(mean_loss(LEARNERS[name](), game) for name in NAMES)
        yield label.replace("_", " "), *(f"{loss:,.3f}" for loss in losses)


if __name__ == "__main__":
    print_table(rows())
