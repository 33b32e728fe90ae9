"""Sweeps on offline data and on a generative model."""

import jax
import numpy as np
import pytest

import sejax
from examples import offline
from sejax.errors import InputError
from sejax.sweep.spec import PAPER_LEARNERS, make_spec
from tests.sweep.support import HERE

GAME = "stochastic:states=3,actions=2,successors=2,discount=0.5"
SMALL = {"games": GAME, "learners": "strategic_nash_q", "episodes": 50, "quiet": True}


def first_actions(game):
    """Uses NumPy, so it cannot be traced."""
    tables = (np.zeros_like(table) for table in sejax.uniform_policy(game).to_dense(game))
    return sejax.Policy.from_dense(game, *(np.add(table, [1, 0]) for table in tables))


@pytest.mark.parametrize(
    "data",
    [first_actions, *(pytest.param(x, marks=pytest.mark.slow) for x in ("uniform", "generative"))],
)
def test_a_sweep_is_train_on_that_data(data, tmp_path):
    results = sejax.run_sweep(**SMALL, data=data, instances=3, eval_every=10, out=tmp_path)
    (runs,) = results
    assert results.protocol["data"] == getattr(data, "__name__", data)
    game = jax.jit(lambda key: sejax.games.stochastic(key, **runs.game_settings))(
        runs.instance_key(2)
    )
    source = data(game) if callable(data) else data
    run = sejax.train(
        sejax.StrategicNashQ(), game, runs.run_key(2), episodes=50, eval_every=10, data=source
    )
    np.testing.assert_allclose(runs.curve("upper")[2, 0], run.upper, rtol=1e-6)
    np.testing.assert_array_equal(runs.curve("samples")[2, 0], run.samples)
    with pytest.raises(InputError, match="holds a sweep with data = "):
        sejax.run_sweep(**SMALL, eval_every=10, out=tmp_path)


@pytest.mark.slow
def test_an_edited_policy_is_noticed(tmp_path):
    sweep = SMALL | {"out": tmp_path, "workers": 1}
    sejax.run_sweep(**sweep, data={"logs": first_actions}, instances=1)
    with pytest.raises(InputError, match="or the data changed"):
        sejax.run_sweep(**sweep, data={"logs": sejax.uniform_policy}, instances=2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"data": "generativ"}, "generative"),
        ({"data": ["uniform", "generative"]}, "one kind of data"),
        ({"data": lambda game: 3}, "must give a sejax.Policy"),
        ({"data": lambda _: sejax.uniform_policy(sejax.games.deep_sea(size=5))}, "game"),
        ({"data": " Uniform ", "learners": "v_learning"}, "on-policy"),
        ({"data": "generative", "metrics": "exploration_regret"}, "plays no policy"),
        ({"games": "stochastic:discount=1"}, "below 1"),
    ],
)
def test_bad_data_is_refused_before_anything_is_written(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        sejax.run_sweep(**SMALL | settings, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_with_a_generative_model_nash_conv_falls_as_the_root_of_the_samples(tmp_path):
    sweep = {"games": "stochastic:discount=0.8", "learners": "strategic_ulcb", "instances": 100}
    (runs,) = sejax.run_sweep(
        **sweep, data="generative", eval_at=[100, 10_000], out=tmp_path, quiet=True
    )
    early, late = np.median(runs.curve("nash_conv")[:, 0], axis=0)
    assert 8 < early / late < 14


@pytest.mark.slow
def test_pessimism_beats_the_empirical_equilibrium_on_experts_data(command, tmp_path, monkeypatch):
    monkeypatch.chdir(HERE.parents[1])
    game = "--game=stochastic:actions=6,successors=5,moves=turn_based,discount=0.8"
    learners = "--learner=strategic_ulcb", "--learner=examples.offline.EmpiricalEquilibrium"
    flags = "--episodes=300", "--instances=30", "--metric=exploration_nash_conv"
    printed = command(
        "sweep", game, *learners, "--data=examples.offline.experts", *flags, "--out", tmp_path
    )
    assert "final NashConv of the policy played" in printed
    pessimistic, plain = (runs.final_nash_conv.mean() for runs in sejax.load_results(tmp_path))
    assert pessimistic < plain / 3


def test_the_default_learners_can_all_learn_from_the_data():
    names = {entry.label for entry in make_spec(games="tree", data="uniform").learners}
    assert names == set(PAPER_LEARNERS) - {"iql"}


def test_the_experts_make_as_many_mistakes_as_asked():
    game = sejax.games.matrix(payoffs=[[0.0], [1.0]])
    assert sejax.nash_conv(game, offline.experts(game, 0.5)) == 0.25
