"""What the compiler is given, and what it makes of it."""

import collections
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
from sejax._compile import xla
from sejax.learners import LEARNERS
from sejax.model.noise import Noise
from tests.compile.kernels import count_kernels
from tests.learners import support
from tests.oracle import games

KEY = jax.random.key(0)
train = functools.partial(sejax.train, episodes=10, eval_every=5, stop_gap=0.0)


@pytest.fixture
def without_a_cpu(monkeypatch):
    """Trace as on a machine with a GPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_without_callbacks(without_a_cpu):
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
        module = jax.export.export(leaves, platforms=["cuda"])(support.keys(2)).mlir_module()
        assert "stablehlo.while" in module
        assert not re.search(r"stablehlo\.(custom_call|infeed|outfeed|send|recv)|xla_cpu_", module)


def loop_bodies(text):
    """The computations that the loops over episodes and over states run, however deeply."""
    computations = dict(re.findall(r"^%(\S+) (\(.*?^\})", text, re.DOTALL | re.MULTILINE))
    pending, found = set(re.findall(r"body=%([^,\s]+)", text)), {}
    while pending:
        name = pending.pop()
        found[name] = computations[name]
        pending |= set(re.findall(r"%([^,\s})]+)", found[name])) & (computations.keys() - found)
    return found.values()


@pytest.mark.parametrize("name", ["optimistic_ulcb", "strategic_nash_q", "iql"])
def test_a_run_is_one_kernel_that_copies_no_table_in_a_loop(name):
    game = sejax.games.tree(KEY, depth=7, actions=3)
    # Unequal intervals, as XLA would fill an array of equal lengths with a kernel of its own.
    arguments = lambda *given: train(*given, episodes=9).nash_conv, LEARNERS[name](), game, KEY
    assert count_kernels(*arguments) == 1

    text = jax.jit(arguments[0]).lower(*arguments[1:]).compile().as_text()
    copied = [re.findall(r"\[(\d*)[\d,]*\]\S* copy\(", body) for body in loop_bodies(text)]
    sizes = [int(size or 1) for sizes in copied for size in sizes]
    assert sizes and max(sizes) < game.num_states


def test_the_program_does_not_grow_with_the_horizon():
    def operations(size):
        lowered = jax.jit(train).lower(sejax.StrategicULCB(), sejax.games.deep_sea(size=size), KEY)
        return collections.Counter(re.findall(r"stablehlo\.(\w+)", lowered.as_text()))

    short, long = operations(10), operations(100)
    assert long.pop("constant") <= short.pop("constant")  # JAX 0.12 merges some that are equal
    assert long == short


def test_a_native_kernel_may_ignore_arguments_and_need_a_sort():
    kernel = xla.native(lambda values, unused, scale: jnp.sort(values) * scale)
    result = jax.jit(lambda values: kernel(values, values, 2.0))(jnp.array([3.0, 1.0, 2.0]))
    assert result.tolist() == [2, 4, 6]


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
