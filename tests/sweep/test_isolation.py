"""A game that crashes or runs away takes down only the process that builds it."""

import signal

import numpy as np
import pytest

from tests.sweep.support import finish, has_ended, start, wait_for


@pytest.mark.parametrize(
    ("game", "message"),
    [
        ("own.crashing", "crashed the process that was building it (SIGSEGV)"),
        ("own.growing", "outgrew the memory budget of 100 MB"),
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
    monkeypatch.setattr("sejax.sweep.pools.watchdog._SILENT_SECONDS", 1)
    printed = command("solve", "openspiel:hex(board_size=20000)", status=2)
    assert "Game 'openspiel:hex(board_size=20000)' is too large" in printed


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_stuck_worker_does_not_outlive_the_command(tmp_path, sent, status):
    sweep = start("sweep", "--game=own.stuck", "--dry-run", "--workers=1", GATE=str(tmp_path))
    marker = wait_for(lambda: next(tmp_path.glob("held-*"), None))
    sweep.send_signal(sent)
    finish(sweep, status)
    wait_for(lambda: has_ended(int(marker.name.removeprefix("held-"))))
