"""The tableau on which all three exact solvers pivot."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def total(terms, axis=None):
    return jnp.sum(jnp.round(terms * 2.0**51), axis) * 2.0**-51


def argmin(x, axis=0):
    def smaller(a, b):
        first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1])

    start = jnp.array(jnp.inf, x.dtype), jnp.int32(x.size - 1)
    return lax.reduce((x, indices(x.size)), start, smaller, (0,))[1]


def take(x, i, axis=0):
    return lax.dynamic_index_in_dim(x, i, axis, keepdims=False, allow_negative_indices=False)


def indices(n):
    return jnp.arange(n, dtype=jnp.int32)


class Tableau(NamedTuple):
    cells: jax.Array
    basic: jax.Array
    nonbasic: jax.Array


def start(matrix, cost):
    m, n = matrix.shape
    rhs = 1 + 1e-11 * np.random.default_rng(0).random((m, 1))
    cells = jnp.block([[matrix, rhs], [cost[None], jnp.zeros((1, 1))]])
    return Tableau(cells, n + indices(m), indices(n))


def pivot(t, c):
    m, n = t.basic.size, t.nonbasic.size
    column = take(t.cells, c, 1)
    r = argmin(jnp.where(column[:m] > 1e-11, jnp.maximum(t.cells[:m, n], 0) / column[:m], jnp.inf))
    at_r, at_c = indices(m + 1) == r, indices(n + 1) == c
    row = jnp.where(at_c, 1, take(t.cells, r)) * (1 / take(column, r))
    cells = jnp.where(at_r[:, None], row[None], jnp.where(at_c[None], 0, t.cells) - column[:, None] * row[None])
    leaving = take(t.basic, r)
    return Tableau(cells, jnp.where(at_r[:m], take(t.nonbasic, c), t.basic), jnp.where(at_c[:n], leaving, t.nonbasic)), leaving


def read(values, labels, wanted):
    w = jnp.max(jnp.where(labels[:, None] == wanted[None], values[:, None], 0), 0, initial=0)
    return w * (1 / total(w))


def simplex(unit, row_mask, column_mask, max_steps):
    m, n = unit.shape
    t = start(jnp.where(row_mask[:, None] & column_mask[None], unit + 1, 0), jnp.where(column_mask, -1.0, 0.0))
    def cond(s):
        return (jnp.min(s[0].cells[m, :n]) < -1e-12) & (s[1] < max_steps)
    def body(s):
        return pivot(s[0], argmin(s[0].cells[m, :n]))[0], s[1] + 1
    t, _ = lax.while_loop(cond, body, (t, jnp.int32(0)))
    return read(t.cells[m, :n], t.nonbasic, n + indices(m)), read(t.cells[:m, n], t.basic, indices(n))
