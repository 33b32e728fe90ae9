"""Watching an update keeps its meaning, and notices every change to a watched table."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies
from jax import lax

from sejax._compile.kernel import kernel
from sejax.training import changes

SIZE = 70


def swap(table, i, j):
    return table.at[i].set(table[j]).at[j].set(table[i])


def old_entry_after_a_write(table, i, j):
    new = table.at[i].add(1)
    return new.at[0].set(table[new[j].astype(int)])


def in_a_branch(table, i, j):
    before = table[i]
    table = lax.cond(i > j, lambda t: t.at[i].mul(2), lambda t: t, table)
    return table.at[j].add(before)


def in_loops(table, i, j):
    table, read = lax.scan(lambda t, k: (t.at[k].add(t[i]), t[j]), table, jnp.stack([i, j, i]))
    return lax.while_loop(lambda t: t[0] < 3, lambda t: t.at[0].add(1), table).at[1].set(read.sum())


def as_a_matrix(table, i, j):
    matrix = table.reshape(7, 10)
    matrix = matrix.at[i, j].set(-1).at[j].add(matrix[i]).at[:, i].max(5)
    return jax.vmap(lambda row, k: row.at[k].set(0))(matrix, jnp.arange(7) + j).ravel()


PROGRAMS = [
    lambda t, i, j: t.at[i].set(7).at[j].min(3).at[i].subtract(1),
    lambda t, i, j: t.at[i].add(1, mode="clip").at[j].set(2, mode="drop"),
    lambda t, i, j: t.at[jnp.stack([i, j, i])].add(jnp.array([1.0, 2, 4])),
    lambda t, i, j: t.at[i].set(t.at[j].get(mode="fill", fill_value=9)),
    lambda t, i, j: t.at[i.astype(jnp.int8)].set(1).at[j.astype(jnp.uint32)].set(2),
    lambda t, i, j: t.at[i].set(t[:8] @ t[8:16]).at[j].set(t.sum() + t.argmax()),
    swap,
    old_entry_after_a_write,
    in_a_branch,
    in_loops,
    as_a_matrix,
    lambda t, i, j: t.at[i].apply(jnp.negative),
    lambda t, i, j: jnp.sort(t).at[i].set(j),
    lambda t, i, j: jax.jit(swap)(t, i, j),
]
indices = strategies.integers(-8, 8) | strategies.integers(-SIZE - 3, SIZE + 3)


@functools.cache
def compiled(program):
    def watched(table, i, j):
        return changes.watching(lambda t: program(t, i, j), table, [True])

    return jax.jit(program), jax.jit(kernel(watched))


@pytest.mark.parametrize("program", PROGRAMS)
@settings(max_examples=60)
@given(i=indices, j=indices, seed=strategies.integers(0, 100))
def test_a_program_keeps_its_meaning(program, i, j, seed):
    table = np.random.default_rng(seed).integers(0, 9, SIZE).astype(np.float32)
    expected, (found, changed) = (version(table, i, j) for version in compiled(program))
    np.testing.assert_array_equal(found, expected)
    assert changed or np.array_equal(expected, table)


def test_a_write_that_changes_nothing_watched_is_passed_over():
    @jax.jit
    def flag(state, needed, entry):
        def update(state):
            read = lax.cond(needed, lambda t: t.at[3].set(entry), lambda t: t, state[0])
            return read, state[1].at[3].add(1)

        return changes.watching(update, state, changes.leaves_read(lambda s: s[0][2:5], state))[1]

    state = np.zeros(SIZE), np.zeros(SIZE)
    flags = [bool(flag(state, needed, entry)) for needed in (False, True) for entry in (0.0, 1.0)]
    assert flags == [False, False, False, True]
