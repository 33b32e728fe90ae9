"""What `bimatrix` and `coarse_correlated` share: preparing a game, and judging play in it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from sejax import indexing
from sejax.nash._attempts import Attempt
from sejax.nash._dominance import not_penalised, until_settled
from sejax.nash._payoffs import Range
from sejax.nash._verdict import Gain, Verdict, as_strategy

_HUGE = 1e5  # times the least that a player can lose by a wrong choice
_LARGEST = np.finfo(np.float64).max


class Player(NamedTuple):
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


def stacked(first: Array, second: Array) -> Array:
    """Two vectors or matrices, padded with zeros to the longest side of either."""
    size, zero = max(first.shape + second.shape), np.zeros((), first.dtype)
    return jnp.stack(
        [lax.pad(one, zero, [(0, size - side, 0) for side in one.shape]) for one in (first, second)]
    )


def both_players(
    row_payoffs: Array, column_payoffs: Array, row_mask: Array, column_mask: Array
) -> tuple[Player, Array]:
    """The two sides in float64, and whether the game has an answer."""
    masks = stacked(row_mask, column_mask)
    legal = jax.vmap(_legal)(masks, masks[::-1])
    payoffs = jnp.where(legal, stacked(row_payoffs, column_payoffs.T).astype(jnp.float64), 0)
    is_valid = jnp.all(jnp.isfinite(payoffs)) & jnp.any(legal)
    rounding = 64 * jnp.finfo(row_payoffs.dtype).eps
    regrets, least, is_huge = jax.vmap(_regrets, (0, 0, None))(payoffs, legal, rounding)
    is_huge |= is_huge[::-1].mT

    def remove(masks: Array) -> Array:
        return jax.vmap(not_penalised)(payoffs, is_huge, masks, masks[::-1])

    masks = until_settled(remove, masks, is_huge)
    whole = jax.vmap(Range.of)(payoffs, jax.vmap(_legal)(masks, masks[::-1]))
    return Player(payoffs, masks, regrets, least, whole), is_valid


def units(players: Player, attempt: Attempt, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """[M, N] and [N, M]: each player's payoffs in [0, 1], as this attempt sees them."""
    both = jax.vmap(lambda player: player.unit(attempt))(players)
    rows, columns = shape
    return both[0, :rows, :columns], both[1, :columns, :rows]


def strategy_or_uniform(weights: Array, mask: Array, dtype: DTypeLike) -> Array:
    """Normalise weights to a strategy, or give the uniform one if they are unusable."""
    weights = jnp.where(jnp.max(weights) > 0, jnp.minimum(weights, 1e300), 1)
    return as_strategy(jnp.where(mask, weights, 0), dtype)


def no_answer(shape: tuple[int, ...], is_valid: Array) -> Verdict:
    gap, error = jnp.where(is_valid, jnp.float64(np.inf), np.nan), jnp.float64(np.inf)
    return Verdict((jnp.zeros(shape),), None, gap, error, ~is_valid, jnp.bool(False))


def _legal(own: Array, other: Array) -> Array:
    return own[:, None] & other[None]


def _regrets(payoffs: Array, legal: Array, rounding: float) -> tuple[Array, Array, Array]:
    """Compute regrets, the smallest that is no rounding error, and which dwarf that one."""
    best = jnp.max(jnp.where(legal, payoffs, -jnp.inf), axis=0)
    regrets = jnp.where(legal, jnp.minimum(best[None] - payoffs, _LARGEST), 0)
    sizes = jnp.abs(payoffs)
    least = jnp.min(jnp.where(regrets > rounding * sizes, regrets, jnp.inf))
    return regrets, least, sizes > jnp.min(jnp.where(legal, sizes, jnp.inf)) + _HUGE * least
