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
    snapshot,
    start,
)


def stored_batches(folder):
    return snapshot(folder, "*.npz")


def test_second_writer_then_sigkill_then_resume(reference, gate, command):
    sweep = start("sweep", *SWEEP, "--out", gate.out, **gate.environment)
    assert gate.held_process() == sweep.pid
    assert not psutil.Process(sweep.pid).children()
    before = snapshot(gate.out)
    assert "Another sweep is writing" in command("sweep", *SWEEP, "--out", gate.out, status=2)
    assert snapshot(gate.out) == before

    sweep.kill()
    finish(sweep, status=-signal.SIGKILL)
    first, second = sejax.load_results(gate.out).array("finished").sum(axis=(1, 2, 3))
    assert first > second == 0
    assert f"{first} of 24 runs are finished" in command("report", gate.out)

    finished = stored_batches(gate.out)
    assert f"{24 - first} are left" in command("sweep", *SWEEP, "--out", gate.out)
    assert finished.items() < stored_batches(gate.out).items()
    assert_same_results(gate.out, reference)


def test_a_lock_left_on_a_file_system_without_flock_is_named(command, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    sweep = "sweep", "--game=deep_sea:size=2", "--learner=iql", "--episodes=9", "--out", tmp_path
    command(*sweep, "--instances=1")
    (tmp_path / ".lock").write_text("1\nanother-node\n")
    assert f"delete {tmp_path / '.lock'}" in command(*sweep, "--instances=2", status=2)
    (tmp_path / ".lock").unlink()
    assert "1 are left" in command(*sweep, "--instances=2")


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
