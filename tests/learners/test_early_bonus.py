"""ULCB's second bonus, which a sweep gives to stationary games with chance."""

import jax
import numpy as np
import pytest

import sejax
from examples.bernstein import BernsteinULCB


@pytest.mark.parametrize("bonus", [0.0, 0.5])
def test_it_falls_with_the_square_of_the_visits(bonus):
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
