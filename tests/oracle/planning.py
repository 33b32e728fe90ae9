"""Backward induction over HiGHS."""

import numpy as np
from scipy.optimize import linprog

from tests.oracle.games import legal_actions

TIE = 1e-9


def minimax(matrix):
    """The value and both strategies. A lone mover is uniform over its best actions."""
    rows, columns = matrix.shape
    if min(rows, columns) == 1:
        value = matrix.max() if columns == 1 else matrix.min()
        ties = abs(matrix - value) < TIE
        return value, ties.sum(1) / ties.sum(), ties.sum(0) / ties.sum()
    result = linprog(
        np.r_[np.zeros(rows), -1],
        A_ub=np.c_[-matrix.T, np.ones(columns)],
        b_ub=np.zeros(columns),
        A_eq=[np.r_[np.ones(rows), 0]],
        b_eq=[1],
        bounds=[(0, None)] * rows + [(None, None)],
    )
    strategies = np.maximum(result.x[:-1], 0), np.maximum(-result.ineqlin.marginals, 0)
    return -result.fun, *(weights / weights.sum() for weights in strategies)


def induct(game, back_up):
    """`[H + 1, S]` values, from `back_up(step, state, rows, columns, q)` on the legal actions."""
    transitions, rewards = game["transitions"], game["rewards"]
    if rewards.ndim == 5:
        ends = transitions.sum(-1) == 0
        rewards = np.where(ends, rewards[..., 0], (transitions * rewards).sum(-1))
    horizon, states = transitions.shape[:2]
    values = np.zeros((horizon + 1, states))
    for step in reversed(range(horizon)):
        q = rewards[step] + transitions[step] @ values[step + 1]
        for state in range(states):
            rows, columns = legal_actions(game, step, state)
            if len(rows) and len(columns):
                legal = q[state][np.ix_(rows, columns)]
                values[step, state] = back_up(step, state, rows, columns, legal)
    return values


def solve(game):
    """The game's value."""
    return game["initial"] @ induct(game, lambda *given: minimax(given[-1])[0])[0]


def best_responses(game, max_policy, min_policy):
    """The return when the min player responds best, and when the max player does."""
    max_policy, min_policy = np.asarray(max_policy, float), np.asarray(min_policy, float)
    worst = induct(game, lambda h, s, rows, _, q: (max_policy[h, s, rows] @ q).min())
    best = induct(game, lambda h, s, _, columns, q: (q @ min_policy[h, s, columns]).max())
    return game["initial"] @ worst[0], game["initial"] @ best[0]


def nash_conv(game, max_policy, min_policy):
    worst, best = best_responses(game, max_policy, min_policy)
    return best - worst
