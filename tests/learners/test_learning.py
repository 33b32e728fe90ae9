"""The learners learn."""

import jax
import numpy as np
import pytest

import sejax
from sejax.learners import LEARNERS
from tests.learners import support

CONFIDENT = ["strategic_ulcb", "optimistic_ulcb", "strategic_nash_q", "optimistic_nash_q"]


@pytest.mark.parametrize("name", [*CONFIDENT, "v_learning"])
def test_nash_conv_falls_on_stochastic_simultaneous_games(name):
    keys = support.keys(12)
    batch = jax.jit(jax.vmap(lambda key: sejax.games.stochastic(key, 3, 3, 2, 2)))(keys)
    learner = LEARNERS[name]()
    episodes = 20_000 if name in CONFIDENT else 40_000
    runs = support.train_each(learner, batch, keys, episodes, 20)

    assert not runs.failed.any()
    first, middle, last = np.array(runs.nash_conv).mean(axis=0)[[0, 10, -1]]
    assert first > middle > last
    assert last < (0.02 if name in CONFIDENT else first / 3)


@pytest.mark.parametrize(("payoffs", "ratio"), [("uniform", 0.9), ("binary", 0.6)])
def test_persistent_ties_need_fewer_episodes(payoffs, ratio):
    keys = support.keys(30)
    batch = jax.jit(jax.vmap(lambda key: sejax.games.tree(key, 5, 6, payoffs)))(keys)
    uniform, persistent = (
        support.episodes_to_solve(
            support.train_each(sejax.StrategicULCB(ties=ties), batch, keys, 5_000, 10)
        ).mean()
        for ties in ("uniform", "persistent")
    )
    assert persistent < ratio * uniform


def test_a_turn_too_wide_for_a_bit_mask_is_explored_uniformly_and_solved():
    keys = support.keys(400)
    batch = jax.jit(jax.vmap(lambda key: sejax.games.tree(key, 1, 40)))(keys)
    runs = support.train_each(sejax.StrategicULCB(), batch, keys, 39, 1)
    counts = np.asarray(runs.state.counts[:, :40])
    assert counts.max() == 1  # an untried action is always the most hopeful
    assert 0 < (counts == 0).sum(axis=0).min() < (counts == 0).sum(axis=0).max() < 25
    best_tried = np.where(counts, batch.rewards[:, :40, 0], 0).max(axis=1)
    np.testing.assert_array_equal(runs.lower[:, -1], best_tried)
