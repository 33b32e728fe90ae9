"""Games in which play ends or is discounted, solved by linear algebra.

A game is a dict of `Game.from_stationary`'s arguments without a horizon. `without_clock` makes one
of any other. Policies are `[S, A]` and `[S, B]` probabilities.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from tests.oracle.planning import minimax


def without_clock(game):
    """Make the step a part of the state, which is then numbered `step * S + state`."""
    transitions, masks = game["transitions"], [game["max_mask"], game["min_mask"]]
    if transitions.ndim == 4 and game.get("horizon") is None:
        return game
    rewards = _rewards(game)
    if transitions.ndim == 4:
        rewards = np.array([(game["discount"] or 1) ** h * rewards for h in range(game["horizon"])])
        transitions, *masks = (
            np.array([table] * game["horizon"])
            for table in (_weights(game | {"discount": 1}), *masks)
        )
    steps, states = transitions.shape[:2]
    moves = np.einsum("hsabt,hi->hsabit", transitions, np.eye(steps, k=1))
    rewards, *masks = (np.concatenate(table) for table in (rewards, *masks))
    return {
        "transitions": moves.reshape(*rewards.shape, steps * states),
        "rewards": rewards,
        "max_mask": masks[0],
        "min_mask": masks[1],
        "initial": np.pad(game["initial"], (0, (steps - 1) * states)),
    }


def _goes_on(game):
    terminal = game.get("terminal")
    return np.ones(len(game["initial"]), bool) if terminal is None else ~terminal


def _weights(game):
    discount, live = 1 if game.get("discount") is None else game["discount"], _goes_on(game)
    return discount * game["transitions"] * live * live[:, None, None, None]


def _rewards(game):
    transitions, rewards = game["transitions"], game["rewards"]
    if rewards.ndim == transitions.ndim:
        rewards = np.where(transitions.any(-1), (transitions * rewards).sum(-1), rewards[..., 0])
    return rewards * _goes_on(game)[:, None, None]


def _chain(game, max_policy, min_policy):
    """Each joint action's probability, and the matrix of the Bellman equation."""
    joint = max_policy[:, :, None] * min_policy[:, None, :]
    joint = joint / np.maximum(joint.sum((1, 2), keepdims=True), 1e-300)
    return joint, np.eye(len(joint)) - np.einsum("sab,sabt->st", joint, _weights(game))


def action_values(game, values):
    """`[S, A, B]`, if the `[S]` values follow."""
    return _rewards(game) + _weights(game) @ values


def returns(game, max_policy, min_policy):
    """`[S]`."""
    joint, bellman = _chain(game, max_policy, min_policy)
    return np.linalg.solve(bellman, (joint * _rewards(game)).sum((1, 2)))


def occupancy(game, max_policy, min_policy):
    """`[S, A, B]`: the discounted number of plays."""
    joint, bellman = _chain(game, max_policy, min_policy)
    return np.linalg.solve(bellman.T, game["initial"])[:, None, None] * joint


def best_response(game, other, player):
    """`[S]` returns if that player, 0 for max, responds best. By policy iteration."""
    legal = game["min_mask" if player else "max_mask"]
    own = legal.argmax(1)
    for _ in range(100):
        pure = np.eye(legal.shape[1])[own]
        values = returns(game, *((other, pure) if player else (pure, other)))
        q = action_values(game, values)
        gains = -np.einsum("sab,sa->sb", q, other) if player else np.einsum("sab,sb->sa", q, other)
        gains = np.where(legal, gains, -np.inf)
        if (gains.max(1) <= gains[np.arange(len(own)), own] + 1e-11).all():
            return values
        own = gains.argmax(1)
    raise AssertionError("policy iteration cycles")


def sparse_response(game, other, player, discount):
    """The same at the start of a large `sejax.Game`, whose states must have all actions."""
    chances, successors, rewards = (
        np.asarray(table)[: game.num_edges]
        for table in (game.probabilities, game.successors, game.rewards)
    )
    size, shape = game.num_states, (game.num_states, *game.layout.action_counts, chances.shape[1])
    weights = np.expand_dims(other / other.sum(1, keepdims=True), (1 + player, 3))
    weights = (weights * (chances / chances.sum(1, float, keepdims=True)).reshape(shape)).ravel()
    states, *actions, _ = np.indices(shape).reshape(4, -1)
    own, sign = states * shape[1 + player] + actions[player], 1 - 2 * player
    moves = discount * sparse.csr_array((weights, (own, successors.ravel())))[:, :size]
    paid, firsts = (
        sign * np.bincount(own, weights * rewards.ravel()),
        np.unique(own)[:: shape[1 + player]],
    )
    chosen = firsts
    for _ in range(100):
        values = spsolve((sparse.eye(size) - moves[chosen]).tocsc(), paid[chosen])
        q = (paid + moves @ values).reshape(size, -1)
        if not (is_better := q.max(1) > values + 1e-13).any():
            return sign * values[: len(game.initial)] @ np.asarray(game.initial)
        chosen = np.where(is_better, firsts + q.argmax(1), chosen)
    raise AssertionError("policy iteration cycles")


def nash_conv(game, max_policy, min_policy):
    gains = best_response(game, min_policy, 0) - best_response(game, max_policy, 1)
    return game["initial"] @ gains


def solve(game):
    """`[S]` values: Shapley's operator over HiGHS, with a best response after each step."""
    values, rows, columns = np.zeros(len(game["initial"])), game["max_mask"], game["min_mask"]
    for _ in range(200):
        q, backed_up, policy = action_values(game, values), 0 * values, np.zeros(rows.shape)
        for s in np.flatnonzero(rows.any(1) & columns.any(1)):
            backed_up[s], policy[s, rows[s]], _ = minimax(q[s][np.ix_(rows[s], columns[s])])
        if abs(backed_up - values).max() < 1e-10:
            return values
        values = best_response(game, policy, 1)
    raise AssertionError("no convergence")


def value(game):
    return game["initial"] @ solve(game)
