"""Choosing a device. The accelerators here are mocks, or the CPU in their place."""

import io
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from sejax import parallel
from sejax._threads import Threads
from sejax.sweep import executor
from sejax.sweep.batches import Batch
from sejax.sweep.compute import Trainer
from tests.sweep.support import SWEEP, assert_same_results, finish, make_pairs, start, start_python

SMALL = "sweep", "--game=tree:depth=2", "--learner=iql", "--instances=2", "--episodes=9"


@pytest.mark.parametrize(
    ("backend", "wanted", "stored", "expected", "note"),
    [
        ("cpu", "auto", "gpu", "cpu", ""),
        ("gpu", "auto", None, "gpu", ""),
        ("gpu", "cpu", None, "cpu", ""),
        ("gpu", "auto", "cpu", "cpu", "like the stored runs"),
        ("gpu", "gpu", "cpu", "gpu", ""),
        ("METAL", "auto", None, "cpu", "needs float64, which JAX's METAL backend lacks"),
        ("tpu", "auto", None, "cpu", "needs float64"),
    ],
)
def test_the_choice_of_platform(backend, wanted, stored, expected, note, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    notes = []
    assert executor.choose_platform(wanted, stored, notes.append) == expected
    assert [note in text for text in notes] == [True] * bool(note)


def test_a_sweep_beside_an_accelerator_without_float64_runs(command, tmp_path, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "METAL")
    printed = command(*SMALL, "--out", tmp_path)
    assert "Using the CPU: sejax needs float64" in printed
    assert "CPU worker" in printed


def test_a_missing_gpu_is_refused(command):
    assert "JAX finds no GPU" in command(*SMALL, "--dry-run", "--device=gpu", status=2)


def test_the_smallest_accelerator_sets_the_budget(monkeypatch):
    stats = {"bytes_limit": 8 * 10**9}, None
    mocks = [SimpleNamespace(memory_stats=lambda told=told: told) for told in stats]
    monkeypatch.setattr(parallel, "devices", lambda platform: mocks)
    assert executor.accelerator_memory() == 4 * 10**9


def test_a_batch_that_outgrows_its_estimate_is_split_into_calls_that_fit():
    spec, (pair,) = make_pairs(games="tree:depth=3", learners="iql", episodes=50, instances=12)
    batch = Batch(pair, spec.protocol, np.c_[np.arange(12), np.zeros(12, int)], 12)
    host = jax.devices("cpu")[0]

    def finished(budget):
        with Threads(1) as compiler:
            trainer = Trainer(host, budget, compiler)
            size = trainer.call_bytes(batch, trainer.compile(batch).result()) if budget > 1e8 else 0
            trainer._is_accelerator = True
            return size, trainer.fitted(batch).width, trainer.prepare(batch)().content

    size, width, whole = finished(10**9)
    _, narrower, split = finished(size // 2)
    assert 1 <= narrower <= 6 < width
    with np.load(io.BytesIO(whole)) as first, np.load(io.BytesIO(split)) as second:
        assert len(np.unique(first["nash_conv"], axis=0)) > 6
        np.testing.assert_equal(dict(first), dict(second))


def test_several_devices(reference, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import jax, sejax.parallel\nsejax.parallel.devices = lambda _: jax.local_devices()"
    )
    variables = {
        "XLA_FLAGS": "--xla_force_host_platform_device_count=2",
        "PYTHONPATH": str(tmp_path),
        "JAX_LOG_COMPILES": "1",
    }
    _, log = finish(start("sweep", *SWEEP, "--out", tmp_path / "out", **variables))
    assert log.count("XLA compilation of jit(train_batch)") == 4  # two games on two devices
    assert_same_results(tmp_path / "out", reference)


WATCHED = """
import jax, sejax

jax.config.update("jax_num_cpu_devices", 2)
host, accelerator = jax.devices()
jax.config.update("jax_default_device", accelerator)
bonus, used = sejax.theory.bonus, set()

def watched(*arguments):
    used.update((found := bonus(*arguments)).devices())
    return found

sejax.theory.bonus = watched
learner = "strategic_ulcb:bonus=1"  # a number, which its caveat compares with the theorem's
sejax.run_sweep(games="stochastic:depth=2", learners=learner, episodes=2, device="cpu", out=out)
assert used == {host}, used
"""


def test_a_sweep_on_the_cpu_leaves_the_default_device_alone(tmp_path):
    finish(start_python("-W", "ignore", "-c", f"out = {str(tmp_path)!r}{WATCHED}"))


def test_the_command_on_the_cpu_opens_no_other_backend():
    # JAX fails if it tries to open this one.
    finish(start(*SMALL, "--dry-run", "--device=cpu", JAX_PLATFORMS="accelerator,cpu"))
