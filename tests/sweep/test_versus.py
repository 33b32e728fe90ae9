"""`A vs B` in sweeps, and the metrics that score each side."""

import numpy as np
import pytest

import sejax
from sejax.errors import InputError
from sejax.sweep.entries import parse_entries

GAME = "stochastic:states=2,depth=2,actions=2,successors=2,moves=turn_based"


def test_a_grid_on_either_side_and_a_label():
    entries = parse_entries("iql:epsilon=[0.1,0.2] VS minimax_q:epsilon=[0,1]")
    assert [entry.label for entry in entries][1] == "iql:epsilon=0.1 vs minimax_q:epsilon=1"
    assert len(entries) == 4 and all(parse_entries(x.typed) == (x,) for x in entries)
    (entry,) = parse_entries("iql vs fixed as Us vs them")
    assert (entry.label, entry.typed) == ("Us vs them", "iql vs fixed")
    assert parse_entries("cats vs dogs.csv")[0].source.name == "cats vs dogs.csv"
    with pytest.raises(InputError, match="more than two sides"):
        parse_entries("iql vs iql vs iql")


@pytest.mark.slow
def test_a_sweep_is_train_with_each_sides_own_settings(command, tmp_path):
    learners = "strategic_nash_q:bonus=[0.01,0.1] vs strategic_nash_q"
    flags = f"--game={GAME}", f"--learner={learners}", "--episodes=40", f"--out={tmp_path}"
    flags += "--metric=Exploitability", "--metric=return"
    assert "final exploitability of min" in command("sweep", *flags, "--instances=1")
    command("sweep", *flags, "--instances=2")

    results = sejax.load_results(tmp_path)
    (runs,) = results.select(learners="strategic_nash_q:bonus=0.1 vs strategic_nash_q")
    game = sejax.games.stochastic(runs.instance_key(1), 2, 2, 2, 2, "turn_based")
    learner = sejax.Versus(sejax.StrategicNashQ(bonus=0.1), sejax.StrategicNashQ())
    metrics = {name: name for name in ("return", "min_exploitability")}
    run = sejax.train(learner, game, runs.run_key(1), episodes=40, eval_every=1, metrics=metrics)
    for name in metrics:
        np.testing.assert_allclose(runs.curve(name)[1, 0], run.metrics[name], atol=1e-6)
    assert len(results.best().learners) == 1
    with pytest.raises(InputError):
        results.select(learners="strategic_nash_q")


def test_an_object_gets_the_label_that_would_be_typed(tmp_path):
    learner = sejax.Versus(sejax.IndependentQ(epsilon=0.5), sejax.Fixed())
    given = {"games": "deep_sea:size=2", "instances": 1, "episodes": 2, "quiet": True}
    results = sejax.run_sweep(learners=[learner, learner], out=tmp_path, **given)
    assert results.learners == ("iql:epsilon=0.5 vs fixed",)
    assert next(iter(results)).learner_settings["max_player.epsilon"] == 0.5


def test_a_slip_on_one_side_is_named(command, tmp_path):
    printed = command("sweep", "--learner=iql vs fixd", f"--out={tmp_path}", status=2)
    assert "Did you mean 'fixed'?" in printed
