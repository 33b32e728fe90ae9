"""The constants of the paper's Theorem 4.1.

The theorem takes rewards in [0, 1], and so values in [0, H]. For a game whose returns span more
than H, both functions scale up in proportion.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sejax._support import checks
from sejax.model.game import Game

__all__ = ["bonus", "regret_bound"]


def bonus(game: Game, episodes: int, delta: float = 0.05) -> Array:
    """Compute the bonus of Theorem 4.1, with which Strategic ULCB's bounds hold despite chance.

    It is `H * sqrt(2 * S * l)`, with `l = ln(K * H * S * A * B / delta)` for K episodes.

    Args:
        game: a game with a horizon.
        episodes: the number of episodes in which the bounds must hold.
        delta: the probability that they fail.

    Returns:
        A number to give a learner as its `bonus`.

    Raises:
        ValueError: if the game has no horizon.

    Examples:
        >>> round(float(sejax.theory.bonus(sejax.games.deep_sea(size=3), episodes=100)))
        24
    """
    checks.whole_number("episodes", episodes)
    if not 0 < delta < 1:
        raise ValueError(f"delta is a probability of failure between 0 and 1, not {delta!r}")
    steps, states, joint_actions = _sizes(game)
    log_term = math.log(episodes * steps * states * joint_actions / delta)
    # NumPy where it can be, as JAX would compile each operation.
    xp: Any = jnp if checks.is_traced(game.return_bounds) else np
    low, high = map(xp.asarray, game.return_bounds)
    span = xp.maximum(steps, xp.maximum(high, 0) - xp.minimum(low, 0))
    return jax.device_put(span * math.sqrt(2 * states * log_term))


def regret_bound(game: Game, episodes: int, delta: float = 0.05) -> Array:
    """Compute Theorem 4.1's bound on Strategic ULCB's NashConv, summed over its episodes.

    It is `6 * sqrt(2 * K * H^4 * S^2 * A * B * l)`, with `l` as in `bonus`.

    Args:
        game: a game with a horizon.
        episodes: the number of episodes, K.
        delta: the probability that the bound fails.

    Returns:
        The bound.

    Examples:
        >>> bool(sejax.theory.regret_bound(sejax.games.deep_sea(size=3), episodes=100) > 100)
        True
    """
    coefficient = bonus(game, episodes, delta)
    steps, states, joint_actions = _sizes(game)
    return coefficient * (6 * steps * math.sqrt(episodes * states * joint_actions))


def _sizes(game: Game) -> tuple[int, int, int]:
    if game.horizon is None:
        raise ValueError(
            "Theorem 4.1 is about games with a horizon. For bounds that hold on a stationary "
            "game, use StrategicULCB(confidence=0.95)."
        )
    rows, columns = game.layout.widest[:2]
    return game.horizon, int(game.layout.layer_sizes.max()), rows * columns
