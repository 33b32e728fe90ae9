"""Compiling is most of the tests' time, so only those marked `optimised` compile in full."""

import gc
import os
import signal

import jax
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # for the commands that tests start
# A background job ignores Ctrl-C, and so would the commands that it starts.
signal.signal(signal.SIGINT, signal.default_int_handler)
gc.set_threshold(100_000)  # tracing makes many objects, and little garbage


@pytest.fixture(autouse=True)
def compilation_effort(request):
    hasty = request.node.get_closest_marker("optimised") is None
    jax.config.update("jax_disable_most_optimizations", hasty)
