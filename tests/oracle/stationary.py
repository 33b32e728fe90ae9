"""Discounted games, as dicts of `Game.from_stationary`'s arguments, solved by linear algebra."""

import numpy as np

from tests.oracle.planning import minimax


def random_game(seed, discount, states=4, actions=2, support=2, ends=True):
    """If it `ends`, arriving in the last state ends an episode."""
    rng = np.random.default_rng(seed)
    shape = (states, actions, actions)
    transitions = (rng.random((*shape, states)).argsort(-1) < support) * rng.uniform(
        0.2, 1, (*shape, states)
    )
    return {
        "transitions": transitions / transitions.sum(-1, keepdims=True),
        "rewards": rng.uniform(-1, 1, shape).astype(np.float32).astype(float),
        "discount": discount,
        "terminal": (np.arange(states) == states - 1) & ends,
    }


def _weights(game):
    return game["discount"] * game["transitions"] * ~game["terminal"]


def returns(game, max_policy, min_policy):
    """`[S]`, under `[S, A]` and `[S, B]` probabilities."""
    joint = max_policy[:, :, None] * min_policy[:, None, :]
    joint = joint / joint.sum((1, 2), keepdims=True)
    moves = np.einsum("sab,sabt->st", joint, _weights(game))
    return np.linalg.solve(np.eye(len(moves)) - moves, (joint * game["rewards"]).sum((1, 2)))


def best_response(game, other, player):
    """`[S]` returns if that player, 0 for max, responds best. By policy iteration."""
    own, values = np.zeros(len(other), int), None
    for _ in range(100):
        pure = np.eye(game["rewards"].shape[1 + player])[own]
        values = returns(game, *((other, pure) if player else (pure, other)))
        q = game["rewards"] + _weights(game) @ values
        gains = -np.einsum("sab,sa->sb", q, other) if player else np.einsum("sab,sb->sa", q, other)
        if (gains.max(1) <= gains[np.arange(len(own)), own] + 1e-11).all():
            return values
        own = gains.argmax(1)
    raise AssertionError("policy iteration cycles")


def nash_conv(game, max_policy, min_policy):
    return (best_response(game, min_policy, 0) - best_response(game, max_policy, 1))[0]


def solve(game):
    """`[S]` values: Shapley's operator over HiGHS, with a best response after each step."""
    values = np.zeros(len(game["rewards"]))
    for _ in range(200):
        solutions = [*map(minimax, game["rewards"] + _weights(game) @ values)]
        if abs(np.array([value for value, _, _ in solutions]) - values).max() < 1e-10:
            return values
        values = best_response(game, np.array([row for _, row, _ in solutions]), 1)
    raise AssertionError("no convergence")
