"""Run by test_sharding.py, in a process that has two CPU devices."""

import contextlib
import functools
import sys

import jax
import numpy as np

import sejax
from sejax import games, nash

KEYS = jax.random.split(jax.random.key(0), 4)
AUTOMATIC = jax.make_mesh((2,), ("runs",), (jax.sharding.AxisType.Auto,))
MESH = jax.make_mesh((2,), ("runs",))
RUNS = jax.P("runs")
TURNS = functools.partial(games.stochastic, states=2, depth=2, successors=2, moves="turn_based")


def train(learner, family):
    return lambda key: sejax.train(learner, family(key), key, episodes=20, eval_every=10)


def zero_sum(key):
    return jax.value_and_grad(lambda x: nash.zero_sum(x).value)(jax.random.normal(key, (3, 3)))


def other_solvers(key):
    payoffs = jax.random.normal(key, (2, 2, 3))
    approximate = nash.approximate_zero_sum(payoffs[0], max_steps=50)
    return nash.bimatrix(*payoffs), nash.coarse_correlated(*payoffs), approximate


def planning(key):
    game = TURNS(key)
    policy = sejax.uniform_policy(game)
    measures = sejax.nash_conv(game, policy), sejax.expected_return(game, policy)
    return sejax.solve(game), measures, sejax.sample_episode(game, policy, key)


def gradient(key):
    game = TURNS(key)
    policy = jax.tree.map(
        lambda x: x * jax.random.uniform(key, x.shape), sejax.uniform_policy(game)
    )
    return jax.grad(sejax.nash_conv, 1)(game, policy)


def grid(key):
    run = lambda bonus: train(sejax.StrategicNashQ(bonus=bonus), TURNS)(key).nash_conv  # noqa: E731
    return jax.vmap(run)(np.array([0.0, 0.1, 1.0]))


def families(key):
    small = {"decoy": (2, 2), "tree": (2, 2), "simultaneous_tree": (2, 2), "stochastic": (3, 2)}
    return [games.FAMILIES[name](key, *settings) for name, settings in small.items()]


CASES = {
    "train": train(sejax.StrategicULCB(bonus=0.1), TURNS),
    "zero_sum": zero_sum,
    "planning": planning,
    "lockstep": train(sejax.StrategicULCB(planner="full"), TURNS),
    "discounted": train(sejax.StrategicNashQ(), lambda key: games.soccer(rows=2, columns=2)),
    "other_solvers": other_solvers,
    "gradient": gradient,
    "grid": grid,
    "families": families,
}


def check(name):
    batch = jax.vmap(CASES[name])
    expected = jax.jit(batch)(KEYS)
    keys = jax.device_put(KEYS, jax.NamedSharding(MESH, RUNS))
    mapped = jax.shard_map(batch, mesh=MESH, in_specs=RUNS, out_specs=RUNS)
    ways = [(batch, keys, contextlib.nullcontext), (mapped, keys, contextlib.nullcontext)]
    if name in ("train", "zero_sum", "grid"):
        automatic = jax.device_put(KEYS, jax.NamedSharding(AUTOMATIC, RUNS))
        ways.append((batch, automatic, contextlib.nullcontext))
    if name == "zero_sum":
        ways.append((batch, keys, lambda: jax.set_mesh(MESH)))
    if name == "gradient":  # with sharded keys, JAX cannot transpose a gather
        ways.pop(0)
    for function, keys, context in ways:
        with context():
            compiled = jax.jit(function).lower(keys).compile()
        found = compiled(keys)
        assert "all-gather" not in compiled.as_text()
        assert name == "families" or 'custom_call_target="sejax_' in compiled.as_text()
        assert not jax.tree.leaves(found)[0].sharding.is_fully_replicated
        jax.tree.map(np.testing.assert_array_equal, *jax.device_get((found, expected)))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        check(name)
        print(name, flush=True)
