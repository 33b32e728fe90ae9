"""Choosing a device. The accelerators here are mocks, or the CPU in their place."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

from sejax import parallel
from sejax.sweep import executor, instances, program
from sejax.sweep.batches import Batch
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


def test_an_accelerators_program_gives_the_cpus_numbers():
    spec, (pair,) = make_pairs(games="tree:depth=3", learners="iql", episodes=50)
    batch = Batch(pair, spec.protocol, np.array([[0, 0], [1, 0], [1, 1]]), 4)
    games = [instances.build(pair.family, number).game for number in (0, 1, 1)]
    arguments = program.arguments(batch, batch.runs, games, np.zeros(3), 4)
    cpu, gpu = (program.lower(batch, name).compile()(*arguments) for name in ("cpu", "gpu"))
    jax.tree.map(np.testing.assert_array_equal, cpu, gpu)
    assert len(np.unique(cpu["nash_conv"], axis=0)) == 3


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
sejax.run_sweep(
    games="stochastic:depth=2", learners="strategic_ulcb", episodes=2, device="cpu", out=out
)
assert used == {host}, used
"""


def test_a_sweep_on_the_cpu_leaves_the_default_device_alone(tmp_path):
    finish(start_python("-W", "ignore", "-c", f"out = {str(tmp_path)!r}{WATCHED}"))


def test_the_command_on_the_cpu_opens_no_other_backend():
    # JAX fails if it tries to open this one.
    finish(start(*SMALL, "--dry-run", "--device=cpu", JAX_PLATFORMS="accelerator,cpu"))
