"""Schedules, metrics, regret and saved policies, on runs whose results are known."""

import csv
import json
import shutil

import numpy as np
import pytest

import sejax
from sejax.errors import InputError
from sejax.sweep.spec import make_spec
from tests.sweep.support import FORMAT_2, HERE, snapshot

UP, DOWN = "own.Methodical:order=up", "own.Methodical:order=down"
PAYOFFS = np.array([0.0, 2, 8, 4])  # of `own.from_file`


def regrets(payoffs, episodes):
    """After each episode, of a learner that tries these in turn and recommends the best."""
    return max(payoffs) - np.maximum.accumulate(np.resize(payoffs, episodes))


def test_format_2_opens():
    assert json.loads((FORMAT_2 / "sweep.json").read_text())["format"] == 2
    results = sejax.load_results(FORMAT_2)
    assert results.array("finished").shape == (3, 2, 2, 1)
    assert results.array("finished").all()
    assert results.warnings == []
    assert results.episodes.tolist() == [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]
    for runs in results:
        for instance in range(2):
            game = results.instance(runs.game, instance)
            payoffs = np.asarray(game.rewards[: game.num_edges, 0])
            losses = regrets(payoffs if runs.learner == UP else payoffs[::-1], 12)
            np.testing.assert_allclose(runs.curve("nash_conv")[instance, 0], losses, atol=1e-7)
            assert runs.stayed_solved_episode[instance, 0] == 1 + losses.argmin()
            assert runs.tolerance[instance, 0] == pytest.approx(1e-6 * np.ptp(payoffs))
            assert runs.policy(instance).max_player.argmax() == payoffs.argmax()
    runs = results["own.from_file", UP]
    assert runs.curve("regret")[1, 0].tolist() == np.cumsum(regrets(PAYOFFS, 12)).tolist()
    assert runs.curve("own.steps_seen")[1, 0].tolist() == results.episodes.tolist()


def test_format_2_extends(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = shutil.copytree(FORMAT_2, tmp_path / "out")
    np.savetxt("payoffs.txt", PAYOFFS)
    before = snapshot(folder / "batches")
    sweep = "sweep", HERE / "format2.toml", "--game=own.from_file", "--instances=3", "--workers=1"
    assert "4 are finished, and 2 are left" in command(*sweep, "--out=out")
    assert before.items() < snapshot(folder / "batches").items()
    runs = sejax.load_results(folder)["own.from_file", DOWN]
    for name in ("nash_conv", "regret", "own.steps_seen"):
        np.testing.assert_array_equal(runs.curve(name)[2], runs.curve(name)[0])
    rows = (folder / "runs.csv").read_text().splitlines()
    assert set((FORMAT_2 / "runs.csv").read_text().splitlines()) < set(rows)


def test_a_frame_has_a_column_for_each_setting_and_metric():
    pytest.importorskip("pandas")
    results = sejax.load_results(FORMAT_2)
    frame = results.to_pandas()
    assert frame["rows"].fillna(0).tolist() == [3] * 4 + [4] * 4 + [0] * 4
    assert frame["order"].tolist() == ["up", "up", "down", "down"] * 3
    assert set(frame["algorithm"]) == {"Methodical"}
    curves = results.to_pandas(curves=True)
    assert (curves["own.steps_seen"] == curves["episodes"]).all()
    assert curves.query("path == 'payoffs.txt' and order == 'down'")["regret"].max() == 4


def test_regret_counts_each_evaluation_for_the_episodes_since_the_last(command, tmp_path):
    flags = "--game=matrix:payoffs=[[0],[2],[4],[5],[8]]", "--learner=own.Methodical", "--workers=1"
    flags += "--instances=1", "--eval-at=1,4,9", "--out", tmp_path
    assert "final regret" not in command("sweep", *flags)
    assert "all are finished" in command("sweep", *flags, "--metric=Regret")
    with open(tmp_path / "curves.csv", newline="") as stream:
        rows = [(row["episodes"], float(row["regret"])) for row in csv.DictReader(stream)]
    assert rows == [("1", 8), ("4", 8 + 3 * 3), ("9", 17)]


@pytest.mark.parametrize("episodes", [1, 7, 1000, 123_456_789])
def test_log_spacing(episodes):
    times = make_spec(games="tree", episodes=episodes, eval_every=" LOG").protocol.schedule
    assert (times[0], times[-1]) == (1, episodes)
    assert (np.diff(times) > 0).all()
    assert (times[1:] <= 1.13 * times[:-1] + 2).all()
    assert len(times) <= 20 * np.log10(episodes) + 2


def test_cross_play_pairs_each_max_player_with_each_min_player(tmp_path):
    payoffs = np.array([[3.0, -1], [-2, 1]])
    learners = "iql:epsilon=[0.1,0.9]"
    settings = {"instances": 1, "seeds": 2, "episodes": 5, "eval_every": 1, "workers": 1}
    game = {"duel": sejax.games.matrix(payoffs=payoffs)}
    results = sejax.run_sweep(
        games=game, learners=learners, save_policies=True, out=tmp_path, **settings
    )
    table = results.cross_play("duel")
    for row, column, seed in np.ndindex(2, 2, 2):
        maximiser, minimiser = (list(results)[i].policy(0, seed) for i in (row, column))
        expected = float(maximiser.max_player[:2] @ payoffs @ minimiser.min_player[:2])
        assert table[row, column, 0, seed] == pytest.approx(expected, abs=1e-6)
    assert not np.allclose(table, table.transpose(1, 0, 2, 3))


@pytest.mark.parametrize("name", ["nash_conv_std", "game", " ", "solved_episode"])
def test_a_metric_cannot_take_a_columns_name(name):
    with pytest.raises(InputError, match="cannot be called"):
        make_spec(games="tree", metrics={name: len})
