"""The kernels compile for CUDA wherever there is an nvcc, and run wherever there is a GPU."""

import itertools
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sejax
from sejax._compile import library, lowering
from sejax._compile.kernel import kernel
from sejax.learners import LEARNERS
from tests import chance
from tests.compile import random_programs, test_operations
from tests.compile.support import assert_like_xla, calls
from tests.learners.test_free_loops import free_loops
from tests.oracle import games

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 600)  # more than a warp for each scheduler, and not a round number

needs_nvcc = pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
needs_a_gpu = pytest.mark.skipif(jax.default_backend() != "gpu", reason="needs a GPU")


def uneven():
    return sejax.Game.from_dense(**games.random_game(0, horizon=2, states=3, support=2))


def runs(learner, game):
    def train(key):
        run = sejax.train(learner, game, key, episodes=100, eval_every=25, stop_gap=0.0)
        return run.nash_conv, run.lower, run.upper, run.samples, run.policy

    return jax.vmap(train)


@pytest.mark.parametrize("name", [name for name in LEARNERS if name != "nash_dqn"])
def test_a_batch_of_runs_is_one_call_of_the_cpus_source(name, monkeypatch):
    built = {}
    monkeypatch.setattr(library, "load", lambda text, on: built.setdefault(on, text) and "sejax_")
    train = runs(LEARNERS[name](), sejax.games.deep_sea(size=3))
    assert calls(train, KEYS, platform="cuda") == calls(train, KEYS) == ["sejax"]
    assert built["cuda"] == built["cpu"]


def test_xla_keeps_the_planning_of_a_whole_game():
    found = calls(sejax.solve, sejax.games.deep_sea(size=3), platform="cuda")
    assert set(found) == {"while"}


def test_without_nvcc_xla_runs_the_batch(monkeypatch):
    monkeypatch.setattr(library.shutil, "which", lambda *given, **named: None)
    monkeypatch.setattr(lowering, "_reported", set())
    monkeypatch.setattr(sejax._support.environment, "_lacks_kernels", False)
    train = runs(sejax.IndependentQ(), sejax.games.deep_sea(size=4))
    with pytest.warns(sejax.KernelWarning, match="nvcc"):
        assert set(calls(train, KEYS, platform="cuda")) == {"while"}


@pytest.mark.slow
@needs_nvcc
def test_a_run_compiles():
    learner = sejax.Versus(sejax.StrategicULCB(confidence=0.9), sejax.VLearning())
    game = sejax.games.matrix(payoffs=np.eye(2), repeats=2)
    assert calls(runs(learner, game), KEYS, platform="cuda") == ["sejax"]


@pytest.mark.slow
@needs_nvcc
def test_every_operation_compiles():
    def everything(x, at):
        own = test_operations
        scalars = [x[0, :3].astype(dtype) for dtype in ("bool", "int8", "uint64", "float32")]
        results = [own.exact_arithmetic(*numbers) for numbers in scalars]
        results += [f(x) for f in (own.rearranging, own.reducing, own.sorting, own.multiplying)]
        return results, own.functions(*x[0, :2]), own.indexing(x, at), own.branching(x, at[0, 0])

    with jax.enable_x64(True):
        arguments = np.ones((5, 7)), np.ones((5, 2), np.int32)
        assert calls(kernel(everything), *arguments, platform="cuda") == ["sejax"]


@needs_a_gpu
@pytest.mark.parametrize("name", [name for name in LEARNERS if name != "nash_dqn"])
@pytest.mark.parametrize("make", [lambda: sejax.games.tree(KEY, depth=4, actions=3), uneven])
def test_a_gpu_repeats_the_cpus_runs(name, make):
    train = jax.jit(runs(LEARNERS[name](), jax.device_get(make())))
    found, expected = (train(jax.device_put(KEYS, jax.devices(on)[0])) for on in ("gpu", "cpu"))
    assert found[0].device.platform == "gpu"
    # The two differ in the last bit of `exp`, `log` and `pow`.
    atol = 1e-5 * (name in ("v_learning", "minimax_q"))
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert np.isclose(one, other, 0, atol).all(axis=1).mean() >= (0.99 if atol else 1)


@needs_a_gpu
@pytest.mark.parametrize("make", [lambda: free_loops(0, False), chance.six_arms])
def test_a_gpu_repeats_the_cpus_runs_on_games_with_loops(make):
    train = jax.jit(runs(sejax.StrategicULCB(), jax.device_get(make())))
    found, expected = (train(jax.device_put(KEYS, jax.devices(on)[0])) for on in ("gpu", "cpu"))
    jax.tree.map(np.testing.assert_array_equal, found, expected)


@needs_a_gpu
@pytest.mark.parametrize("dtype", ["int8", "uint32", "int64", "float32", "float64"])
def test_arithmetic_on_a_gpu(dtype):
    triples = np.array([*itertools.product(test_operations.extremes(dtype), repeat=3)], dtype).T
    function = jax.jit(jax.vmap(kernel(test_operations.exact_arithmetic)))
    with jax.enable_x64(True):
        both = (function(*jax.device_put([*triples], jax.devices(on)[0])) for on in ("gpu", "cpu"))
        found, expected = jax.device_get([*both])
    for name in expected:
        np.testing.assert_array_equal(found[name], expected[name], name)


@needs_a_gpu
@pytest.mark.parametrize("seed", range(3))
def test_a_random_program_on_a_gpu(seed):
    assert_like_xla(random_programs.program(seed), *random_programs.inputs(seed))


@needs_a_gpu
def test_a_failed_launch_raises_an_error(monkeypatch):
    command = library._cuda_command()
    # Machine code for a generation that this GPU is not.
    other = "80" if jax.devices()[0].compute_capability[0] != "8" else "90"
    wrong = (
        *(word for word in command if "gencode" not in word),
        f"-gencode=arch=compute_{other},code=sm_{other}",
    )
    monkeypatch.setattr(library, "_cuda_command", lambda: wrong)
    with pytest.raises(Exception, match="no kernel image"):
        jax.block_until_ready(jax.jit(kernel(lambda x: x + 1))(jnp.ones(3)))


@needs_a_gpu
def test_a_sweep_and_parallel_map_give_the_cpus_curves(tmp_path):
    settings = {"games": "tree:depth=3", "learners": "strategic_ulcb", "instances": 50}
    found, expected = (
        next(iter(sejax.run_sweep(**settings, episodes=300, device=on, out=tmp_path / on)))
        for on in ("gpu", "cpu")
    )
    assert found.record["device"] == "gpu"
    np.testing.assert_array_equal(found.curve("nash_conv"), expected.curve("nash_conv"))

    game = sejax.games.deep_sea(size=6)

    def curve(key):
        return sejax.train(sejax.OptimisticNashQ(), game, key, episodes=60, eval_every=3).nash_conv

    found = sejax.parallel_map(curve, KEYS)
    with jax.default_device("cpu"):
        np.testing.assert_array_equal(found, sejax.parallel_map(curve, KEYS))
