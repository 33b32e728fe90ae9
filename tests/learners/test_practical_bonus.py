"""The bonuses that a sweep gives to learners on games with chance."""

import dataclasses

import jax
import numpy as np
import pytest

import sejax
from examples import guard
from examples.bernstein import BernsteinULCB


@pytest.mark.parametrize("bonus", [0.0, 0.5])
def test_the_early_bonus_falls_with_the_square_of_the_visits(bonus):
    game = sejax.Game.from_dense(np.zeros((1,) * 5), np.ones((1,) * 4), return_bounds=(-9, 9))
    learner = sejax.StrategicULCB(bonus=bonus, early_bonus=3.0)
    run = sejax.train(learner, game, jax.random.key(0), episodes=4, eval_every=1)
    visits = np.arange(1, 5)
    width = bonus / np.sqrt(visits) + 3 / visits**2
    np.testing.assert_allclose([run.lower, run.upper], [1 - width, 1 + width], rtol=1e-6)


def test_only_plain_ulcb_gets_it_and_only_with_loops():
    game = sejax.games.soccer(rows=2, columns=3)
    expected = pytest.approx({"bonus": 0.03, "early_bonus": 0.9})
    assert sejax.StrategicULCB().practical_settings(game) == expected
    for learner in BernsteinULCB(), sejax.NashVI(), sejax.StrategicNashQ():
        assert learner.practical_settings(game).keys() == {"bonus"}
    layered = sejax.games.stochastic(jax.random.key(0))
    assert sejax.StrategicULCB().practical_settings(layered).keys() == {"bonus"}


def test_the_practical_bonus_follows_what_one_step_can_pay():
    key, learner = jax.random.key(0), sejax.StrategicULCB(replan=0.1)
    assert learner.practical_settings(sejax.games.stochastic(key, depth=8)) == {"bonus": 0.3}

    game = guard.ring(key)  # pays only at its end
    bonuses = np.float32([learner.practical_settings(game)["bonus"], 0.075, 0.3, 0.6, 1.2])

    def final_nash_conv(bonus, key):
        changed = dataclasses.replace(learner, bonus=bonus)
        return sejax.train(changed, game, key, episodes=20_000, eval_every=20_000).nash_conv

    grid = jax.vmap(jax.vmap(final_nash_conv, (None, 0)), (0, None))
    practical, *others = grid(bonuses, jax.random.split(key, 8)).mean(axis=(1, 2))
    assert practical < 2 * min(others) < others[0]
