"""Where a kernel cannot be built or trusted, there is one warning and a correct run on XLA."""

import dataclasses
import os
import shutil
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sejax
from sejax._compile import library, lowering
from sejax._compile.kernel import kernel
from tests.compile.support import calls

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty cache, in a process that has warned of nothing."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(lowering, "_reported", set())
    monkeypatch.setattr(sejax._support.environment, "_lacks_kernels", False)
    return tmp_path / "sejax" / "kernels"


def double(x=2.0):
    """Compile and call a new kernel, as a new process would."""
    library._load.cache_clear()
    return jax.jit(kernel(lambda x: 2 * x))(x)


def only_warning():
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert double() == 4
        assert double(3) == 6
    (warning,) = caught
    assert warning.category is sejax.KernelWarning
    return str(warning.message)


@pytest.mark.parametrize(
    ("compiler", "cause"),
    [
        ("no-such-compiler", "CC names no-such-compiler, which was not found"),
        ("false", "failed"),
        ("true", "failed"),
    ],
)
def test_a_missing_or_failing_compiler(compiler, cause, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    assert cause in only_warning()


def test_without_ziglang(monkeypatch):
    monkeypatch.setattr(library.importlib.util, "find_spec", lambda name: None)
    assert "pip install ziglang" in only_warning()


def test_a_folder_that_cannot_be_made(folder):
    folder.parent.write_text("a file")
    assert f"cannot be kept in {folder}" in only_warning()


@pytest.mark.parametrize("levels", [0, 1])
def test_nothing_is_loaded_from_where_others_can_write(folder, levels, monkeypatch):
    double()
    (folder, folder.parent)[levels].chmod(0o777)
    monkeypatch.setattr(library.ctypes, "CDLL", None)
    assert "another user can write" in only_warning()


def test_a_library_is_built_once_and_again_if_damaged(folder, monkeypatch):
    builds, run = [], library.subprocess.run
    monkeypatch.setattr(library.subprocess, "run", lambda *a, **k: builds.append(a) or run(*a, **k))
    assert (double(), double(), len(builds)) == (4, 4, 1)
    (path,) = folder.iterdir()
    content = path.read_bytes()
    path.unlink()  # the loaded one must stay as it is
    path.write_bytes(content[: len(content) // 2])
    assert (double(), double(), len(builds)) == (4, 4, 2)


def test_no_compiler_is_needed_on_the_path(monkeypatch):
    monkeypatch.setenv("PATH", os.devnull)
    assert double() == 4


def test_shapes_need_no_compiler(folder):
    game = sejax.games.deep_sea(size=7)
    jax.eval_shape(lambda key: sejax.train(sejax.IndependentQ(), game, key, episodes=9), KEY)
    assert not folder.exists()


def run_of(learner, game):
    def train(key):  # with a metric of its own, so that nothing compiled is reused
        metrics = {"zero": lambda game, state: 0}
        return sejax.train(learner, game, key, episodes=200, eval_every=50, metrics=metrics)

    run = jax.jit(jax.vmap(train))(jax.random.split(KEY, 4))
    return np.array([run.nash_conv, run.lower, run.upper, run.samples])


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
def test_another_compiler_gives_the_same_bits(monkeypatch):
    learner, game = sejax.StrategicNashQ(bonus=0.1), sejax.games.tree(KEY, depth=3, actions=20)
    expected = run_of(learner, game)
    monkeypatch.setenv("CC", "gcc")
    np.testing.assert_array_equal(run_of(learner, game), expected)


@pytest.mark.parametrize(
    "settings",
    [
        {"moves": "turn_based", "successors": 2},
        pytest.param({"actions": 2, "successors": 2}, marks=pytest.mark.slow),
    ],
)
def test_a_run_on_xla_is_the_kernels_run(settings, monkeypatch):
    """Sums of two terms have only one order, so only a fused product could tell them apart."""
    game = sejax.games.stochastic(KEY, **{"states": 3, "depth": 3, "actions": 2} | settings)
    learner = sejax.StrategicNashQ(bonus=0.1)
    expected = run_of(learner, game)
    monkeypatch.setenv("CC", "false")
    with pytest.warns(sejax.KernelWarning) as caught:
        found = run_of(learner, game)
    assert len(caught) == 1
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_xla_fuses_no_product_with_a_sum():
    a, b, c = np.random.default_rng(0).normal(size=(3, 1000)).astype(np.float32)
    on_xla = jax.jit(kernel(lambda a, b, c: jax.jit(jnp.multiply)(a, b) + c, platforms=["cuda"]))
    np.testing.assert_array_equal(on_xla(a, b, c), a * b + c)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Printing(sejax.IndependentQ):
    def plan(self, game, state):
        jax.debug.print("an episode")
        return state


def test_a_learner_may_print(capsys):
    game = sejax.games.deep_sea(size=3)
    with pytest.warns(sejax.KernelWarning, match="jax.debug.print"):
        found = run_of(Printing(), game)
    jax.effects_barrier()
    assert capsys.readouterr().out.count("an episode") == 4 * 200
    np.testing.assert_array_equal(found, run_of(sejax.IndependentQ(), game))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (jnp.linalg.eigvals, "eig"),
        (jnp.linalg.inv, "triangular_solve"),
        (lambda x: (x.astype(jnp.float16) / 3).astype(x.dtype), "f16"),
        (lambda x: jnp.convolve(x[0], x[1]), "convolution"),
    ],
)
def test_an_operation_without_a_rule_is_named(function, cause):
    x = np.array([[2, 1], [0, 3]], np.float32)
    with pytest.warns(sejax.KernelWarning, match=cause):
        found = jax.jit(kernel(function))(x)
    np.testing.assert_allclose(found, function(jnp.asarray(x)), 1e-3)
    assert "sejax" not in calls(kernel(function), x)
