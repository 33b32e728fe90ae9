"""Forward-mode derivatives pass through a run."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Softmax(sejax.Learner):
    """Makes no promise to be `local`."""

    rate: float

    def init(self, game, key=None):
        return game.edge_table(0.0)

    def explore(self, game, state, stage, noise):
        return stage.draw(stage.mask, noise)

    def observe(self, game, state, step):
        return state.at[step.edge].add(self.rate * (step.reward + step.edge % 2 / 10))

    def strategies(self, game, state, stage):
        weights = stage.masked(jnp.exp(stage.read(state)))
        return weights.sum(1) / weights.sum(), weights.sum(0) / weights.sum()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocalSoftmax(Softmax):
    local = True


def test_a_policy_has_a_gradient_in_the_state_of_a_local_learner():
    game = sejax.games.tree(KEY, depth=2, actions=3)
    state = jax.random.normal(KEY, game.edge_table(0.0).shape)
    found, expected = (
        jax.grad(lambda state, own=own: sejax.nash_conv(game, own.policy(game, state)))(state)
        for own in (LocalSoftmax(0.1), Softmax(0.1))
    )
    assert abs(expected).max() > 0.01
    assert abs(found - expected).max() < 1e-6


def test_nash_conv_has_a_slope_in_the_rate_of_a_users_learner():
    game = sejax.games.tree(KEY, depth=2, actions=3)

    def loss(rate):
        return sejax.train(Softmax(rate), game, KEY, episodes=30).nash_conv[-1]

    slope = float(jax.jacfwd(loss)(0.1))
    assert slope > 0.1
    assert slope == pytest.approx(float(loss(0.101) - loss(0.099)) / 0.002, rel=0.01)
