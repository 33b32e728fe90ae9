"""Sweeps on a Dask scheduler and workers that these tests start on the loopback interface."""

import re
import signal
import subprocess
import sys
import threading

import psutil
import pytest

import sejax
import sejax._support.environment
from tests.sweep.support import (
    ROOT,
    SWEEP,
    assert_same_results,
    environment,
    finish,
    snapshot,
    start,
    wait_for,
)

distributed = pytest.importorskip("distributed")

SMALL = "sweep", "--game=tree:depth=2", "--learner=iql", "--instances=2", "--episodes=9"
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


class Cluster:
    def __init__(self, folder):
        options = {"n_workers": 0, "scheduler_kwargs": {"dashboard": False}, "protocol": "tcp"}
        options |= {"processes": False, "threads_per_worker": 1, "local_directory": str(folder)}
        self.scheduler = distributed.LocalCluster(**options, **LOOPBACK)
        self.flag = f"--scheduler={self.scheduler.scheduler_address}"
        self.folder, self.processes = folder, []

    def add_worker(self, *flags, preload="", **variables):
        """It starts elsewhere than own.py, which a sweep therefore has to send."""
        launch = [
            *(sys.executable, "-m", "distributed.cli.dask_worker", "--nthreads=1", "--no-nanny"),
            *("--no-dashboard", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"),
            *(f"--local-directory={self.folder}", self.scheduler.scheduler_address, *flags),
        ]
        if preload:
            (self.folder / "preload.py").write_text(preload)
            launch.append(f"--preload={self.folder / 'preload.py'}")
        self.processes.append(
            subprocess.Popen(launch, cwd=self.folder, env=environment(**variables))
        )
        return self.processes[-1]

    def add_worker_here(self, memory_limit):
        """A worker in this process, which starts at once. It must not get to run a batch."""
        self.scheduler.new_spec["options"]["memory_limit"] = memory_limit
        self.scheduler.scale(1)
        self.scheduler.wait_for_workers(1, timeout=200)
        return next(iter(self.scheduler.workers.values()))

    def start(self, *arguments, **variables):
        self.processes.append(start(*arguments, self.flag, **variables))
        return self.processes[-1]


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path)
    yield cluster
    for process in cluster.processes:
        process.kill()
        process.wait()
    cluster.scheduler.close()


def wait_until_it_says(process, text):
    timer = threading.Timer(200, process.kill)
    timer.start()
    said = any(text in line for line in process.stderr)
    timer.cancel()
    assert said


@pytest.mark.slow
def test_losing_the_only_worker(cluster, reference, gate, command):
    sweep = cluster.start("sweep", *SWEEP[:-1], "--out", gate.out)
    for sent in signal.SIGKILL, signal.SIGTERM:
        worker = cluster.add_worker(**gate.environment)
        assert gate.held_process() == worker.pid
        for process in psutil.Process(), psutil.Process(sweep.pid), psutil.Process(worker.pid):
            assert {socket.laddr.ip for socket in process.net_connections()} == {"127.0.0.1"}
        worker.send_signal(sent)
        wait_until_it_says(sweep, "Waiting for a worker")
        worker.kill()
        worker.wait()
        (gate.out.parent / f"held-{worker.pid}").unlink()
    finished = snapshot(gate.out, "*.npz")
    gate.open()
    # As at a job's time limit, after which the user goes on elsewhere.
    assert "are left" in command("sweep", *SWEEP, "--instances=2", "--out", gate.out)
    assert not sejax.load_results(gate.out).array("finished").all()
    cluster.add_worker()
    finish(sweep)
    assert finished.items() < snapshot(gate.out, "*.npz").items()
    assert_same_results(gate.out, reference)


@pytest.mark.parametrize(
    ("memory", "theirs", "message"),
    [
        (0, {"jax": "0.9.9"}, r"JAX 0\.9\.9.*the command has Python 3"),
        (0, {"python": "3.9.1"}, r"has Python 3\.9,"),
        ("500MB", {}, "memory limit of 500 MB, and would pause"),
    ],
)
def test_an_unfit_worker_is_refused(cluster, command, gate, monkeypatch, memory, theirs, message):
    ours, here = sejax._support.environment.versions(), threading.current_thread()

    def versions():
        return ours if threading.current_thread() is here else ours | theirs

    monkeypatch.setattr(sejax._support.environment, "versions", versions)
    cluster.add_worker_here(memory)
    assert re.search(message, command(*SMALL, cluster.flag, "--out", gate.out, status=2))
    assert not gate.out.exists()


