"""The tableau on which all three exact solvers pivot.

It describes a vertex of the polytope `{x >= 0 : matrix @ x <= 1}`. For an [M, N] matrix, variables
0 to N - 1 are `x`, and the next M are the constraints' slacks.

Ties put more than N faces through one vertex, where pivoting can stall or cycle. So the ratio test
runs on a second right-hand side, nudged by irregular amounts. That polytope has no such vertex:
every pivot makes progress, and no basis comes twice.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sejax import indexing
from sejax.nash._attempts import Attempt
from sejax.nash._payoffs import argmin

_ANSWER, _NUDGED = -2, -1  # the columns of the two right-hand sides

_NOISE = 1e-14  # entries no larger than this are rounding errors around zero


class Tableau(NamedTuple):
    cells: Array  # [M, N + 2], with one more row if there is an objective
    basic: Array  # [M] the variable that each row solves for
    nonbasic: Array  # [N] the variable in each column; all of these are zero


def at_origin(matrix: Array, attempt: Attempt, costs: Array | None = None) -> Tableau:
    """The tableau at `x = 0`, with the objective `costs @ x` in a last row if one is given."""
    rows, columns = matrix.shape
    nudged = 1 + attempt.nudge * attempt.irregular(rows)
    # The true right-hand side gives answers free of the nudge. But at a nearly singular basis only
    # the nudged one is feasible, so some retries settle for that.
    cells = jnp.column_stack([matrix, jnp.where(attempt.settles == 0, 1, nudged), nudged])
    if costs is not None:
        cells = jnp.vstack([cells, jnp.pad(costs, (0, 2))])
    return Tableau(cells, columns + lax.iota(jnp.int32, rows), lax.iota(jnp.int32, columns))


def pivot(tableau: Tableau, entering: Array, attempt: Attempt) -> tuple[Tableau, Array]:
    """Raise the variable in column `entering` until another falls to zero, and return that one."""
    cells, basic, nonbasic = tableau
    rates, room = _column(cells, entering)[: basic.size], cells[: basic.size, _NUDGED]
    ratios = jnp.where(rates > _NOISE, (room + attempt.leniency) / rates, jnp.inf)
    leaving = argmin(ratios)
    entered, left = indexing.get(nonbasic, entering), indexing.get(basic, leaving)
    return Tableau(
        exchange(cells, leaving, entering),
        jnp.where(lax.iota(jnp.int32, basic.size) == leaving, entered, basic),
        jnp.where(lax.iota(jnp.int32, nonbasic.size) == entering, left, nonbasic),
    ), left


def exchange(cells: Array, leaving: Array, entering: Array) -> Array:
    """Solve row `leaving` for the variable in column `entering`, and eliminate it from the rest."""
    height, width = cells.shape
    in_row, in_column = (
        lax.iota(jnp.int32, height) == leaving,
        lax.iota(jnp.int32, width) == entering,
    )
    column = _column(cells, entering)
    row = jnp.where(in_column, 1, indexing.get(cells, leaving)) * (
        1 / indexing.get(column, leaving)
    )
    kept = jnp.where(in_row[:, None] | in_column[None], 0, cells)
    return kept - jnp.where(in_row, -1, column)[:, None] * row[None]


def _column(cells: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(cells, index, 1, False, allow_negative_indices=False)


def reduced_costs(tableau: Tableau) -> Array:
    """[N] the objective's rate of change along each column."""
    return tableau.cells[-1, :_ANSWER]


def vertex(tableau: Tableau) -> Array:
    """[N] the current `x`."""
    cells, basic, nonbasic = tableau
    return _by_variable(nonbasic.size, basic, cells[: basic.size, _ANSWER])


def prices(tableau: Tableau) -> Array:
    """[M] the constraints' dual variables."""
    _, basic, nonbasic = tableau
    return _by_variable(basic.size, nonbasic - nonbasic.size, reduced_costs(tableau))


def _by_variable(count: int, variables: Array, values: Array) -> Array:
    """The values of the variables from 0 to `count`: zero if absent, negative or mere noise."""
    values = jnp.where(values > _NOISE, values, 0)
    return jnp.zeros(count).at[variables].set(values, mode="drop", wrap_negative_indices=False)
