"""Nash equilibria of general-sum matrix games, by the Lemke-Howson method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sejax.nash._attempts import Attempt, Method, Weights, best_attempt
from sejax.nash._general_sum import (
    Player,
    both_players,
    no_answer,
    stacked,
    strategy_or_uniform,
    units,
)
from sejax.nash._inputs import Input, as_game, as_integer, as_step_limit
from sejax.nash._kernel import exact_solver
from sejax.nash._tableau import Tableau, at_origin, pivot, vertex
from sejax.nash._verdict import Gain, Verdict, verdict


class BimatrixSolution(NamedTuple):
    """A Nash equilibrium of a general-sum matrix game with M rows and N columns.

    Attributes:
        row: `[M]`, the row player's strategy.
        column: `[N]`, the column player's strategy.
        gap: the sum of what each player would gain by a best response.
        converged: whether the gap is within the solver's tolerance.

    Examples:
        >>> float(sejax.nash.bimatrix(np.eye(2), -np.eye(2)).gap)
        0.0
    """

    row: Array  # [M]
    column: Array  # [N]
    gap: Array  # [] the sum of what each player would gain by a best response
    converged: Array  # [] whether the gap is within tolerance


def bimatrix(
    row_payoffs: Input,
    column_payoffs: Input,
    row_mask: Input | None = None,
    column_mask: Input | None = None,
    *,
    label: ArrayLike = 0,
    max_steps: ArrayLike | None = None,
) -> BimatrixSolution:
    """Find one Nash equilibrium of a game in which both players maximise, by Lemke-Howson.

    Args:
        row_payoffs: [M, N].
        column_payoffs: [M, N], also indexed by row and then column.
        row_mask: [M], true where a row is legal. The payoffs of other rows are ignored.
        column_mask: [N], likewise for columns.
        label: The action that starts the path: row `i` is `i` and column `j` is `M + j`. Labels
            can lead to different equilibria. An illegal one gives way to the next legal one.
        max_steps: The most pivots on one path; by default 10 (M + N) ** 2.

    Returns:
        A solution. `converged` means that the players' gains from a best response, each as a
        share of its payoffs in play, add up to at most 1e-6, or 1e-9 in float64.

    Examples:
        >>> sejax.nash.bimatrix(np.eye(2), -np.eye(2)).column.tolist()
        [0.5, 0.5]
    """
    matrices, masks = as_game(
        row_mask, column_mask, row_payoffs=row_payoffs, column_payoffs=column_payoffs
    )
    shape = matrices[0].shape
    return _solve(
        *matrices,
        *masks,
        as_integer("label", label, most=sum(shape) - 1),
        as_step_limit(max_steps, 10 * sum(shape) ** 2),
    )


@exact_solver
def _solve(
    row_payoffs: Array,
    column_payoffs: Array,
    row_mask: Array,
    column_mask: Array,
    label: Array,
    max_steps: Array,
) -> BimatrixSolution:
    dtype, (rows, columns) = row_payoffs.dtype, row_payoffs.shape
    players, is_valid = both_players(row_payoffs, column_payoffs, row_mask, column_mask)

    def gain(player: Player, own: Array, other: Array) -> Gain:
        return player.gain(own[:, None] * other[None], other)

    def judge(weights: Weights) -> Verdict:
        both = jax.vmap(strategy_or_uniform, (0, 0, None))(stacked(*weights), players.mask, dtype)
        return verdict(dtype, (both,), jax.vmap(gain)(players, both, both[::-1]))

    method = _lemke_howson(players, rows, columns, label)
    found = best_attempt(method, judge, no_answer(players.mask.shape, is_valid), max_steps)
    both, gap = found.strategies[0].astype(dtype), found.gap.astype(dtype)
    return BimatrixSolution(both[0, :rows], both[1, :columns], gap, found.converged)


class _Path(NamedTuple):
    tableau: Tableau
    label: Array  # []
    entering: Array  # [] the variable to raise next
    is_open: Array  # []


def _lemke_howson(players: Player, rows: int, columns: int, label: Array) -> Method:
    """A path to weights on both players' actions, in proportion to an equilibrium.

    Each action has two variables: its weight, and its slack in `earnings @ weights <= 1`. At an
    equilibrium one of each pair is zero. The path lifts that rule for `label` alone: whenever a
    variable falls to zero its partner is raised, until one of `label`'s own pair falls.
    """
    actions = rows + columns

    def begin(attempt: Attempt) -> _Path:
        row_mask, column_mask = players.mask[0, :rows], players.mask[1, :columns]
        legal = row_mask[:, None] & column_mask[None]
        row_unit, column_unit = units(players, attempt, legal.shape)
        earnings = jnp.block(
            [
                [jnp.zeros((rows, rows)), jnp.where(legal, 1 + row_unit, 0)],
                [jnp.where(legal.T, 1 + column_unit, 0), jnp.zeros((columns, columns))],
            ]
        )
        own = _next_legal(label + attempt.number, jnp.concatenate([row_mask, column_mask]))
        return _Path(at_origin(earnings, attempt), own, own, jnp.bool(True))

    def advance(path: _Path, attempt: Attempt) -> _Path:
        column = jnp.max(
            jnp.where(path.tableau.nonbasic == path.entering, lax.iota(jnp.int32, actions), 0)
        )
        tableau, left = pivot(path.tableau, column, attempt)
        partner = jnp.where(left < actions, left + actions, left - actions)
        return _Path(tableau, path.label, partner, jnp.minimum(left, partner) != path.label)

    def weights(path: _Path) -> Weights:
        both = vertex(path.tableau)
        return both[:rows], both[rows:]

    return Method(begin, lambda path, _: path.is_open, advance, weights)


def _next_legal(label: Array, mask: Array) -> Array:
    """The first legal label from `label` on, wrapping round."""
    distance = lax.iota(jnp.int32, mask.size) - label % mask.size
    distance = jnp.where(distance < 0, distance + mask.size, distance)
    return lax.argmin(jnp.where(mask, distance, mask.size), 0, jnp.int32)
