"""Value iteration on a game's own tables, in NumPy, so that reading a game compiles nothing."""

import numpy as np


def _iterate(game, choose):
    """`[N]` values, where `choose` turns `[E]` action values into them."""
    successors, probabilities, rewards = (
        np.asarray(table)[: game.num_edges]
        for table in (game.successors, game.probabilities, game.rewards)
    )
    values, discount = np.zeros(game.num_states), 1 if game.discount is None else game.discount
    for _ in range(10_000):
        q = (probabilities * (rewards + discount * np.append(values, 0)[successors])).sum(-1)
        values, before = choose(q), values
        if abs(values - before).max() < 1e-12:
            return values
    raise AssertionError("no convergence")


def _at_start(game, values):
    return values[: len(game.initial)] @ np.asarray(game.initial)


def state_values(game):
    """The values of a game in which the players take turns."""
    layout = game.layout
    assert layout.is_turn_based
    signs, firsts = np.where(layout.columns > 1, -1, 1), layout.first_edges[:-1]
    return _iterate(
        game, lambda q: signs * np.maximum.reduceat(signs[layout.edge_nodes] * q, firsts)
    )


def value(game):
    return _at_start(game, state_values(game))


def response(game, policy, responder):
    """The max player's return when `responder`, 0 for max, responds best to `policy`."""
    layout, other = game.layout, 1 - responder
    weights = np.asarray(policy[other])[layout.slots[other].slot][layout.edge_actions[other]]
    counts, best = (layout.rows, layout.columns)[responder], (np.maximum, np.minimum)[responder]

    def choose(q):
        by_action = np.bincount(layout.edge_actions[responder], weights * q)
        return best.reduceat(by_action, np.cumsum(counts) - counts)

    return _at_start(game, _iterate(game, choose))
