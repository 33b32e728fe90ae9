"""Forward-mode derivatives pass through a run."""

import jax
import pytest

import sejax

KEY = jax.random.key(0)
GAMES = {
    "wide turns": lambda: sejax.games.tree(KEY, depth=2, actions=9),  # reduced as integers
    "simultaneous": lambda: sejax.games.stochastic(KEY, states=3, depth=2, actions=2, successors=2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GAMES)
@pytest.mark.parametrize("kind", [sejax.StrategicULCB, sejax.StrategicNashQ])
def test_the_slope_of_a_bound_in_the_bonus_is_the_finite_difference(kind, name):
    game, episodes = GAMES[name](), 30 if name == "simultaneous" else 300

    def upper(bonus):
        return sejax.train(kind(bonus=bonus), game, KEY, episodes=episodes).upper[-1]

    value, slope = jax.jvp(upper, (1e-3,), (1.0,))
    assert value == upper(1e-3)
    assert slope > 0.1
    assert float(slope) == pytest.approx(float(upper(1.1e-3) - upper(0.9e-3)) / 2e-4, rel=0.01)
