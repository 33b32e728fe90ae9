"""Random programs with loops and branches, which may use any earlier version of a table."""

import random

import jax.numpy as jnp
import numpy as np
from jax import lax

# In variables, on the stack and in working memory. All are integers, so results are exact.
SIZES = 6, 24, 150


def inputs(seed, count=8):
    rng = np.random.default_rng(seed)
    size = SIZES[seed % len(SIZES)]
    return (
        rng.integers(-size - 5, size + 5, (count, 3, size), np.int32),
        rng.integers(-size - 5, size + 5, (count, 2), np.int32),
    )


def program(seed):
    """A function of `[3, size]` tables and two numbers."""

    def function(tables, numbers):
        # Separate arguments, as a learner's tables are.
        tables = [lax.optimization_barrier(table + 0) for table in tables]
        return _block(random.Random(seed), tables, [*numbers], depth=0, outputs=3)

    return function


def _block(rng, tables, numbers, depth, outputs):
    """Compute for a while, and give `outputs` tables and a number. Most updates use the newest."""
    tables, numbers = [*tables], [*numbers]

    def table():
        return tables[-1 - min(int(rng.expovariate(0.6)), len(tables) - 1)]

    def number():
        return rng.choice(numbers[-4:])

    def window(table):
        return lax.dynamic_slice(table, (number(),), (len(table) * 3 // 4,))

    def inner(outputs):
        seed, outer = rng.random(), (tables[-3:], numbers[-3:])
        return lambda own, count: _block(
            random.Random(seed), outer[0] + [*own], [*outer[1], count], depth + 1, outputs
        )

    size = len(tables[0])
    updates = [
        lambda t: t.at[number()].set(number()),
        lambda t: t.at[number()].add(table()[number()]),
        lambda t: t.at[table()[:3]].add(table()[1:4]),
        lambda t: lax.dynamic_update_slice(t, window(t) + 1, (number(),)),
        lambda t: lax.dynamic_update_slice(t, table()[: size // 3][::-1], (number(),)),
        lambda t: t.reshape(3, -1).at[number()].set(table()[: size // 3]).ravel(),
        lambda t: t + number(),
        lambda t: jnp.where(table() > number(), t, table()),
        lambda t: t[::-1] - table(),
        lambda t: t.reshape(2, -1).T.ravel(),
        lambda t: t[table()],
        lambda t: jnp.roll(t, 1),
    ]
    for _ in range(rng.randint(1, 10 - 3 * depth)):
        kind, count = rng.random(), rng.randint(1, 2)
        if kind < 0.2:
            numbers.append(rng.choice([table()[number()], table().sum(dtype=jnp.int32) % 9]))
        elif kind < 0.7 or depth == 2:
            tables.append(rng.choice(updates + updates[:6])(table()))
        else:
            carried = [table() for _ in range(count)]
            if kind < 0.85:
                branches = [inner(count), lambda own, n: (own, n), inner(count)]
                new, last = lax.switch(number() % 3, branches, carried, number())
            else:
                body = inner(count)
                new, last = lax.fori_loop(
                    0, number() % 4, lambda _, own, body=body: body(*own), (carried, number())
                )
            tables += new
            numbers.append(last)
    return [table() for _ in range(outputs)], number()
