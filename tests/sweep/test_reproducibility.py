"""A run's numbers depend on its instance and seed, and on nothing about how it was computed."""

import csv
import shutil

import jax
import numpy as np

import sejax
from tests.sweep.support import (
    GAMES,
    LEARNERS,
    NUMERIC_SWEEP,
    SWEEP,
    assert_same_results,
    snapshot,
)


def test_stored_run_is_what_train_gives(reference):
    runs = sejax.load_results(reference)[GAMES[0], LEARNERS[1]]
    game = sejax.games.decoy(runs.instance_key(2), **runs.game_settings)
    learner = sejax.StrategicNashQ(**runs.learner_settings)
    assert learner.bonus == 0.25
    run = jax.jit(lambda key: sejax.train(learner, game, key, episodes=62, eval_every=4))(
        runs.run_key(2, 1)
    )
    np.testing.assert_array_equal(runs.episodes, run.episodes)
    for name in ("samples", "nash_conv", "lower", "upper", "target_share"):
        np.testing.assert_array_equal(runs.curve(name)[2, 1], getattr(run, name))


def test_runs_csv_follows_from_the_curves(reference):
    results = sejax.load_results(reference)
    with open(reference / "runs.csv", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert len(rows) == 24
    for row in rows:
        runs, run = results[row["game"], row["learner"]], (int(row["instance"]), int(row["seed"]))
        loss, samples = runs.curve("nash_conv")[run], runs.curve("samples")[run]
        gap = runs.curve("upper")[run] - runs.curve("lower")[run]
        for column, clock, reached in (
            ("solved_episode", results.episodes, loss <= 0.01),
            ("solved_samples", samples, loss <= 0.01),
            ("certified_episode", results.episodes, gap <= 0.01),
        ):
            assert row[column] == (str(int(clock[reached][0])) if reached.any() else "")
        assert np.float32(row["final_nash_conv"]) == loss[-1]
    assert {row["certified_episode"] == "" for row in rows} == {True, False}
    assert len(np.unique(results.array("target_share")[0, 0].reshape(6, -1), axis=0)) == 6


def test_two_workers_and_the_default_batches(reference, command, tmp_path):
    printed = command("sweep", *SWEEP[:-2], "--workers=2", "--out", tmp_path)
    assert "4 batches on 2 CPU workers" in printed
    assert_same_results(tmp_path, reference)


def test_runs_that_share_a_call_equal_those_that_do_not(tmp_path):
    def family(key):  # whose bits could depend on how it is compiled
        draws = jax.random.normal(key, (2, 3, 2, 2, 3))
        transitions = jax.nn.softmax(0.3 * draws + 0.1)
        return sejax.Game.from_dense(transitions, jax.numpy.tanh(draws).sum(-1) * 0.7 + 0.1)

    sweep = {"games": family, "learners": "iql", "instances": 35, "seeds": 2, "tolerance": 0}
    (alone,), (together,) = (
        sejax.run_sweep(**sweep, episodes=30, batch_size=size, out=tmp_path / str(size))
        for size in (1, 16)
    )
    for name in ("game_digests", "spread", "tolerance"):
        np.testing.assert_array_equal(getattr(alone, name), getattr(together, name))
    for name in ("nash_conv", "samples"):
        np.testing.assert_array_equal(alone.curve(name), together.curve(name))


def test_asking_for_more_computes_only_what_is_new(reference, command, tmp_path):
    fewer = [
        flag for flag in SWEEP if flag not in (f"--game={GAMES[0]}", f"--learner={LEARNERS[0]}")
    ]
    command("sweep", *fewer, "--instances=2", "--seeds=1", "--batch-size=1", "--out", tmp_path)
    before = snapshot(tmp_path / "batches")
    assert "2 are finished, and 22 are left" in command("sweep", *SWEEP, "--out", tmp_path)
    assert before.items() < snapshot(tmp_path / "batches").items()
    assert_same_results(tmp_path, reference)


def test_asking_for_less_keeps_everything(reference, command, tmp_path):
    folder = shutil.copytree(reference, tmp_path / "copy")
    printed = command("sweep", *SWEEP[1:], "--instances=1", "--out", folder)
    assert "all are finished" in printed
    assert_same_results(folder, reference)


def test_numeric_settings_and_short_batches_share_a_compilation(command, tmp_path, caplog):
    flags = *NUMERIC_SWEEP[:1], *NUMERIC_SWEEP[2:], "--learner=strategic_nash_q:bonus=[1,2.5]"
    with jax.log_compiles():
        assert "8 batches" in command("sweep", *flags, "--out", tmp_path)
    assert caplog.text.count("Compiling jit(train_batch)") == 1
