"""General-sum matrix games: Nash equilibria by Lemke-Howson, and coarse correlated equilibria."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from sejax._support import indexing
from sejax.nash._dominance import not_penalised, until_settled
from sejax.nash._inputs import Input, as_game, as_integer, as_step_limit
from sejax.nash._zero_sum import (
    Attempt,
    Gain,
    Range,
    Tableau,
    Verdict,
    Weights,
    as_strategy,
    at_origin,
    best_attempt,
    exact_solver,
    pivot,
    simplex,
    verdict,
    vertex,
)

_HUGE = 1e5  # times the least that a player can lose by a wrong choice
_LARGEST = np.finfo(np.float64).max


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


class CorrelatedSolution(NamedTuple):
    """A coarse correlated equilibrium of a matrix game with M rows and N columns.

    Attributes:
        joint: `[M, N]`, the probability of each pair of actions.
        gap: the sum of what each player would gain by switching to its best fixed action.
        converged: whether the gap is within the solver's tolerance.

    Examples:
        >>> sejax.nash.coarse_correlated(np.eye(2), np.eye(2)).joint.shape
        (2, 2)
    """

    joint: Array  # [M, N] the probability of each pair of actions
    gap: Array  # [] the sum of what each player would gain by playing one fixed action instead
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
    actions = sum(matrices[0].shape)
    label = as_integer("label", label, most=actions - 1)
    return _bimatrix(*matrices, *masks, label, as_step_limit(max_steps, 10 * actions**2))


def coarse_correlated(
    row_payoffs: Input,
    column_payoffs: Input,
    row_mask: Input | None = None,
    column_mask: Input | None = None,
    *,
    max_steps: ArrayLike | None = None,
) -> CorrelatedSolution:
    """Find one coarse correlated equilibrium of a game in which both players maximise.

    It is the minimax strategy of a mediator who picks a pair of actions, against an opponent who
    picks one player's fixed deviation and wins what that deviation gains.

    Args:
        row_payoffs: [M, N].
        column_payoffs: [M, N], also indexed by row and then column.
        row_mask: [M], true where a row is legal. The payoffs of other rows are ignored.
        column_mask: [N], likewise for columns.
        max_steps: The most pivots on one path; by default 100 (M + N).

    Returns:
        A solution. `converged` means that the players' gains from deviating, each as a share of
        its payoffs in play, add up to at most 1e-6, or 1e-9 in float64.

    Examples:
        >>> float(sejax.nash.coarse_correlated(np.eye(2), np.eye(2)).joint.trace())
        1.0
    """
    matrices, masks = as_game(
        row_mask, column_mask, row_payoffs=row_payoffs, column_payoffs=column_payoffs
    )
    limit = as_step_limit(max_steps, 100 * sum(matrices[0].shape))
    return _coarse_correlated(*matrices, *masks, limit)


class _Player(NamedTuple):
    """One player's side of a game, with its own actions as the rows, padded to a square.

    The solvers stack both players, so that what is done for each is compiled once.
    """

    payoffs: Array  # [K, K], and 0 where illegal
    mask: Array  # [K], without the penalised actions
    regrets: Array  # [K, K] how far each payoff is below the best of its column
    least_regret: Array  # [] above rounding errors; infinite if there is none
    whole: Range

    def unit(self, attempt: Attempt) -> Array:
        """Scale this player's regrets, which have the payoffs' equilibria, into [0, 1]."""
        most = attempt.reach * self.least_regret
        clips = most < self.whole.span
        window = indexing.select(clips, Range(-most, jnp.zeros_like(most)), self.whole)
        return window.unit(jnp.where(clips, -self.regrets, self.payoffs))

    def gain(self, joint: Array, other: Array) -> Gain:
        """What a fixed action gains over [K, K] probabilities, whose columns sum to `other`."""
        regret = jnp.sum(self.regrets * joint)
        fixed = jnp.sum(self.regrets * other[None], axis=1)
        gap = jnp.maximum(regret - jnp.min(jnp.where(self.mask, fixed, jnp.inf)), 0)
        return Gain(gap, regret, jnp.sum(jnp.abs(self.payoffs) * joint), self.whole.span)


@exact_solver
def _bimatrix(
    row_payoffs: Array,
    column_payoffs: Array,
    row_mask: Array,
    column_mask: Array,
    label: Array,
    max_steps: Array,
) -> BimatrixSolution:
    dtype, (rows, columns) = row_payoffs.dtype, row_payoffs.shape
    players, is_valid = _both_players(row_payoffs, column_payoffs, row_mask, column_mask)

    def gain(player: _Player, own: Array, other: Array) -> Gain:
        return player.gain(own[:, None] * other[None], other)

    def judge(weights: Weights) -> Verdict:
        both = jax.vmap(_strategy_or_uniform, (0, 0, None))(_stacked(*weights), players.mask, dtype)
        return verdict(dtype, (both,), jax.vmap(gain)(players, both, both[::-1]))

    def follow(attempt: Attempt) -> Weights:
        return _lemke_howson(players, (rows, columns), label, attempt, max_steps)

    found = best_attempt(follow, judge, _no_answer(players.mask.shape, is_valid))
    both, gap = found.strategies[0].astype(dtype), found.gap.astype(dtype)
    return BimatrixSolution(both[0, :rows], both[1, :columns], gap, found.converged)


def _lemke_howson(
    players: _Player, shape: tuple[int, ...], label: Array, attempt: Attempt, max_steps: Array
) -> Weights:
    """Find weights on both players' actions, in proportion to an equilibrium.

    Each action has two variables: its weight, and its slack in `earnings @ weights <= 1`. At an
    equilibrium one of each pair is zero. The path lifts that rule for `label` alone: whenever a
    variable falls to zero its partner is raised, until one of `label`'s own pair falls.
    """
    (rows, columns), actions = shape, sum(shape)
    row_mask, column_mask = players.mask[0, :rows], players.mask[1, :columns]
    legal = row_mask[:, None] & column_mask[None]
    row_unit, column_unit = _units(players, attempt, shape)
    earnings = jnp.block(
        [
            [jnp.zeros((rows, rows)), jnp.where(legal, 1 + row_unit, 0)],
            [jnp.where(legal.T, 1 + column_unit, 0), jnp.zeros((columns, columns))],
        ]
    )
    label = _next_legal(label + attempt.number, jnp.concatenate([row_mask, column_mask]))

    def advance(path: _Path) -> _Path:
        is_entering = path.tableau.nonbasic == path.entering
        column = jnp.max(jnp.where(is_entering, lax.iota(jnp.int32, actions), 0))
        tableau, left = pivot(path.tableau, column, attempt)
        partner = jnp.where(left < actions, left + actions, left - actions)
        return _Path(tableau, partner, jnp.minimum(left, partner) != label, path.steps + 1)

    origin = _Path(at_origin(earnings, attempt), label, jnp.bool(True), jnp.int32(0))
    end = lax.while_loop(lambda path: path.is_open & (path.steps < max_steps), advance, origin)
    both = vertex(end.tableau)
    return both[:rows], both[rows:]


class _Path(NamedTuple):
    tableau: Tableau
    entering: Array  # [] the variable to raise next
    is_open: Array  # []
    steps: Array  # []


def _next_legal(label: Array, mask: Array) -> Array:
    """The first legal label from `label` on, wrapping round."""
    distance = lax.iota(jnp.int32, mask.size) - label % mask.size
    distance = jnp.where(distance < 0, distance + mask.size, distance)
    return lax.argmin(jnp.where(mask, distance, mask.size), 0, jnp.int32)


@exact_solver
def _coarse_correlated(
    row_payoffs: Array, column_payoffs: Array, row_mask: Array, column_mask: Array, max_steps: Array
) -> CorrelatedSolution:
    dtype, shape = row_payoffs.dtype, row_payoffs.shape
    players, is_valid = _both_players(row_payoffs, column_payoffs, row_mask, column_mask)
    row_mask, column_mask = players.mask[0, : shape[0]], players.mask[1, : shape[1]]
    deviations = jnp.concatenate([row_mask, column_mask])
    pairs = (row_mask[:, None] & column_mask[None]).ravel()

    def follow(attempt: Attempt) -> Weights:
        row, column = _units(players, attempt, shape)
        both = jnp.concatenate([row[:, None, :] - row[None], column[:, :, None] - column.T[None]])
        gains = (1 + both.reshape(deviations.size, pairs.size)) / 2  # from [-1, 1] to [0, 1]
        return simplex(gains, deviations, pairs, attempt, max_steps)

    def gain(player: _Player, joint: Array) -> Gain:
        return player.gain(joint, jnp.sum(joint, axis=0))

    def judge(weights: Weights) -> Verdict:
        joint = _strategy_or_uniform(weights[1], pairs, dtype).reshape(shape)
        return verdict(dtype, (joint,), jax.vmap(gain)(players, _stacked(joint, joint.T)))

    found = best_attempt(follow, judge, _no_answer(shape, is_valid))
    joint, gap = found.strategies[0].astype(dtype), found.gap.astype(dtype)
    return CorrelatedSolution(joint, gap, found.converged)


def _both_players(
    row_payoffs: Array, column_payoffs: Array, row_mask: Array, column_mask: Array
) -> tuple[_Player, Array]:
    """The two sides in float64, and whether the game has an answer."""
    masks = _stacked(row_mask, column_mask)
    legal = jax.vmap(_legal)(masks, masks[::-1])
    payoffs = jnp.where(legal, _stacked(row_payoffs, column_payoffs.T).astype(jnp.float64), 0)
    is_valid = jnp.all(jnp.isfinite(payoffs)) & jnp.any(legal)
    rounding = 64 * jnp.finfo(row_payoffs.dtype).eps
    regrets, least, is_huge = jax.vmap(_regrets, (0, 0, None))(payoffs, legal, rounding)
    is_huge |= is_huge[::-1].mT

    def remove(masks: Array) -> Array:
        return jax.vmap(not_penalised)(payoffs, is_huge, masks, masks[::-1])

    masks = until_settled(remove, masks, is_huge)
    whole = jax.vmap(Range.of)(payoffs, jax.vmap(_legal)(masks, masks[::-1]))
    return _Player(payoffs, masks, regrets, least, whole), is_valid


def _regrets(payoffs: Array, legal: Array, rounding: float) -> tuple[Array, Array, Array]:
    """Compute regrets, the smallest that is no rounding error, and which dwarf that one."""
    best = jnp.max(jnp.where(legal, payoffs, -jnp.inf), axis=0)
    regrets = jnp.where(legal, jnp.minimum(best[None] - payoffs, _LARGEST), 0)
    sizes = jnp.abs(payoffs)
    least = jnp.min(jnp.where(regrets > rounding * sizes, regrets, jnp.inf))
    return regrets, least, sizes > jnp.min(jnp.where(legal, sizes, jnp.inf)) + _HUGE * least


def _units(players: _Player, attempt: Attempt, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """[M, N] and [N, M]: each player's payoffs in [0, 1], as this attempt sees them."""
    both = jax.vmap(lambda player: player.unit(attempt))(players)
    rows, columns = shape
    return both[0, :rows, :columns], both[1, :columns, :rows]


def _strategy_or_uniform(weights: Array, mask: Array, dtype: DTypeLike) -> Array:
    """Normalise weights to a strategy, or give the uniform one if they are unusable."""
    weights = jnp.where(jnp.max(weights) > 0, jnp.minimum(weights, 1e300), 1)
    return as_strategy(jnp.where(mask, weights, 0), dtype)


def _no_answer(shape: tuple[int, ...], is_valid: Array) -> Verdict:
    gap, error = jnp.where(is_valid, jnp.float64(np.inf), np.nan), jnp.float64(np.inf)
    return Verdict((jnp.zeros(shape),), None, gap, error, ~is_valid, jnp.bool(False))


def _stacked(first: Array, second: Array) -> Array:
    """Two vectors or matrices, padded with zeros to the longest side of either."""
    size, zero = max(first.shape + second.shape), np.zeros((), first.dtype)
    return jnp.stack(
        [lax.pad(one, zero, [(0, size - side, 0) for side in one.shape]) for one in (first, second)]
    )


def _legal(own: Array, other: Array) -> Array:
    return own[:, None] & other[None]
