"""The tableau on which all three exact solvers pivot.

It describes a vertex of the polytope `{x >= 0 : matrix @ x <= 1}`. For an [M, N] matrix, variables
0 to N - 1 are `x`, and the next M are the constraints' slacks.

Ties put more than N faces through one vertex, where pivoting can stall or cycle. So the ratio test
runs on a second right-hand side, nudged by irregular amounts. That polytope has no such vertex:
every pivot makes progress, and no basis comes twice.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sejax._compile import xla
from sejax.nash._arithmetic import argmin, indices, largest, take
from sejax.nash._attempts import Attempt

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
    return Tableau(cells, columns + indices(rows), indices(columns))


def pivot(tableau: Tableau, entering: Array, attempt: Attempt) -> tuple[Tableau, Array]:
    """Raise the variable in column `entering` until another falls to zero, and return that one."""
    cells, basic, nonbasic = tableau
    rates, room = take(cells, entering, axis=1)[: basic.size], cells[: basic.size, _NUDGED]
    leaving = argmin(jnp.where(rates > _NOISE, (room + attempt.leniency) / rates, jnp.inf))
    entered, left = take(nonbasic, entering), take(basic, leaving)
    return Tableau(
        exchange(cells, leaving, entering),
        jnp.where(indices(basic.size) == leaving, entered, basic),
        jnp.where(indices(nonbasic.size) == entering, left, nonbasic),
    ), left


def exchange(cells: Array, leaving: Array, entering: Array) -> Array:
    """Solve row `leaving` for the variable in column `entering`, and eliminate it from the rest."""
    height, width = cells.shape
    in_row, in_column = _one_hot(leaving, height), _one_hot(entering, width)
    column = take(cells, entering, axis=1)
    row = (take(cells, leaving) * (1 - in_column) + in_column) * (1 / take(column, leaving))
    column = column * (1 - in_row) - in_row
    # With both vectors set aside, the cells are updated in place.
    cells, row, column = xla.fence((cells, row, column))
    return jnp.where(in_row[:, None] + in_column[None] == 0, cells, 0) - column[:, None] * row[None]


def _one_hot(index: Array, size: int) -> Array:
    """Read from a constant, as comparisons would become branches that the CPU cannot predict."""
    if not xla.on_cpu():
        return (indices(size) == index).astype(jnp.float64)
    return xla.get_range(np.eye(1, 2 * size - 1, size - 1)[0], size - 1 - index, size)


def reduced_costs(tableau: Tableau) -> Array:
    """[N] the objective's rate of change along each column."""
    return tableau.cells[-1, :_ANSWER]


def vertex(tableau: Tableau) -> Array:
    """[N] the current `x`."""
    cells, basic, nonbasic = tableau
    return _look_up(indices(nonbasic.size), basic, cells[: basic.size, _ANSWER])


def prices(tableau: Tableau) -> Array:
    """[M] the constraints' dual variables."""
    _, basic, nonbasic = tableau
    return _look_up(nonbasic.size + indices(basic.size), nonbasic, reduced_costs(tableau))


def _look_up(wanted: Array, variables: Array, values: Array) -> Array:
    """The value of each wanted variable, or zero if it is absent, negative or mere noise."""
    found = (wanted[:, None] == variables[None]) & (values > _NOISE)[None]
    return largest(jnp.where(found, values[None], 0), axis=1)
