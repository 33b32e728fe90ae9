"""Choosing a device, and the compiler's effort. The GPU here is a mock, which runs nothing."""

import io
import re

import numpy as np
import pytest
from sejax.sweep.pools import fleet, local
from sejax.sweep.resolve import resolve

from sejax.sweep import compute, devices, programs
from sejax.sweep.plan import Batch, Devices
from sejax.sweep.spec import make_spec
from tests.sweep.own import Methodical


@pytest.fixture
def platforms(monkeypatch):
    """Two GPUs that do not tell their memory. It lists each worker's JAX_PLATFORMS."""
    started, ask, start = [], local.LocalPool.ask, local.subprocess.Popen

    def answer(pool, name, *arguments, **options):
        if name == "compute:describe_devices" and pool._workers[0].core is None:
            return Devices("gpu", 2, None)
        return ask(pool, name, *arguments, **options)

    def note(*arguments, env, **options):
        started.append(env["JAX_PLATFORMS"])
        return start(*arguments, env=env | {"JAX_PLATFORMS": "cpu"}, **options)

    monkeypatch.setattr(local, "requested_platforms", list)
    monkeypatch.setattr(fleet, "may_have_accelerator", lambda: True)
    monkeypatch.setattr(local.LocalPool, "ask", answer)
    monkeypatch.setattr(local.subprocess, "Popen", note)
    return started


DRY_RUN = "sweep", "--dry-run", "--learner=strategic_ulcb", "--instances=50000", "--workers=1"


def test_each_game_gets_a_device_and_the_sweep_says_which(platforms, command):
    printed = command(*DRY_RUN, "--game=tree:depth=8,actions=4", "--game=stochastic")
    assert re.search(r"actions=4: using the CPU\. A rough estimate is .* on the GPU", printed)
    assert "stochastic: using the GPU" in printed
    assert "on 1 CPU worker, and then" in printed
    assert sorted(platforms) == ["", "cpu"]  # one process sees the GPUs


def test_a_gpus_batches_fill_its_budget(platforms, command):
    printed = command(*DRY_RUN, "--game=decoy", "--device=GPU")
    assert "2 GPU workers" in printed
    assert re.search(r"Memory: (1\.9\d*|2) GB of a budget of 2 GB", printed)


def test_the_cpu_can_be_chosen(platforms, command):
    assert "GPU" not in command(*DRY_RUN, "--game=stochastic", "--device=cpu")
    assert platforms == ["cpu"]


def test_a_missing_gpu_is_refused(command, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    assert "JAX finds no GPU" in command(*DRY_RUN, "--device=gpu", status=2)


def test_a_game_keeps_the_device_of_its_stored_runs():
    assert devices.choose("tree", {"cpu": 1, "gpu": 9}, before="gpu")[0] == "gpu"


@pytest.mark.parametrize(
    ("learner", "instances", "brief"),
    [("iql", 2, True), ("iql", 999, False), (Methodical, 2, False)],
)
def test_only_brief_runs_of_our_learners_are_compiled_hastily(learner, instances, brief):
    spec = make_spec(games="tree:depth=2", learners=[learner], episodes=1000, instances=instances)
    assert devices.is_brief(spec, resolve(spec, 10**9).pairs) == brief


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["strategic_ulcb", "optimistic_nash_q", "v_learning"])
def test_the_compilers_effort_changes_no_bit(learner, monkeypatch):
    monkeypatch.setattr(programs, "_folder", None)
    spec = make_spec(games="stochastic:depth=3", learners=learner, episodes=2000)
    (pair,) = resolve(spec, 10**9).pairs
    job = Batch(pair, spec.protocol, np.argwhere(np.ones((4, 1))), 1).job()
    careful, hasty = (
        np.load(io.BytesIO(compute.run_batch(job._replace(hasty=x)).content)) for x in (False, True)
    )
    for name in ("samples", "nash_conv", "lower", "upper", "gap"):
        np.testing.assert_array_equal(hasty[name], careful[name])
