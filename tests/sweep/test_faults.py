"""Kills, damage and full disks lose no finished batch, and recompute none."""

import errno
import os
import shutil
import signal

import psutil
import pytest

import sejax
from tests.sweep.support import (
    SWEEP,
    assert_same_results,
    finish,
    has_ended,
    snapshot,
    start,
    wait_for,
)


def stored_batches(folder):
    return snapshot(folder, "*.npz")


def test_second_writer_then_sigkill_then_resume(reference, gate, command):
    sweep = start("sweep", *SWEEP, "--out", gate.out, **gate.environment)
    worker = gate.held_process()
    wait_for(lambda: len(list(gate.out.glob("batches/*.npz"))) == 4)
    before = snapshot(gate.out)
    assert "Another sweep is writing" in command("sweep", *SWEEP, "--out", gate.out, status=2)
    assert snapshot(gate.out) == before

    sweep.kill()
    finish(sweep, status=-signal.SIGKILL)
    wait_for(lambda: has_ended(worker))
    assert sejax.load_results(gate.out).array("finished").sum(axis=(1, 2, 3)).tolist() == [12, 0]
    assert "12 of 24 runs are finished" in command("report", gate.out)

    finished = stored_batches(gate.out)
    assert "12 are left" in command("sweep", *SWEEP, "--out", gate.out)
    assert finished.items() < stored_batches(gate.out).items()
    assert_same_results(gate.out, reference)


def test_ctrl_c_stops_a_busy_sweep_and_its_workers(gate):
    sweep = start("sweep", *SWEEP, "--out", gate.out, **gate.environment)
    worker = gate.held_process()
    os.killpg(sweep.pid, signal.SIGINT)
    _, printed = finish(sweep, status=130)
    assert "Repeat the command to resume" in printed
    assert not psutil.pid_exists(worker)


def test_killed_worker_is_replaced(reference, gate):
    sweep = start("sweep", *SWEEP, "--out", gate.out, **gate.environment)
    worker = gate.held_process()
    finished = stored_batches(gate.out)
    os.kill(worker, signal.SIGKILL)
    gate.open()
    assert "A worker died" in finish(sweep)[1]
    assert finished.items() < stored_batches(gate.out).items()
    assert_same_results(gate.out, reference)


def test_batch_that_kills_every_worker_ends_the_sweep(command, tmp_path):
    game = f"own.fatal:manifest={tmp_path / 'sweep.json'}"
    printed = command("sweep", "--game", game, *SWEEP[2:], "--out", tmp_path, status=1)
    assert "3 workers died" in printed


def test_damaged_batches_are_named_and_redone(reference, command, tmp_path):
    folder = shutil.copytree(reference, tmp_path / "copy")
    truncated, altered, empty = sorted((folder / "batches").iterdir())[:3]
    truncated.write_bytes(truncated.read_bytes()[:-100])
    content = bytearray(altered.read_bytes())
    content[content.index(b"nash_conv.npy") + 200] ^= 1
    altered.write_bytes(content)
    empty.write_bytes(b"")
    sound = stored_batches(folder)
    for path in (truncated, altered, empty):
        del sound[path]
    assert sejax.load_results(folder).damaged == [truncated, altered, empty]

    printed = command("sweep", *SWEEP, "--out", folder)
    assert all(f"{path} is damaged" in printed for path in (truncated, altered, empty))
    assert sound.items() < stored_batches(folder).items()
    assert_same_results(folder, reference)


def test_full_disk(reference, command, tmp_path, monkeypatch):
    def fill_up(descriptor):
        if len(list(tmp_path.glob("batches/*.npz"))) == 3:
            os.ftruncate(descriptor, 100)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        printed = command("sweep", *SWEEP, "--out", tmp_path, status=1)
    assert "No space left on device" in printed
    finished = snapshot(tmp_path / "batches")
    assert len(finished) == 3
    assert "damaged" not in command("sweep", *SWEEP, "--out", tmp_path)
    assert finished.items() < stored_batches(tmp_path).items()
    assert_same_results(tmp_path, reference)


def test_only_a_sweeps_own_leftovers_are_removed(reference, command, tmp_path):
    folder = shutil.copytree(reference, tmp_path / "copy")
    batch = next(folder.glob("batches/*.npz")).name
    ours = [".runs.csv.77.partial", ".sweep.json.8.partial", f"batches/.{batch}.9.partial"]
    theirs = [".thesis.tex.partial", ".notes.txt.12.partial", ".runs.csv.partial"]
    theirs += ["batches/.mine.npz.3.partial", f"batches/{batch[:-4]} (copy).npz"]
    for name in ours + theirs:
        (folder / name).write_text("draft")
    command("sweep", *SWEEP, "--out", folder)
    assert [name for name in ours + theirs if (folder / name).exists()] == theirs


@pytest.mark.slow
def test_cache_entries_that_were_cut_short_are_replaced(tmp_path):
    def sweep(out, game):
        arguments = f"--game={game}", "--learner=iql", "--episodes=9", "--workers=1"
        cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"), "JAX_LOG_COMPILES": "1"}
        _, log = finish(start("sweep", *arguments, "--out", tmp_path / out, **cache))
        assert "Error reading" not in log
        return log

    sweep("cold", "tree:depth=2")
    for path in (tmp_path / "cache").rglob("*-cache"):
        path.write_bytes(path.read_bytes()[:100])
    assert "Compiling jit(one_run)" in sweep("damaged", "tree:depth=2")
    assert "Compiling jit(one_run)" not in sweep("warm", "tree:depth=2")
    assert len({path.read_text() for path in tmp_path.glob("*/runs.csv")}) == 1

    # Beside a user's module, which may patch sejax, only its lowered form identifies a program.
    compiled = "XLA compilation of jit(one_run)"
    assert compiled in sweep("own", "own.corridor")
    log = sweep("own again", "own.corridor")
    assert "Compiling jit(one_run)" in log
    assert compiled not in log
