"""Batches cover the runs and respect the budget."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sejax.errors import InputError
from sejax.sweep.plan import Capacity, Pair, make_plan
from sejax.sweep.spec import make_spec
from tests.sweep.support import QUICK

MB = 10**6
CPU, GPUS = Capacity("cpu", 4, 4, 0), Capacity("gpu", 2, 1, 0)


def plan_for(capacity, run_bytes, budget, **settings):
    spec = make_spec(games="tree", learners="iql", episodes=100, **settings)
    pair = Pair({"id": "a", "game": "tree", "learner": "iql"}, b"", b"", b"", 0, run_bytes)
    missing = np.argwhere(np.ones((spec.instances, spec.seeds)))
    plan = make_plan(spec, spec.protocol, [pair], {"a": missing}, capacity, budget)
    np.testing.assert_array_equal(np.concatenate([b.runs for b in plan.batches]), missing)
    return plan


@QUICK
@given(
    capacity=st.sampled_from([CPU, GPUS]),
    instances=st.integers(1, 20_000),
    seeds=st.integers(1, 5),
    run_bytes=st.integers(1000, 100 * MB),
)
def test_batches_cover_the_runs_within_the_budget(capacity, instances, seeds, run_bytes):
    plan = plan_for(capacity, run_bytes, 100 * MB, instances=instances, seeds=seeds)
    at_once = plan.lanes if capacity is CPU else 1  # each GPU has its own memory
    largest = max(max(len(batch.runs), batch.width) for batch in plan.batches)
    assert largest * run_bytes * at_once <= 100 * MB
    assert len({batch.width for batch in plan.batches}) == 1  # so there is one compilation


def test_accelerators_get_batches_as_large_as_fit():
    assert plan_for(GPUS, MB, 100 * MB, instances=1000).batches[0].width == 100
    assert [batch.width for batch in plan_for(GPUS, MB, 100 * MB, instances=8).batches] == [4, 4]


def test_cpu_compilation_does_not_depend_on_the_number_of_runs():
    plans = (plan_for(CPU, MB, 100 * MB, instances=instances) for instances in (3, 100, 5000))
    assert len({plan.batches[0].width for plan in plans}) == 1


def test_large_game_runs_on_fewer_cores():
    plan = plan_for(CPU, 40 * MB, 100 * MB, instances=8)
    assert (plan.lanes, len(plan.batches[0].runs), plan.peak_bytes) == (2, 1, 80 * MB)


def test_batch_size_past_the_budget_is_refused():
    with pytest.raises(InputError, match="need 200 MB, and the budget is 100 MB"):
        plan_for(CPU, MB, 100 * MB, instances=1000, batch_size=50)
