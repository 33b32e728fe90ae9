"""Gradients in a game's numbers match finite differences, however the game was built."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sejax
from sejax import Game, Policy

PAYOFFS = np.random.default_rng(0).uniform(-1, 1, (3, 2, 2))  # [state, max's action, min's]
STEP = 1e-6


def arrays(p, reward):
    """A move that leaves state 0 leads to state 1 with probability `p`, and else to state 2."""
    leaves = np.array([[0.9, 0.5], [0.6, 1]])[..., None]
    row = leaves * jnp.stack([0.0, p, 1 - p]) + (1 - leaves) * np.array([1, 0, 0])
    transitions = jnp.stack([row, row, np.broadcast_to([0.25, 0, 0.75], row.shape)])
    return transitions, PAYOFFS + reward * np.array([0.2, 1, 0.5])[:, None, None]


def from_dense(p, reward):
    return Game.from_dense(*(jnp.stack([table] * 3) for table in arrays(p, reward)))


def from_dense_by_outcome(p, reward):
    transitions, rewards = (jnp.stack([table] * 3) for table in arrays(p, reward))
    return Game.from_dense(transitions, rewards[..., None] + np.array([0, 0.3, -0.4]))


def from_rules(p, reward, **clock):
    transitions, rewards = arrays(p, reward)
    return Game.from_rules(
        0,
        lambda state: ([0, 1], [0, 1]),
        lambda *edge: [(transitions[edge][state], state, rewards[edge]) for state in range(3)],
        **clock,
    )


def against(p, reward):
    game = Game.from_stationary(*arrays(0.3, reward), discount=0.8)
    mixed = jnp.stack([p, 1 - p]) * np.ones((3, 1))
    return sejax.games.against(game, Policy.from_dense(game, mixed, mixed))


CONSTRUCTORS = {
    "from_dense": from_dense,
    "from_dense, by outcome": from_dense_by_outcome,
    "from_dense, initial": lambda p, reward: Game.from_dense(
        *(jnp.stack([table] * 2) for table in arrays(0.3, reward)), jnp.stack([0.0, p, 1 - p])
    ),
    "from_stationary": lambda *x: Game.from_stationary(*arrays(*x), discount=0.8),
    "from_stationary, horizon": lambda *x: Game.from_stationary(*arrays(*x), horizon=3),
    "from_stationary, terminal": lambda *x: Game.from_stationary(
        *arrays(*x), discount=0.8, terminal=np.array([0, 0, 1])
    ),
    "from_rules": lambda *x: from_rules(*x, discount=0.8),
    "from_rules, horizon": lambda *x: from_rules(*x, horizon=3),
    "matrix": lambda p, reward: sejax.games.matrix(payoffs=PAYOFFS[0] + p * PAYOFFS[1] + reward),
    "against": against,
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=() if x == "from_dense" else pytest.mark.slow) for x in CONSTRUCTORS],
)
def test_value_return_and_nash_conv_at_every_probability(name):
    def measures(numbers):
        game = CONSTRUCTORS[name](*numbers)
        uniform = sejax.uniform_policy(game)
        kernels = sejax.expected_return, sejax.nash_conv
        found = jnp.stack([sejax.solve(game).value, *(f(game, uniform) for f in kernels)])
        return found, found

    with jax.enable_x64(True):
        differentiated = jax.jit(jax.jacrev(measures, has_aux=True))
        for p in 0, 0.4, 1:
            here = np.array([p, 0.2])
            jacobian, values = differentiated(here)
            for axis, step in enumerate([-STEP if p == 1 else STEP, STEP]):
                moved = differentiated(here + step * np.eye(2)[axis])[1]
                np.testing.assert_allclose(jacobian[:, axis], (moved - values) / step, atol=1e-3)
            assert abs(jacobian[0]).min() > 1e-2


@pytest.mark.parametrize("p", [0.0, 0.5, 1.0])
def test_an_outcome_of_probability_0_does_not_end_the_episode(p):
    def value(p):
        transitions = jnp.zeros((2, 2, 1, 1, 2)).at[0, 0, 0, 0].set(jnp.stack([1 - p, p]))
        rewards = np.reshape([-1.0, 0, -1, -2], (2, 2, 1, 1))
        return sejax.solve(Game.from_dense(transitions, rewards)).value

    assert jax.grad(value)(p) == pytest.approx(-1)
