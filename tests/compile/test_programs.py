"""Updating tables in place never changes what a program means, and a run copies none."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sejax
from sejax._compile import library
from sejax._compile.kernel import kernel
from sejax.learners import LEARNERS
from tests.compile import random_programs
from tests.compile.support import assert_like_xla, calls, translations

KEY = jax.random.key(0)
TABULAR = [name for name in LEARNERS if name != "nash_dqn"]


@pytest.mark.parametrize(
    "seed", [*range(30), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(30, 150))]
)
def test_a_random_program(seed):
    assert_like_xla(random_programs.program(seed), *random_programs.inputs(seed))


def swap(table, i):
    return table.at[i].set(table[0]).at[0].set(table[i])


def old_entry_after_a_new_one(table, i):
    new = table.at[i].add(1)
    return new.at[0].set(new[1] + table[i])


def in_a_branch(table, i):
    new = lax.cond(i % 2 == 0, lambda: table.reshape(2, -1).at[1, i].add(1).ravel(), lambda: table)
    return new.at[i].add(table[:40].sum())


def old_entry_found_by_a_new_one(table, i):
    new = table.at[i].add(1)
    return new.at[0].set(table[new[i]])


@pytest.mark.parametrize(
    ("step", "must_copy"),
    [
        *((step, False) for step in (swap, old_entry_after_a_new_one, in_a_branch)),
        (old_entry_found_by_a_new_one, True),
    ],
)
def test_a_table_is_copied_only_if_no_order_avoids_it(step, must_copy):
    def loop(table):
        return lax.fori_loop(0, 9, lambda i, table: step(table, i), table)

    batch = np.random.default_rng(0).integers(9, size=(3, 1000))
    assert_like_xla(loop, batch)
    (translation,) = translations(kernel(loop), batch[0])
    assert any(depth and size == 1000 for depth, size in translation.copied) == must_copy


@functools.cache
def full_size(name):
    return {
        "decoy": lambda: sejax.games.decoy(KEY, decoys=50, size=20),
        "tree": lambda: sejax.games.tree(KEY, depth=6, actions=6),
        "stochastic": lambda: sejax.games.stochastic(KEY, states=50, depth=8, actions=4),
    }[name]()


@pytest.mark.parametrize(
    ("game", "learner"),
    [
        *((game, name) for game in ("decoy", "tree") for name in TABULAR[:5]),
        *(pytest.param("tree", name, marks=pytest.mark.slow) for name in TABULAR[5:]),
        *(pytest.param("stochastic", name, marks=pytest.mark.slow) for name in TABULAR),
    ],
)
def test_a_batch_at_the_papers_size_is_one_call_that_copies_no_table_in_a_loop(
    game, learner, monkeypatch
):
    monkeypatch.setattr(library, "load", lambda source, platform: "sejax_")  # it is never run
    game, keys = full_size(game), jax.random.split(KEY, 3)
    train = jax.jit(jax.vmap(lambda key: sejax.train(LEARNERS[learner](), game, key, episodes=500)))
    assert calls(train, keys) == ["sejax"]
    (translation,) = translations(train, keys)
    assert max(size for depth, size in translation.copied if depth) < game.num_states


def test_a_loop_of_updates_leaves_the_learners_tables_in_place():
    game, learner = full_size("tree"), sejax.StrategicULCB()
    state, episode = learner.init(game), sejax.sample_episode(game, sejax.uniform_policy(game), KEY)

    def learn(state):
        return lax.fori_loop(0, 5, lambda _, state: learner.update(game, state, episode), state)

    (translation,) = translations(learn, state)
    assert max(size for _, size in translation.copied) < game.num_states
    text = jax.jit(learn).lower(state).compile().as_text()
    (body,) = [part for part in text.split("\n\n") if 'custom_call_target="sejax_' in part]
    assert not re.search(r"\[\d{4,}[\d,]*\]\S* copy\(", body)


def test_an_argument_that_is_updated_may_be_given_twice_or_used_again():
    @jax.jit
    def function(table):
        table = table * 2
        reverse = kernel(
            lambda new, old: lax.fori_loop(0, 99, lambda i, t: t.at[i].set(old[98 - i]), new)
        )
        return reverse(table, table), reverse(table + 0.5, table), table

    found = function(jnp.arange(99.0))
    np.testing.assert_array_equal(found, np.stack([np.arange(99)[::s] * 2 for s in (-1, -1, 1)]))