@pytest.mark.slow
def test_the_commands_settings_hold_on_the_workers_and_are_recorded(cluster, tmp_path):
    cluster.add_worker(preload="import numpy, jax; numpy.__version__ += '+theirs'")
    older = {"JAX_THREEFRY_PARTITIONABLE": "0"}
    finish(cluster.start(*SMALL, "--out", tmp_path / "dask", **older))
    finish(start(*SMALL, "--out", tmp_path / "local", **older))
    finish(cluster.start(*SMALL, "--out", tmp_path / "default"))
    dask, local, default = (tmp_path / name / "runs.csv" for name in ("dask", "local", "default"))
    assert dask.read_text() == local.read_text() != default.read_text()
    versions = sejax.load_results(tmp_path / "dask").manifest["versions"]
    assert versions[-1]["numpy"].endswith("+theirs")
    _, printed = finish(start(*SMALL, "--instances=3", "--out", tmp_path / "dask"), status=2)
    assert "JAX_THREEFRY_PARTITIONABLE=0" in printed


WITH_A_GPU = """
import jax, sejax.training.parallel
cpu = sejax.training.parallel.devices("cpu")
jax.default_backend = lambda: "gpu"
sejax.training.parallel.devices = lambda platform: cpu
"""


def test_a_folder_begun_on_the_cpu_stays_there_on_workers_with_gpus(cluster, command, tmp_path):
    cluster.add_worker(preload=WITH_A_GPU)
    command(*SMALL, "--out", tmp_path / "out")
    printed = command(*SMALL, "--instances=3", cluster.flag, "--out", tmp_path / "out")
    assert "Using the CPU, like the stored runs" in printed
    assert sejax.load_results(tmp_path / "out").manifest["pairs"][0]["device"] == "cpu"


@pytest.mark.slow
def test_workers_that_share_a_gpu_get_a_warning(cluster, command):
    def plan_with(*gpus):
        for gpu in gpus:
            cluster.add_worker(preload=WITH_A_GPU, CUDA_VISIBLE_DEVICES=gpu)
        cluster.scheduler.wait_for_workers(len(cluster.processes), timeout=200)
        return command(*SMALL, cluster.flag, "--dry-run")

    printed = plan_with("0", "1")
    assert "GPU worker" in printed and "share" not in printed
    assert "2 Dask workers seem to share GPU 0" in plan_with("0,1")


def test_a_tasks_own_error_is_shown(cluster, command, tmp_path, monkeypatch):
    cluster.add_worker()
    (tmp_path / "mine").mkdir()
    monkeypatch.chdir(tmp_path / "mine")
    (tmp_path / "mine" / "own.py").write_text(
        "import jax, numpy, sejax\ndef from_file(key):\n"
        "    payoffs = numpy.loadtxt('payoffs.txt', ndmin=2) + jax.random.uniform(key)\n"
        "    return sejax.games.matrix(payoffs=payoffs)"
    )
    (tmp_path / "mine" / "payoffs.txt").write_text("1\n2\n")
    printed = command("sweep", "--game=own.from_file", *SMALL[2:], cluster.flag, status=1)
    assert "FileNotFoundError: payoffs.txt not found" in printed
    assert "Lost" not in printed


def test_paused_workers_are_a_stall(cluster, command, gate, monkeypatch):
    monkeypatch.setattr("sejax.sweep.cluster._PAUSED_SECONDS", 5)
    worker = cluster.add_worker_here("4GB")
    worker.monitor.get_process_memory = lambda: int(0.9 * worker.memory_manager.memory_limit)
    wait_for(lambda: worker.status == distributed.Status.paused)
    printed = command(*SMALL, cluster.flag, "--out", gate.out, status=1)
    assert "every Dask worker is paused" in printed
    assert "The sweep has stalled" in printed


def test_a_scheduler_that_dies_is_one_line(cluster, tmp_path):
    sweep = cluster.start(*SMALL, "--out", tmp_path / "out")
    wait_until_it_says(sweep, "Waiting for the cluster's first worker")
    cluster.scheduler.close()
    _, printed = finish(sweep, status=1)
    assert printed.startswith("sejax: error: Lost the Dask scheduler")


def test_the_slurm_recipe_serves_http_on_the_loopback_only_and_shares_no_cache():
    recipe = (ROOT / "docs/how-to/clusters.md").read_text()
    assert "TMPDIR" not in recipe
    assert re.search(r'scheduler_options=.*"dashboard_address": "127\.0\.0\.1:0"', recipe)
    assert re.search(r'worker_extra_args=.*"--dashboard-address", "127\.0\.0\.1:0"', recipe)
