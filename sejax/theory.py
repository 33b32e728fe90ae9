"""The constants of the paper's Theorem 4.1.

The theorem takes rewards in [0, 1], and so values in [0, H]. For a game whose returns span more
than H, both functions scale up in proportion.
"""

import math

import jax.numpy as jnp
from jax import Array

from sejax import checks
from sejax.model.game import Game

__all__ = ["bonus", "regret_bound"]


def bonus(game: Game, episodes: int, delta: float = 0.05) -> Array:
    """`H * sqrt(2 * S * l)`, with `l = ln(K * H * S * A * B / delta)`: a learner's `bonus`.

    With it, Strategic ULCB's bounds hold in all `episodes` with probability `1 - delta`.
    """
    checks.whole_number("episodes", episodes)
    if not 0 < delta < 1:
        raise ValueError(f"delta is a probability of failure between 0 and 1, not {delta!r}")
    states, joint_actions = _sizes(game)
    log_term = math.log(episodes * game.horizon * states * joint_actions / delta)
    low, high = game.return_bounds
    span = jnp.maximum(game.horizon, jnp.maximum(high, 0) - jnp.minimum(low, 0))
    return span * math.sqrt(2 * states * log_term)


def regret_bound(game: Game, episodes: int, delta: float = 0.05) -> Array:
    """`6 * sqrt(2 * K * H^4 * S^2 * A * B * l)`: a bound on NashConv summed over `episodes`."""
    coefficient = bonus(game, episodes, delta)
    states, joint_actions = _sizes(game)
    return coefficient * (6 * game.horizon * math.sqrt(episodes * states * joint_actions))


def _sizes(game: Game) -> tuple[int, int]:
    layout = game.layout
    return int(layout.layer_sizes.max()), int(layout.rows.max()) * int(layout.columns.max())
