"""Batches cover the runs, and what runs at once respects the budget."""

import dataclasses
import functools
import re
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sejax.errors import InputError
from sejax.sweep import compute
from sejax.sweep.batches import Capacity, make_batches
from sejax.sweep.spec import make_spec
from tests.sweep.support import QUICK, make_pairs

MB = 10**6
CPU, GPUS = Capacity("cpu", 4, 4, 100 * MB), Capacity("gpu", 2, 1, 100 * MB)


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
    train, running, most = compute.Trainer._train, set(), []

    def watched(*arguments):
        running.add(threading.get_ident())
        time.sleep(0.3)
        most.append(len(running))
        running.remove(threading.get_ident())
        return train(*arguments)

    monkeypatch.setattr(compute.Trainer, "_train", watched)
    monkeypatch.setattr(compute.Trainer, "call_bytes", lambda *_: size)
    flags = "--game=deep_sea:size=2", "--learner=iql", "--instances=8", "--episodes=9"
    command("sweep", *flags, "--workers=4", "--batch-size=1", "--memory=100MB", "--out", tmp_path)
    assert max(most) == at_once
