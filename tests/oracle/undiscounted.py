"""Small games of turns without a discount, solved in fractions by trying every pure policy.

A game lists, for each state, its mover (0 for max) and its actions. An action lists outcomes
`(probability, next state or None, reward)`.
"""

import itertools
import math
from fractions import Fraction

import numpy as np

DISCOUNT = 1 - Fraction(1, 10**40)


def random_game(seed, rewards, movers=(0, 1, 0, 1, 0)):
    """Two actions, each with a coin that may or may not matter. Most outcomes go on."""
    rng = np.random.default_rng(seed)

    def outcome():
        following = None if rng.random() < 0.25 else int(rng.integers(len(movers)))
        paid = rng.integers(-3, 4) if following is None else rng.choice(rewards)
        return following, int(paid)

    def action():
        chance, first = Fraction(int(rng.integers(1, 4)), 4), outcome()
        return [(chance, *first), (1 - chance, *(outcome() if rng.random() < 0.4 else first))]

    return [(mover, [action(), action()]) for mover in movers]


def returns(game, weights):
    """Each state's discounted return, if its actions are played in proportion to `weights`."""
    size = len(game)
    rows = [[Fraction(int(i == j)) for j in range(size + 1)] for i in range(size)]
    for row, (_, actions), own in zip(rows, game, weights, strict=True):
        for action, weight in zip(actions, own, strict=True):
            for chance, following, reward in action:
                share = chance * Fraction(weight) / sum(map(Fraction, own))
                row[size] += share * reward
                if following is not None:
                    row[following] -= DISCOUNT * share
    for pivot in range(size):  # the matrix is diagonally dominant, so no pivot is 0
        rows[pivot] = [entry / rows[pivot][pivot] for entry in rows[pivot]]
        for other in set(range(size)) - {pivot}:
            pairs = zip(rows[other], rows[pivot], strict=True)
            rows[other] = [own - rows[other][pivot] * entry for own, entry in pairs]
    return [row[size] for row in rows]


def values(game, fixed=None, weights=None):
    """Each state's minimax value in the limit. The `fixed` player, if any, plays `weights`."""

    def policies(player):
        states = [state for state, (mover, _) in enumerate(game) if mover == player]
        if player == fixed:
            return [{state: weights[state] for state in states}]
        choices = itertools.product([(1, 0), (0, 1)], repeat=len(states))
        return [dict(zip(states, choice, strict=True)) for choice in choices]

    table = [
        [returns(game, [(a | b)[state] for state in range(len(game))]) for b in policies(1)]
        for a in policies(0)
    ]
    found = np.array(table, object).min(axis=1).max(axis=0)
    return np.array([math.copysign(math.inf, v) if abs(v) > 10**20 else float(v) for v in found])
