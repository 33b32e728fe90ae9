"""Ours get no door that users lack, and the examples that use the kit work."""

import ast
import dataclasses
import inspect
import re
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import sejax
from examples.bernstein import BernsteinULCB
from examples.minimax_q import MinimaxQ
from examples.posterior_sampling import PSRL
from sejax.learners import LEARNERS, setting
from sejax.testing import SlowLearnerWarning, check_learner
from tests.learners import support

KEY = jax.random.key(0)


@pytest.mark.parametrize("name", LEARNERS)
def test_our_learners_use_only_public_names(name):
    source = Path(inspect.getfile(LEARNERS[name])).read_text()
    for statement in ast.walk(ast.parse(source)):
        if isinstance(statement, ast.ImportFrom) and statement.module.startswith("sejax"):
            for used in (alias.name for alias in statement.names):
                home = sejax if used in sejax.__all__ else sejax.learners
                assert used in home.__all__
                assert getattr(home, used) is getattr(sys.modules[statement.module], used)
    assert not re.search(
        r"xla|lax\b|barrier|(?<!self)\._[a-z]", source.replace("_replace", "replace")
    )


EXAMPLES = {
    "examples.minimax_q.MinimaxQ:epsilon=0.5": "simultaneous_tree:depth=2,actions=2",
    "examples.bernstein.BernsteinULCB": "stochastic:states=3,depth=3,moves=turn_based",
    "examples.posterior_sampling.PSRL": "stochastic:states=3,depth=3,moves=turn_based",
}


@pytest.mark.parametrize(("learner", "game"), EXAMPLES.items())
def test_each_example_learns_in_a_sweep(learner, game, tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    with warnings.catch_warnings(action="ignore"):
        results = sejax.run_sweep(
            games=game, learners=learner, instances=4, episodes=2_000, out=tmp_path, quiet=True
        )
    assert results.array("final_nash_conv").mean() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("kind", [MinimaxQ, BernsteinULCB, PSRL])
def test_each_example_is_correct_and_on_the_fast_path(kind):
    with warnings.catch_warnings(action="error", category=SlowLearnerWarning):
        check_learner(kind())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class WithOwnBounds(sejax.StrategicULCB):
    visits: int = setting(2, least=2)

    def bounds(self, game, state):
        return tuple(game.initial @ table[: len(game.initial)] for table in state.estimates.values)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_batch_keeps_a_learners_settings_and_its_float64(backend, monkeypatch):
    game = sejax.games.stochastic(KEY, states=3, depth=2, moves="turn_based")
    runs = jax.vmap(lambda key: sejax.train(WithOwnBounds(), game, key, episodes=2).gap)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    jax.clear_caches()
    with warnings.catch_warnings(action="error"):
        assert jax.eval_shape(runs, support.keys(2)).shape == (2, 1)
    jax.clear_caches()


@jax.tree_util.register_dataclass
class Restarting(sejax.StrategicULCB):
    """Forgets its model when the first state's visits reach 40."""

    def plan(self, game, state):
        restarts = game.stage(0).read(state.counts).sum() == 40
        model = jax.tree.map(
            lambda new, old: jax.numpy.where(restarts, new, old),
            sejax.learners.Model.empty(game),
            state.model,
        )
        return super().plan(game, state._replace(model=model))

    def init(self, game, key=None):
        return super().init(game, key)._replace(model=sejax.learners.Model.empty(game))


def test_evaluation_notices_that_a_model_was_replaced():
    game, key = sejax.games.tree(jax.random.key(0), 5, 2), jax.random.key(1)
    learners = Restarting(planner="incremental"), Restarting(planner="full")
    runs = [sejax.train(x, game, key, episodes=200, eval_every=7) for x in learners]
    assert runs[1].nash_conv.min() == 0 < runs[1].nash_conv[10:].max()
    np.testing.assert_array_equal(runs[0].nash_conv, runs[1].nash_conv)
