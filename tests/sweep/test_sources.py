"""Sweeps of what users bring: their own code, game files, and games with chance."""

import csv
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest

import sejax
from sejax.sweep.pairs import signature
from tests.sweep.support import HERE, environment, make_pairs

# The best of these four actions is the third, so `own.Methodical` has known results.
PAYOFFS = np.array([[0.0], [2.0], [8.0], [4.0]])


def resolved(**settings):
    return make_pairs(**settings)[1]


def test_own_learner_on_a_numpy_file_with_a_failing_run(command, tmp_path):
    game = tmp_path / "my game.npz"
    np.savez(game, transitions=np.zeros((1, 1, 4, 1, 1)), rewards=PAYOFFS[None, None])
    arguments = "sweep", "--game", game, "--instances=1", "--episodes=5", "--out", tmp_path / "out"
    learner = "--learner=own.Methodical:patience=[9,2]"
    assert "failed in 1 of the runs" in command(*arguments, learner, "--workers=1", status=1)

    patient, failing = sejax.load_results(tmp_path / "out")
    np.testing.assert_array_equal(patient.curve("nash_conv"), [[[8, 6, 0, 0, 0]]])
    np.testing.assert_array_equal(failing.curve("nash_conv"), [[[8, 6, *[np.nan] * 3]]])
    with open(tmp_path / "out" / "runs.csv", newline="") as stream:
        rows = [list(row.values())[4:] for row in csv.DictReader(stream)]
    assert rows == [
        ["3", "3", "", "0", "5", "5", "0", "3", "3", "0"],
        ["", "", "", "", "2", "2", "1", "", "", "0"],
    ]

    sejax.save_game(game, sejax.games.matrix(payoffs=-PAYOFFS))
    assert "is not the one" in command(*arguments, learner, status=2)


def test_learner_with_a_bug_shows_its_line_and_can_be_mended(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = (HERE / "own.py").read_text()
    arguments = "sweep", "--game=deep_sea:size=2", "--learner=mine.Methodical", "--episodes=1"
    (tmp_path / "mine.py").write_text(source.replace("step.reward", "step.prize"))
    assert "set(step.prize)" in command(*arguments, "--workers=1", "--out=out", status=1)
    (tmp_path / "mine.py").write_text(source)
    command(*arguments, "--workers=1", "--out=out")
    assert sejax.load_results("out").array("finished").all()


def test_script_without_a_main_guard_sweeps_its_own_classes(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        (HERE / "own.py").read_text()
        + f"""
jax.config.update("jax_enable_x64", True)
games = [lambda key: sejax.games.matrix(payoffs=0.1 * jnp.array({PAYOFFS.tolist()}))]
settings = dict(instances=1, episodes=3, out="out", save_policies=True, quiet=True)
sejax.run_sweep(games=games, learners=[Methodical(order="down")], **settings)
Methodical.observe = lambda self, game, state, step: state
sejax.run_sweep(games=games, learners=[Methodical(order="down")], **settings)
"""
    )
    ended = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment(), capture_output=True, text=True
    )
    assert "'Methodical:order=down' is not the one" in ended.stderr
    (runs,) = sejax.load_results(tmp_path / "out")
    assert runs.curve("nash_conv").tolist() == [[[0.4, 0, 0]]]  # float32 has no 0.4
    assert runs.policy().max_player[:4].tolist() == [0, 0, 1, 0]


def test_early_stop_and_saved_policies_on_an_openspiel_game(command, tmp_path):
    pytest.importorskip("pyspiel")
    name = "nim(pile_sizes=1;2,is_misere=False)"
    command(
        *("sweep", f"--game=openspiel:{name}", "--learner=strategic_ulcb", "--workers=1"),
        *("--instances=3", "--episodes=300", "--stop-early", "--save-policies", "--out", tmp_path),
    )
    (runs,) = sejax.load_results(tmp_path)
    np.testing.assert_array_equal(runs.final_episode, runs.certified_episode)
    assert (runs.final_episode < 300).all()
    assert (runs.curve("lower")[..., -1] == 1).all()  # unequal piles: the first player wins
    game = sejax.games.from_openspiel(name)
    opening = runs.policy(instance=2).at(game, 0, 0)[0].argmax()
    assert game.action_names(0, 0)[0][opening].startswith("pile:2, take:1")


def test_chance_gets_a_caveat_unless_the_bonus_is_proven():
    zero, large = resolved(games="stochastic", learners="strategic_ulcb:bonus=[0,1e6]")
    game = sejax.games.stochastic(jax.random.key(0))
    assert zero.record["caveat"].endswith(zero.learner.caveat(game, 10_000))
    assert large.record["caveat"] is None
    assert signature(zero.learner) == signature(large.learner)


def test_objects_get_labels_and_cannot_share_one():
    schedule = sejax.IndependentQ(learning_rate=optax.constant_schedule(0.5))
    pairs = resolved(
        games=sejax.games.deep_sea, learners=[sejax.StrategicULCB(bonus=0.5), schedule]
    )
    assert str(pairs[0]) == "strategic_ulcb:bonus=0.5 on deep_sea"
    assert pairs[1].record["learner"].startswith("iql:learning_rate=")
    games = [sejax.games.deep_sea(size=size) for size in (2, 3)]
    with pytest.raises(ValueError, match="Label them with a mapping"):
        resolved(games=games, learners="iql")
    labelled = resolved(games=dict(zip("ab", games, strict=True)), learners="iql")
    assert [pair.record["game"] for pair in labelled] == ["a", "b"]
