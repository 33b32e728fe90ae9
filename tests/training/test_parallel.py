"""`parallel_map` returns what `jax.vmap` does."""

import os
import signal
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sejax

KEYS = jax.random.split(jax.random.key(0), 21)


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for ours, theirs in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        assert isinstance(ours, jax.Array)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if jax.dtypes.issubdtype(ours.dtype, jax.dtypes.prng_key):
            ours, theirs = map(jax.random.key_data, (ours, theirs))
        np.testing.assert_array_equal(ours, theirs)


@settings(max_examples=25)
@given(st.integers(0, 21), st.none() | st.integers(1, 5), st.none() | st.integers(1, 30))
def test_any_split_of_any_pytree(count, workers, batch_size):
    def function(item):
        return {"key": jax.random.fold_in(item["key"], 1), "twice": (2 * item["x"], None, 7)}

    inputs = {"key": KEYS[:count], "x": np.arange(3 * count).reshape(count, 3)}
    found = sejax.parallel_map(function, inputs, workers=workers, batch_size=batch_size)
    assert_same(found, jax.vmap(function)(inputs))


def test_runs_and_their_float64_states_go_in_and_out():
    game = sejax.games.stochastic(KEYS[0], states=3, depth=2, moves="turn_based")
    learners = sejax.StrategicULCB(bonus=jnp.linspace(0, 1, len(KEYS)))

    def run(item):
        return sejax.train(item[0], game, item[1], episodes=50)

    runs = sejax.parallel_map(run, (learners, KEYS))
    assert runs.state.estimates.q.lower.dtype == np.float64
    assert_same(runs, jax.jit(jax.vmap(run))((learners, KEYS)))
    assert_same(sejax.parallel_map(lambda state: state, runs.state), runs.state)


def test_the_callers_context_holds():
    with jax.enable_x64(True):
        found = sejax.parallel_map(lambda x: x + 2.0**-40, np.ones(5))
    assert np.asarray(found).tolist() == [1 + 2.0**-40] * 5


def test_it_compiles_once_and_runs_batches_at_the_same_time(caplog):
    meeting = threading.Barrier(2, timeout=60)

    def meet(x):
        meeting.wait()
        return x

    def function(x):
        return jax.pure_callback(meet, x, x, vmap_method="expand_dims")

    with jax.log_compiles():
        for _ in range(2):
            found = sejax.parallel_map(function, np.arange(8), workers=2, batch_size=4)
    assert found.tolist() == list(range(8))
    assert caplog.text.count("Finished XLA compilation") == 1


def test_each_call_trains_the_learner_that_the_function_sees_now():
    game, curves = sejax.games.tree(KEYS[0], depth=3, actions=3), []

    def run(key):
        return sejax.train(learner, game, key, episodes=20, eval_every=2).nash_conv

    for learner in sejax.StrategicULCB(), sejax.OptimisticULCB():  # noqa: B007
        curves.append(sejax.parallel_map(run, KEYS))
    assert_same(curves[1], jax.vmap(run)(KEYS))
    assert not np.array_equal(*curves)


def test_whatever_the_function_reads_may_change():
    table = np.zeros(1000, np.float32)
    now = {"number": 0.0, "step": jnp.sin, "key": KEYS[0], "host": np.sin, "name": "a"}

    def function(x):
        step = now["step"]
        parts = (
            jnp.dot(table, jnp.full(1000, x)),
            jax.lax.fori_loop(0, 2, lambda _, x: step(x), x),
            x / now["number"],
            jax.random.bits(jax.random.fold_in(now["key"], x.astype(int))),
            jax.pure_callback(now["host"], x, x, vmap_method="expand_dims"),
        )
        return {now["name"]: parts}

    def check():
        inputs = jnp.arange(1.0, 5.0)
        assert_same(sejax.parallel_map(function, inputs, batch_size=4), jax.vmap(function)(inputs))

    check()
    table[500] = 1
    check()
    for name, value in zip(now, (-0.0, jnp.cos, KEYS[1], np.cos, "b"), strict=True):
        now[name] = value
        check()


def test_the_same_program_compiles_once_whichever_function_gives_it(caplog):
    game, learner = sejax.games.deep_sea(size=2), sejax.StrategicULCB()

    def compilations():
        def run(key):
            payoffs = jax.nn.relu(jax.random.normal(key, (2, 2)))
            return sejax.nash.zero_sum(payoffs), sejax.train(learner, game, key, episodes=5)

        caplog.clear()
        with jax.log_compiles():
            sejax.parallel_map(run, KEYS)
        return caplog.text.count("Finished XLA compilation")

    assert compilations() > 0
    assert compilations() == 0


def test_inside_a_transformation_it_is_vmap():
    def total(scale):
        return sejax.parallel_map(lambda x: scale * x, np.arange(4.0)).sum()

    assert jax.jit(total)(2.0) == 12
    assert jax.grad(total)(2.0) == 6


def test_progress(capsys):
    sejax.parallel_map(jnp.sqrt, np.arange(21.0), batch_size=4, progress=True)
    assert "21/21" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ((np.zeros(2), np.zeros(3)), {}, "same length, but they have: 2, 3"),
        (KEYS[0], {}, "a scalar"),
        ((), {}, "no arrays"),
        (KEYS, {"workers": 0}, "workers must be a whole number"),
        (KEYS, {"batch_size": 2.5}, "batch_size must be a whole number"),
    ],
)
def test_bad_input(inputs, options, message):
    with pytest.raises(ValueError, match=message):
        sejax.parallel_map(lambda item: item, inputs, **options)


ENDLESS = """
import jax, sejax
def endless(x):
    jax.debug.callback(lambda: print("running", flush=True))
    return jax.lax.while_loop(lambda x: x < 2, jax.numpy.sin, x)
sejax.parallel_map(endless, jax.numpy.ones(4), workers=1)
"""


def test_ctrl_c_does_not_wait_for_the_batch():
    with subprocess.Popen([sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            time.sleep(1)  # Python aborts if it exits while the callback is still running
            os.kill(process.pid, signal.SIGINT)
            assert process.wait(timeout=60) == -signal.SIGINT
        finally:
            process.kill()
