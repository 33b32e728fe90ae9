"""Workers that need the same program at the same time compile it once."""

import threading

import jax
import numpy as np
import pytest

from sejax.sweep import programs


@pytest.fixture
def stalled(tmp_path, monkeypatch):
    """A worker that is held up while it compiles, and a way to ask for the same program."""
    monkeypatch.setattr(programs, "_folder", tmp_path)
    monkeypatch.setattr(programs, "_own_code", threading.Event())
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
    assert [path.name.endswith("-cache") for path in tmp_path.iterdir()] == [True]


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
