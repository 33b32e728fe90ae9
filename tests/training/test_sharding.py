"""On two devices, by `shard_map` or by sharded keys, every kernel gives what it gives on one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    ["train zero_sum planning", "lockstep discounted grid", "other_solvers gradient families"],
)
def test_sharded_results_equal_unsharded_ones(names):
    done = subprocess.run(
        [sys.executable, "-m", "tests.training.sharded_checks", *names.split()],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == names.split(), done.stderr
