"""A stored program is the one that was compiled, and workers that need it compile it once."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sejax._compat import float64_allowed
from sejax.sweep import programs


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "_folder", tmp_path)
    monkeypatch.setattr(programs, "_own_code", threading.Event())


def test_a_stored_program_keeps_its_float64_constants():
    traces = []

    def excess(x):
        traces.append(x)
        with float64_allowed():
            constant = jnp.asarray(1 + 2.0**-40 * np.arange(200), jnp.float64)
            return (constant - x.astype(jnp.float64)).astype(jnp.float32)

    for _ in range(2):
        program = programs.compiled(excess, (np.float32(0),), jax.devices()[0], "")
        np.testing.assert_array_equal(program(np.float32(1)), 2.0**-40 * np.arange(200))
    assert len(traces) == 1


@pytest.fixture
def stalled(tmp_path):
    """A worker that is held up while it compiles, and a way to ask for the same program."""
    started, released, traces = threading.Event(), threading.Event(), []

    def ask():
        def double(x):
            traces.append(x)
            if len(traces) == 1:
                started.set()
                released.wait(60)
            return 2 * x

        return programs.compiled(double, (np.float32(0),), jax.devices()[0], "")(np.float32(4))

    first = threading.Thread(target=ask)
    first.start()
    started.wait(60)
    yield ask, released, traces
    released.set()
    first.join()
    assert [entry.name.endswith("-cache") for entry in tmp_path.iterdir()] == [True]


def test_a_second_worker_takes_the_first_ones_program(stalled):
    ask, released, traces = stalled
    threading.Timer(0.3, released.set).start()
    assert ask() == 8
    assert len(traces) == 1


def test_a_stopped_worker_holds_no_other_up_for_long(stalled, monkeypatch):
    ask, _, traces = stalled
    monkeypatch.setattr(programs, "_PATIENCE", 0.05)
    assert ask() == 8
    assert len(traces) == 2
