"""Compilation takes most of these tests' time, so they share these few jitted functions."""

import functools
import json
from pathlib import Path

import jax
import numpy as np

import sejax


def reference(name):
    return json.loads((Path(__file__).parents[1] / "reference" / f"{name}.json").read_text())


def keys(count, seed=0):
    return jax.random.split(jax.random.key(seed), count)


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def row(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


def as_episode(steps, horizon):
    """From the oracle's (state, max action, min action, reward) steps. The padding is nonsense."""
    padded = [*steps, *[(99, -5, 7, np.nan)] * (horizon - len(steps))]
    return sejax.Episode(*(np.array(column) for column in zip(*padded, strict=True)), len(steps))


@jax.jit
def follow(learner, game, episodes):
    """The bounds and the policy after each of a stack of episodes."""

    def update(state, episode):
        state = learner.update(game, state, episode)
        return state, (learner.bounds(game, state), learner.policy(game, state))

    return jax.lax.scan(update, learner.init(game), episodes)[1]


@functools.partial(jax.jit, static_argnums=(3, 4))
def train_each(learner, games, keys, episodes, eval_every):
    train = functools.partial(sejax.train, learner, episodes=episodes, eval_every=eval_every)
    return jax.vmap(train)(games, keys)


def assert_same_record(first, second):
    """To the last bit. The learners' states may differ in their bookkeeping."""
    jax.tree.map(np.testing.assert_array_equal, *(r._replace(state=None) for r in (first, second)))


def episodes_to_solve(runs):
    solved = np.asarray(runs.nash_conv) <= 1e-6
    assert solved.any(axis=1).all()
    return np.asarray(runs.episodes)[0, solved.argmax(axis=1)]
