"""Sizing batches, keeping to the budget and choosing a device. Accelerators here are mocks."""

import dataclasses
import functools
import io
import re
import threading
import time
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sejax._support.threads import Threads
from sejax.errors import InputError
from sejax.sweep.compute import Batch, Trainer
from sejax.sweep.spec import make_spec
from sejax.sweep.workers import Capacity, accelerator_memory, choose_platform, make_batches
from sejax.training import parallel
from tests.sweep.support import (
    QUICK,
    SWEEP,
    assert_same_results,
    finish,
    make_pairs,
    start,
    start_python,
)

MB = 10**6
CPU, GPUS = Capacity("cpu", 4, 4, 100 * MB), Capacity("gpu", 2, 1, 100 * MB)
SMALL = "sweep", "--game=tree:depth=2", "--learner=iql", "--instances=2", "--episodes=9"


@functools.cache
def small_pair():
    return make_pairs(games="deep_sea:size=2", learners="iql")[1][0]


def batches_for(capacity, run_bytes, episodes=100, **settings):
    spec = make_spec(games="tree", learners="iql", episodes=episodes, **settings)
    pair = dataclasses.replace(small_pair(), run_bytes=run_bytes)
    missing = np.argwhere(np.ones((spec.instances, spec.seeds)))
    batches = make_batches(spec, spec.protocol, [pair], {pair.id: missing}, capacity)
    np.testing.assert_array_equal(np.concatenate([batch.runs for batch in batches]), missing)
    return batches


@QUICK
@given(
    capacity=st.sampled_from([CPU, GPUS]),
    instances=st.integers(1, 20_000),
    seeds=st.integers(1, 5),
    run_bytes=st.integers(1000, 25 * MB),
)
def test_batches_cover_the_runs_within_the_budget(capacity, instances, seeds, run_bytes):
    batches = batches_for(capacity, run_bytes, instances=instances, seeds=seeds)
    largest = max(max(len(batch.runs), batch.width) for batch in batches)
    assert largest * run_bytes * capacity.sharing <= 100 * MB
    assert len({batch.program for batch in batches}) == 1
    padded = sum(-len(batch.runs) % batch.width for batch in batches)
    assert capacity is GPUS or padded <= instances * seeds / 8


def test_accelerators_get_batches_as_large_as_fit():
    assert batches_for(GPUS, MB, instances=1000)[0].width == 100
    assert [batch.width for batch in batches_for(GPUS, MB, instances=8)] == [4, 4]


def test_sweeps_of_any_size_need_few_programs_on_a_cpu():
    sizes = range(1, 3000, 37)
    assert len({batches_for(CPU, 1000, instances=size)[0].width for size in sizes}) == 3


def test_batch_size_past_the_budget_is_refused():
    with pytest.raises(InputError, match="need 200 MB, and the budget is 100 MB"):
        batches_for(CPU, MB, instances=1000, batch_size=200)


@pytest.mark.parametrize("size", [450, 2000])
@pytest.mark.parametrize("flags", [["--dry-run"], []], ids=["dry run", "sweep"])
def test_a_solvers_working_memory_counts(command, tmp_path, size, flags):
    game, memory = f"--game=matrix:rows={size},columns={size}", f"--memory={size // 4}MB"
    flags = *flags, "--learner=nash_vi", "--episodes=3", "--instances=1"
    printed = command("sweep", game, memory, *flags, "--out", tmp_path / "out", status=2)
    assert re.search(r"One run of nash_vi on .* needs [\d.]+ [MG]B, and the memory budget", printed)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("size", "at_once"), [(30 * MB, 3), (60 * MB, 1)])
def test_calls_wait_for_room_in_the_budget(command, tmp_path, monkeypatch, size, at_once):
    train, running, most = Trainer._train, set(), []

    def watched(*arguments):
        running.add(threading.get_ident())
        time.sleep(0.3)
        most.append(len(running))
        running.remove(threading.get_ident())
        return train(*arguments)

    monkeypatch.setattr(Trainer, "_train", watched)
    monkeypatch.setattr("sejax.sweep.compute._bytes_of", lambda _: size)
    flags = "--game=deep_sea:size=2", "--learner=iql", "--instances=8", "--episodes=9"
    command("sweep", *flags, "--workers=4", "--batch-size=1", "--memory=100MB", "--out", tmp_path)
    assert max(most) == at_once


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
    assert choose_platform(wanted, stored, notes.append) == expected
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
    assert accelerator_memory() == 4 * 10**9


def test_a_batch_that_outgrows_its_estimate_is_split_into_calls_that_fit():
    spec, (pair,) = make_pairs(games="tree:depth=3", learners="iql", episodes=50, instances=12)
    batch = Batch(pair, spec.protocol, np.c_[np.arange(12), np.zeros(12, int)], 12)

    def finished(budget):
        with Threads(1) as compiler:
            trainer = Trainer(jax.devices("cpu")[0], "gpu", budget, compiler)
            return trainer.call_bytes(batch), trainer.prepare(batch)().content

    size, whole = finished(10**9)
    smaller, split = finished(size // 2)
    assert smaller <= size // 2
    with np.load(io.BytesIO(whole)) as first, np.load(io.BytesIO(split)) as second:
        assert len(np.unique(first["nash_conv"], axis=0)) > 6
        np.testing.assert_equal(dict(first), dict(second))


def test_several_devices(reference, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import jax\nfrom sejax.training import parallel\n"
        "parallel.devices = lambda _: jax.local_devices()"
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
