"""What the compiler is given, and what it makes of it."""

import functools
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import sejax
from sejax._compile import library
from sejax.learners import LEARNERS
from sejax.model import bits
from sejax.model.noise import Noise
from tests.compile.support import translations
from tests.learners import support
from tests.oracle import games

KEY = jax.random.key(0)
train = functools.partial(sejax.train, episodes=10, eval_every=5, stop_gap=0.0)


@pytest.mark.slow
def test_everything_lowers_for_cuda_without_callbacks(monkeypatch):
    monkeypatch.setattr(library, "load", lambda source, platform: "sejax_")
    game = sejax.games.matrix(payoffs=np.eye(2), repeats=2)
    mixed = sejax.Game.from_dense(**games.random_game(0, horizon=2, states=3, support=2))

    def by_hand(key):
        learner, episode = sejax.StrategicULCB(), support.as_episode([(0, 0, 0, 0.0)], 2)
        state = learner.update(mixed, learner.init(mixed, key), episode)
        return learner.act(mixed, state, 0, 0, key), learner.policy(mixed, state)

    def plan(key):
        policy = sejax.solve(mixed).policy
        instances = [family(key) for family in sejax.games.FAMILIES.values()]
        return sejax.best_response(mixed, policy), sejax.nash_conv(mixed, policy), instances

    runs = (functools.partial(train, learner(), game) for learner in LEARNERS.values())
    for kernel in (*runs, by_hand, plan):
        leaves = jax.jit(jax.vmap(lambda key, kernel=kernel: jax.tree.leaves(kernel(key))))
        module = leaves.trace(support.keys(2)).lower(lowering_platforms=("cuda",)).as_text()
        assert "custom_call @sejax_(" in module
        assert not re.search(
            r"stablehlo\.(custom_call @(?!sejax_)|infeed|outfeed|send|recv)", module
        )


def test_the_program_does_not_grow_with_the_horizon():
    def lines(size):
        game = sejax.games.deep_sea(size=size)
        (translation,) = translations(train, sejax.StrategicULCB(), game, KEY)
        return translation.source.count("\n")

    assert lines(100) <= lines(20)


def test_noise_is_uniform_and_independent():
    def draws(key):
        noise = Noise.from_key(key)
        at = jax.vmap(lambda n: jnp.stack([noise.fork(i).skip(n).uniform() for i in range(2)]))
        return at(jnp.arange(20_000))

    values = np.asarray(jax.jit(jax.vmap(draws))(jax.vmap(jax.random.key)(jnp.arange(2))))
    neighbours = [values[0, 1:, 0], values[0, :-1, 1], values[1, :-1, 0]]  # step, stream, seed
    for other in neighbours:
        cells, _, _ = np.histogram2d(values[0, :-1, 0], other, bins=16, range=[(0, 1)] * 2)
        assert scipy.stats.chisquare(cells.ravel()).pvalue > 1e-3


def test_noise_chooses_in_proportion():
    weights = jnp.array([0, 1, 0, 2.5, 0.5, 0])
    choose = jax.jit(jax.vmap(lambda n, w: Noise.from_key(KEY).skip(n).choice(w), (0, None)))
    shares = np.bincount(choose(jnp.arange(40_000), weights), minlength=7) / 40_000
    np.testing.assert_allclose(shares, [*weights / 4, 0], rtol=0.05)
    assert (choose(jnp.arange(40_000), weights * jnp.nan) == 6).all()


@pytest.mark.parametrize("length", [1, 5, 32, 70])
def test_drawing_from_bits_is_drawing_from_weights(length):
    def choose(members, share):
        words = [bits.pack(members[start : start + 32]) for start in range(0, length, 32)]
        return bits.choose(words, length, share)

    rng = np.random.default_rng(0)
    members = rng.random((500, length)) < rng.random((500, 1)) ** 2
    shares = rng.random(500, np.float32)
    totals = members.cumsum(axis=1)
    expected = (totals <= shares[:, None] * totals[:, -1:].astype(np.float32)).sum(axis=1)
    np.testing.assert_array_equal(jax.jit(jax.vmap(choose))(members, shares), expected)


@pytest.mark.parametrize("length", [5, 70])
def test_noise_chooses_the_only_choice(length):
    choose = jax.jit(Noise.from_key(KEY).choice)
    assert [choose(members) for members in np.eye(length, dtype=bool)] == [*range(length)]


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = """if True:
        import sys, jax
        before = dict(jax.config.values)
        import sejax
        sejax.train, sejax.games, sejax.nash, sejax.load_game, sejax.theory
        assert all(jax.config.values[name] == value for name, value in before.items())
        print(*{"matplotlib", "pandas", "distributed", "pyspiel", "optax"} & set(sys.modules))
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
