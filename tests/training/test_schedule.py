"""A record that cannot fit is refused before its schedule is built."""

import jax
import pytest

import sejax
from sejax._support import checks


@pytest.mark.parametrize("when", [{"eval_every": 1}, {"eval_at": range(1, 100_001)}])
def test_too_many_evaluations_are_refused(when):
    game, learner = sejax.games.deep_sea(size=2), sejax.IndependentQ()
    message = "100,000 evaluations is too large for memory.*Raise eval_every"
    with checks.memory_limit(10**6), pytest.raises(ValueError, match=message):
        sejax.train(learner, game, jax.random.key(0), episodes=100_000, **when)
