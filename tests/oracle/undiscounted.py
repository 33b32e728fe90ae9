"""Small games of turns without a discount, solved in fractions by trying every pure policy.

A game lists, for each state, its mover (0 for max) and its actions. An action lists outcomes
`(probability, next state or None, reward)`.
"""

import collections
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


def slow_game(seed, movers, rewards, ends=False):
    """A chain of some of the states, in which moves have chances down to 1e-12.

    Most lead one step on, one back or to the start. If play always `ends`, each action can lead on.
    The chances are float32's, so that a game stores them as they are.
    """
    rng = np.random.default_rng(seed)
    length, rarest = rng.integers(2, len(movers) + 1), rng.choice([0.5, 1, 3, 12])
    ways = rng.dirichlet([3, 1, 1, 0.3, 0.3])

    def outcome(state, way):
        following = int([state + 1, max(state - 1, 0), 0, rng.integers(length), length][way])
        if following >= length:
            return None, int(rng.integers(-3, 4))
        return following, int(rng.choice(rewards))

    def action(state):
        both = rng.choice(5, 2, p=ways)
        first, second = (outcome(state, way) for way in both * [not ends, 1])
        chance = 10 ** -rng.uniform(0.1, rarest)
        rare, likely = (Fraction(float(np.float32(p))) for p in (chance, 1 - chance))
        second = first if rng.random() < 0.3 else second
        return [(rare / (rare + likely), *first), (likely / (rare + likely), *second)]

    def actions(state):
        first = action(state)
        return [first, action(state) if rng.random() < share_with_choices else first]

    share_with_choices = rng.choice([0, 0.2, 1])
    return [(mover, actions(state)) for state, mover in enumerate(movers)]


def returns(game, weights, discount=DISCOUNT):
    """Each state's discounted return, if its actions are played in proportion to `weights`."""
    size, rows = len(game), []
    for state, ((_, actions), own) in enumerate(zip(game, weights, strict=True)):
        rows.append(row := collections.defaultdict(int, {state: Fraction(1)}))
        for action, weight in zip(actions, own, strict=True):
            for chance, following, reward in action if weight else ():
                share = chance * Fraction(weight) / sum(map(Fraction, own))
                row[size] += share * reward
                if following is not None:
                    row[following] -= discount * share
    for pivot in reversed(range(size)):  # the matrix is diagonally dominant, so no pivot is 0
        diagonal = rows[pivot].pop(pivot)
        rows[pivot] = {column: entry / diagonal for column, entry in rows[pivot].items()}
        for row in rows[:pivot]:
            if factor := row.pop(pivot, 0):
                for column, entry in rows[pivot].items():
                    row[column] -= factor * entry
    found = []
    for row in rows:
        found.append(row.pop(size, 0) - sum(entry * found[at] for at, entry in row.items()))
    return found


def by_iteration(game, discount, fixed=None, weights=None):
    """The same as `values`, for games with too many policies to try. Hoffman and Karp's method."""
    played = [weights[s] if mover == fixed else (1, 0) for s, (mover, _) in enumerate(game)]

    def improve(player, found):
        before = [*played]
        for state, (mover, actions) in enumerate(game):
            for own, action in zip([(1, 0), (0, 1)], actions, strict=True):
                q = sum(p * (r + (s is not None and discount * found[s])) for p, s, r in action)
                if fixed != mover == player and (q - found[state]) * (1 - 2 * player) > 0:
                    played[state] = own
        return played != before

    while improve(1, found := returns(game, played, discount)) or improve(0, found):
        pass
    return [_limit(value, 1 - discount) for value in found]


def _limit(value, leak):
    """A value that grows with `1 / leak` is infinite. `leak` must be below all chances squared."""
    if value * value * leak > 1 or abs(value) > 10**300:
        return math.inf if value > 0 else -math.inf
    return float(value)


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
    return np.array([_limit(value, 1 - DISCOUNT) for value in found])
