"""How large a game's differences are, and how small a one the arithmetic can tell from none."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sejax.model.game import Game
from sejax.planning.dynamics import Bounds, Dynamics, at_start, exact
from sejax.planning.planner import for_game

_ROUNDING = 2.0**-50  # of one backup, as a share of its values
_ITERATION_ERROR = 2.0**-30  # of two fixed points, as a share of their range
_LIMIT_ERROR = 2.0**-25  # the same with a discount of 1
_SPARE_DIGITS = 2.0**29  # what float64 has beyond float32


class Scale(NamedTuple):
    spread: Array  # [], the best expected return that any pair of policies gets, less the worst
    resolution: Array  # [], the error that NashConv may have; 0 where it is exact


@exact
def scale(game: Game) -> Scale:
    """Compute the range of expected returns, which tolerances refer to, and NashConv's error."""
    extremes = for_game(game).extreme_values(game, Dynamics.of(game))
    if game.discount == 1:  # endless play may pay without bound, or end too slowly to compute
        pairs = zip(extremes, game.return_bounds, strict=True)
        extremes = Bounds(*(jnp.where(jnp.isnan(table), bound, table) for table, bound in pairs))
        extremes = Bounds(*(jnp.clip(table, *game.return_bounds) for table in extremes))
    spread = jnp.maximum(at_start(game, extremes.upper - extremes.lower), 0)
    size = jnp.maximum(-extremes.lower.min(), extremes.upper.max())
    resolution = game.effective_horizon * _ROUNDING * size
    if game.discount is not None:
        error = _LIMIT_ERROR if game.discount == 1 else _ITERATION_ERROR
        return Scale(spread, jnp.maximum(resolution, error * spread))
    if game.is_stochastic or not game.layout.is_turn_based:
        return Scale(spread, resolution)
    # Nothing is averaged under an optimal policy, so it is enough that sums are exact.
    rewards = abs(game.rewards)
    one_pays = ~jnp.any((rewards > 0) & (game.successors != game.num_states))
    fit = size <= _SPARE_DIGITS * jnp.where(rewards > 0, rewards, jnp.inf).min()
    return Scale(spread, jnp.where(one_pays | (fit & (rewards.dtype.itemsize < 8)), 0, resolution))
