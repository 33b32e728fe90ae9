"""A game that is too large is refused, and OpenSpiel's crashes end only its own process."""

import signal

import numpy as np
import psutil
import pytest

from tests.sweep.support import has_ended, start, wait_for


@pytest.mark.parametrize(
    ("game", "message"),
    [
        ("tree:depth=10,actions=6", "the memory budget is 100 MB"),
        ("deep_sea:size=9000", "the memory budget is 100 MB"),
        ("openspiel:hex(num_cols=3,num_rows=2,swap=true)", ""),
        ("openspiel:connect_four(rows=0)", ""),
        ("openspiel:blotto(coins=200,fields=8)", "too large"),
        ("openspiel:oshi_zumo(coins=100000000)", "too large"),
    ],
)
def test_refusal_names_the_game(command, tmp_path, game, message):
    arguments = "--game=deep_sea:size=2", "--game", game, "--learner=iql", "--memory=100MB"
    printed = command("sweep", *arguments, "--workers=1", "--out", tmp_path / "out", status=2)
    assert f"Game {game!r}" in printed
    assert message in printed
    assert printed.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_a_small_file_of_huge_arrays_is_refused_from_its_sizes(command, tmp_path):
    shape = 20, 500, 2, 2
    zeros = {"transitions": np.zeros((*shape, 500), bool), "rewards": np.zeros(shape, bool)}
    np.savez_compressed(tmp_path / "zeros.npz", **zeros)
    printed = command("solve", tmp_path / "zeros.npz", "--memory=10MB", status=2)
    assert "it needs about" in printed


def test_an_importer_that_stops_answering_is_ended(command, monkeypatch):
    monkeypatch.setattr("sejax.sweep.openspiel_process._PATIENCE_SECONDS", 1)
    printed = command("solve", "openspiel:hex(board_size=20000)", status=2)
    assert "Game 'openspiel:hex(board_size=20000)': it is too large" in printed


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_an_importer_does_not_outlive_the_command(sent, status):
    sweep = start("sweep", "--game=openspiel:tic_tac_toe", "--dry-run")
    (importer,) = wait_for(psutil.Process(sweep.pid).children)
    sweep.send_signal(sent)
    assert sweep.wait(timeout=240) == status
    wait_for(lambda: has_ended(importer.pid))


def test_an_importer_that_crashes_is_one_line(command, monkeypatch):
    monkeypatch.setattr("sejax.sweep.openspiel_process._CHILD", "import os; os.abort()")
    printed = command("solve", "openspiel:tic_tac_toe", status=2)
    assert "Game 'openspiel:tic_tac_toe': OpenSpiel crashed (SIGABRT)" in printed
