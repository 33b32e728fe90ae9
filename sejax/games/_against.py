"""The game that one player faces when the other's policy is fixed."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from sejax._support import checks
from sejax.model.game import Game
from sejax.model.layout import Layout, ranks
from sejax.model.policy import Policy, checked_policy


def against(game: Game, policy: Policy, fixed: str = "min") -> Game:
    """Make the game that one player faces when the other follows a fixed policy.

    The fixed player's moves become a part of chance, and it waits everywhere. The nodes, the other
    player's actions and the return bounds stay as they are.

    Args:
        game: one game.
        policy: what the fixed player does.
        fixed: which player that is, `"min"` or `"max"`.

    Returns:
        A game for one player, whose rewards still go to the max player.

    Examples:
        >>> game = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]])
        >>> float(sejax.solve(sejax.games.against(game, sejax.uniform_policy(game))).value)
        1.0
    """
    fixes_min = checks.one_of("fixed", fixed, ("max", "min")) == "min"
    policy = checked_policy(game, policy)
    if game.rewards.ndim != 2:
        raise ValueError("against takes one game: use jax.vmap for a batch")
    old = game.layout
    choices, drawn = (old.rows, old.columns) if fixes_min else (old.columns, old.rows)
    outcomes = int(choices.sum()) * int(drawn.max()) * game.rewards.shape[1]
    checks.game_fits("the game against a fixed policy", old.end, outcomes, "Use fewer actions.")
    layout = _with_one_waiting(old, fixes_min)

    # [new edges, the fixed player's most actions]: the old edges that each new one stands for.
    nodes, own, other = layout.edge_nodes[:, None], ranks(choices)[:, None], np.arange(drawn.max())
    legal = other < drawn[nodes]
    other = np.where(legal, other, 0)
    row, column = (own, other) if fixes_min else (other, own)
    edges = old.first_edges[nodes] + row * old.columns[nodes] + column
    weights = jnp.asarray(policy[fixes_min], game.probabilities.dtype)
    weights = jnp.where(legal, weights[old.first_edges[nodes] + other], 0)

    def table(entries: Array, padding: int) -> Array:  # from [new edges, actions, K]
        extra = ((0, layout.padded_edges - layout.num_edges), (0, 0))
        return jnp.pad(entries.reshape(layout.num_edges, -1), extra, constant_values=padding)

    waiting = {"min_actions" if fixes_min else "max_actions": (None,) * old.end}
    return dataclasses.replace(
        game,
        layout=layout,
        successors=table(jnp.asarray(game.successors)[edges], layout.end),
        probabilities=table(weights[..., None] * jnp.asarray(game.probabilities)[edges], 1),
        rewards=table(jnp.asarray(game.rewards)[edges], 0),
        target=game.target if fixes_min else None,
        names=game.names and dataclasses.replace(game.names, source="against", **waiting),
        # Learners now average over the fixed player's moves.
        width_marker=jnp.zeros((), jnp.int8),
    )


def _with_one_waiting(layout: Layout, min_waits: bool) -> Layout:
    ones, (most_rows, most_columns) = np.ones(layout.end), layout.action_counts
    return Layout(
        layout.layer_sizes,
        layout.rows if min_waits else ones,
        ones if min_waits else layout.columns,
        layout.max_actions if min_waits else None,
        None if min_waits else layout.min_actions,
        (most_rows, 1) if min_waits else (1, most_columns),
        layout.discount,
        layout.mean_length,
    )
