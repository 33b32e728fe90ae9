"""Kills, damage and full disks lose no finished batch, and recompute none."""

import errno
import os
import shutil
import signal
import subprocess
import sys

import psutil
import pytest

import sejax
from tests.sweep.support import (
    SWEEP,
    assert_same_results,
    environment,
    finish,
    snapshot,
    start,
    wait_for,
)


def has_ended(process_id):
    try:
        return psutil.Process(process_id).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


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


def test_dask_with_a_killed_worker(reference, gate):
    distributed = pytest.importorskip("distributed")
    local = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(scheduler_kwargs={"dashboard": False}, **local) as cluster:
        address = cluster.scheduler_address
        launch = [
            *(sys.executable, "-m", "distributed.cli.dask_worker", address, "--nthreads=1"),
            *("--no-nanny", "--no-dashboard", "--host=127.0.0.1"),
            *("--dashboard-address=127.0.0.1:0", f"--local-directory={gate.out.parent}"),
        ]
        # Elsewhere than own.py, which the sweep therefore has to send.
        where = {"cwd": gate.out.parent, "env": environment(**gate.environment)}
        processes = [subprocess.Popen(launch, **where)]
        try:
            sweep = start("sweep", *SWEEP[:-1], "--scheduler", address, "--out", gate.out)
            processes.append(sweep)
            assert gate.held_process() == processes[0].pid
            for process in (psutil.Process(), *(psutil.Process(p.pid) for p in processes)):
                assert {socket.laddr.ip for socket in process.net_connections()} == {"127.0.0.1"}
            finished = stored_batches(gate.out)
            processes[0].kill()
            gate.open()
            processes.append(subprocess.Popen(launch, **where))
            finish(sweep)
        finally:
            for process in processes:
                process.kill()
                process.wait()
    assert finished.items() < stored_batches(gate.out).items()
    assert_same_results(gate.out, reference)
