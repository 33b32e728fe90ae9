"""Zero-sum matrix games, solved exactly."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sejax.nash._payoffs import Input, as_masks, as_payoffs, as_step_limit, rescale, tolerance_for
from sejax.nash._tableau import argmin, indices, simplex, total


class ZeroSumSolution(NamedTuple):
    row: jax.Array
    column: jax.Array
    value: jax.Array
    gap: jax.Array
    converged: jax.Array


def zero_sum(payoffs: Input, row_mask: Input | None = None, column_mask: Input | None = None, *, max_steps: int | None = None) -> ZeroSumSolution:
    (matrix,) = as_payoffs(payoffs=payoffs)
    masks = as_masks(matrix.shape, row_mask, column_mask)
    return _solve(matrix, *masks, as_step_limit(max_steps, 50 * sum(matrix.shape)))


@partial(jax.jit, static_argnums=3)
@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _solve(payoffs, row_mask, column_mask, max_steps):
    dtype = payoffs.dtype
    with jax.enable_x64(True):
        a = payoffs.astype(jnp.float64)
        g = rescale(a, row_mask, column_mask)
        floors = jnp.where(row_mask, jnp.min(jnp.where(column_mask[None], a, jnp.inf), 1), -jnp.inf)
        ceilings = jnp.where(column_mask, jnp.max(jnp.where(row_mask[:, None], a, -jnp.inf), 0), jnp.inf)
        saddle = floors.max() == ceilings.min()
        p, q = simplex(g.unit, row_mask, column_mask, max_steps)
        p = jnp.where(saddle, indices(p.size) == argmin(-floors), p)
        q = jnp.where(saddle, indices(q.size) == argmin(ceilings), q)
        u = total(g.unit * q[None], 1)
        gap = jnp.max(u) - jnp.min(jnp.where(column_mask, total(g.unit * p[:, None], 0), 1))
        value = jnp.clip(g.low + g.span * total(p * u), floors.max(), ceilings.min())
        return ZeroSumSolution(p.astype(dtype), q.astype(dtype), value.astype(dtype), (gap * g.span).astype(dtype), g.valid & (gap <= tolerance_for(dtype)))


@_solve.__wrapped__.defjvp
def _jvp(max_steps, primals, tangents):
    s = _solve(*primals, max_steps)
    w = s.row[:, None] * s.column[None]
    z = jax.tree.map(lambda x: jax.custom_derivatives.zero_from_primal(x), s)
    return s, z._replace(value=jnp.sum(w * jnp.where(w > 0, tangents[0], 0)))
