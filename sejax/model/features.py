"""What a function approximator sees of a game's states."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sejax._support import checks
from sejax._support.messages import brief
from sejax.model.game import Game


def features(game: Game, function: Callable[[Any], Any] | None = None) -> Array:
    """Compute a vector of features for each state, for a learner that generalises across states.

    Args:
        game: one game.
        function: from one of `game.states` to its features, a flat or nested list of numbers. By
            default soccer, decoy and OpenSpiel's games have their own, and others get one-hot rows.

    Returns:
        `[num_states, F]` in float32, by node.

    Raises:
        ValueError: if `function` gives different shapes, or the table would not fit in memory.

    Examples:
        >>> soccer = sejax.games.soccer()
        >>> sejax.features(soccer).shape
        (760, 42)
        >>> sejax.features(soccer, lambda state: [*state[0], *state[1]])[0].tolist()
        [1.0, 3.0, 2.0, 1.0]
    """
    if function is not None:
        return _from_function(game, function)
    table = game.feature_source.table(game) if game.feature_source else None
    width = game.num_states if table is None else table.shape[1]
    size, fix = 8 * game.num_states * width, "Pass a function that gives fewer features."
    checks.fits_in_memory(f"a table of {game.num_states:,} by {width:,} features", size, fix)
    if table is None:
        return jnp.eye(width, dtype=jnp.float32)
    dense = jnp.asarray(table.toarray(), jnp.float32)
    if game.target is None:
        return dense
    # A decoy's table names its tasks in the order of their nodes, where the target comes first.
    # A learner must know them only by the first moves that lead there.
    moves = int(game.layout.rows[0])
    return jnp.hstack([dense[:, game.successors[:moves, 0] - 1], dense[:, moves:]])


def one_hot_table(places: np.ndarray, sizes: list[int]) -> Any:
    """A sparse table with one-hot blocks of these `sizes`, from `[N, blocks]` places or -1."""
    from scipy import sparse

    nodes, blocks = np.nonzero(places >= 0)
    columns = np.cumsum([0, *sizes])[blocks] + places[nodes, blocks]
    ones = np.ones(len(nodes), np.float32)
    return sparse.csr_array((ones, (nodes, columns)), (len(places), sum(sizes)))


def _from_function(game: Game, function: Callable[[Any], Any]) -> Array:
    if not callable(function):
        raise ValueError(f"function must map a state to its features, not be {brief(function)}")
    rows = []
    with jax.ensure_compile_time_eval():
        for state in game.states:
            rows.append(checks.real_array(f"function({brief(state)})", function(state)).ravel())
            if len(rows[-1]) != len(rows[0]):
                raise ValueError(
                    f"function gives {len(rows[0])} features for {brief(game.states[0])}, but "
                    f"{len(rows[-1])} for {brief(state)}. Give every state the same number."
                )
    table = (jnp if checks.is_traced(rows) else np).stack(rows)
    if not checks.is_traced(table) and not (finite := np.isfinite(table).all(axis=1)).all():
        state = game.states[int(finite.argmin())]
        raise ValueError(f"function({brief(state)}) gives a feature that is not finite")
    return jnp.asarray(table, jnp.float32)
