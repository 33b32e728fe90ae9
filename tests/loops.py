"""Well-known games with loops and no discount."""

import dataclasses
import functools

import jax
import numpy as np
from scipy import sparse

import sejax

MOVES = {"north": (-1, 0), "south": (1, 0), "east": (0, 1), "west": (0, -1)}


def alone(start, actions, outcomes, **settings):
    return sejax.Game.from_rules(
        start,
        lambda state: (actions(state), []),
        lambda state, action, _: outcomes(state, action),
        **{"discount": 1} | settings,
    )


def grid(size=4, **settings):
    """Sutton and Barto's example 4.1."""

    def outcomes(cell, move):
        cell = tuple(min(max(a + b, 0), size - 1) for a, b in zip(cell, MOVES[move], strict=True))
        return [(1, None if cell in ((0, 0), (size - 1, size - 1)) else cell, -1)]

    return alone((0, size - 1), lambda _: MOVES, outcomes, **settings)


def gambler(least_stake=1, goal=100, **settings):
    def outcomes(money, stake):
        after = (0.4, money + stake), (0.6, money - stake)
        return [(p, left if 0 < left < goal else None, int(left == goal)) for p, left in after]

    def stakes(money):
        return range(least_stake, min(money, goal - money) + 1)

    return alone(goal // 2, stakes, outcomes, **settings)


def pig(goal=10, **settings):
    """A state is the mover's score, the other's, the turn's total and the mover."""

    def actions(state):
        moves = ["roll", "hold"] if state[2] else ["roll"]
        return ([], moves) if state[3] else (moves, [])

    def outcomes(state, a, b):
        mine, theirs, total, mover = state
        if (a or b) == "hold":
            return [(1, (theirs, mine + total, 0, 1 - mover), 0)]
        return [(1 / 6, (theirs, mine, 0, 1 - mover), 0)] + [
            (1 / 6, None, 1 - mover)
            if mine + total + die >= goal
            else (1 / 6, (mine, theirs, total + die, mover), 0)
            for die in range(2, 7)
        ]

    return sejax.Game.from_rules((0, 0, 0, 0), actions, outcomes, **{"discount": 1} | settings)


def repeated(table, **settings):
    """A matrix game that is played again wherever the table has None."""

    def outcomes(state, a, b):
        return [(1, state, 0) if table[a][b] is None else (1, None, table[a][b])]

    def actions(_):
        return range(len(table)), range(len(table[0]))

    return sejax.Game.from_rules("start", actions, outcomes, **{"discount": 1} | settings)


def rock_paper_scissors(**settings):
    return repeated([[None, 0, 1], [1, None, 0], [0, 1, None]], **settings)


def haddad_monmege(length):
    """Play reaches either end, of which one pays 1, only after `length` lucky steps in a row."""

    def outcomes(place, _):
        if place == 0:
            return [(0.7, 1, 0), (0.3, -1, 0)]
        further = place + (1 if place > 0 else -1)
        ends = abs(place) == length
        return [(0.5, 0, 0), (0.5, None, int(place > 0)) if ends else (0.5, further, 0)]

    return alone(0, lambda _: [], outcomes)


def lock(length, **settings):
    """The wrong action goes back to the start, and the end pays 1."""

    def outcomes(place, action):
        if action == "wrong":
            return [(1, 0, 0)]
        return [(1, None, 1) if place == length - 1 else (1, place + 1, 0)]

    return alone(0, lambda _: ["right", "wrong"], outcomes, **settings)


def from_table(table, **settings):
    """One player's game from `{state: {action: outcomes}}`, which starts at the first state."""
    return alone(next(iter(table)), table.get, lambda state, own: table[state][own], **settings)


def oshi_zumo(coins=6, edge=3, **settings):
    """Both bid at once, and the higher bid pushes a token. Two bids of 0 repeat the state."""

    def outcomes(state, a, b):
        mine, theirs, place = state[0] - a, state[1] - b, state[2] + (a > b) - (a < b)
        if abs(place) == edge or mine == theirs == 0:
            return [(1, None, (place > 0) - (place < 0))]
        return [(1, (mine, theirs, place), 0)]

    def bids(state):
        return range(state[0] + 1), range(state[1] + 1)

    return sejax.Game.from_rules((coins, coins, 0), bids, outcomes, **{"discount": 1} | settings)


SMALL = 0, 1, 0, 1, 0, 0  # the movers of the layout that small games share


@functools.cache
def _template(movers):
    return sejax.Game.from_rules(
        dict.fromkeys(range(len(movers)), 1 / len(movers)),
        lambda state: ([], [0, 1]) if movers[state] else ([0, 1], []),
        lambda state, *_: [(0.5, state, 0), (0.5, None, 1)],
        discount=1,
    )


def as_game(plain, starts=None):
    """A game of the oracle's, which starts at any of its first `starts` states.

    Games with the same movers share their programs.
    """
    template = _template(tuple(int(mover) for mover, _ in plain))
    listed = [action for _, actions in plain for action in actions]
    tables = np.array([[(p, len(plain) if s is None else s, r) for p, s, r in a] for a in listed])
    is_start = np.arange(len(plain)) < (starts or len(plain))
    changes = {"initial": np.asarray(is_start / is_start.sum(), template.initial.dtype)}
    for name, table in zip(
        ("probabilities", "successors", "rewards"), np.moveaxis(tables, -1, 0), strict=True
    ):
        changes[name] = np.array(getattr(template, name))
        changes[name][: len(listed)] = table
    return dataclasses.replace(template, **jax.device_put(changes))


def small(table, starts=1):
    """A game of turns from `{state: actions}`, with one or two actions and outcomes of each.

    `SMALL` says who moves at each state. At those that are left out, play ends and pays nothing.
    """

    def doubled(outcomes):
        return outcomes if len(outcomes) == 2 else [(0.5, *outcomes[0][1:])] * 2

    plain = []
    for state, mover in enumerate(SMALL):
        actions = table.get(state, [[(1, None, 0)]])
        plain.append((mover, [doubled(actions[0]), doubled(actions[-1])]))
    return as_game(plain, starts)


def _costing_1(successors, chances, start=0):
    """`from_stationary`'s arrays for `[S, A, K]` successors, of which `S` is the end."""
    states, actions, outcomes = successors.shape
    cells = np.repeat(np.arange(states * actions), outcomes), successors.ravel()
    chances = np.broadcast_to(chances, successors.shape).ravel()
    return {
        "transitions": sparse.csr_array((chances, cells), ((states + 1) * actions, states + 1)),
        "rewards": -np.ones((states + 1, actions, 1)),
        "initial": np.eye(1, states + 1, start)[0],
        "terminal": np.arange(states + 1) == states,
    }


def corridor(states):
    """Moves left and right, with the way out on the right."""
    places = np.arange(states)
    return _costing_1(np.stack([np.maximum(places - 1, 0), places + 1], 1)[..., None], 1.0)


def walk(states):
    """A fair walk from the middle, with a way out on both sides."""
    places = np.arange(states)
    return _costing_1(
        np.stack([(places - 1) % (states + 1), places + 1], 1)[:, None], 0.5, states // 2
    )


def open_grid(states, slip=0.0):
    """A square with the way out in the far corner. A move may `slip` to either side."""
    side = round(states**0.5)
    cells = np.stack(divmod(np.arange(side**2), side), -1)[:, None]
    ahead = np.clip(cells + np.array([(-1, 0), (0, 1), (1, 0), (0, -1)]), 0, side - 1) @ [side, 1]
    ahead[-1] = side**2
    ways = np.stack([np.roll(ahead, turn, 1) for turn in (0, 1, -1)], -1)
    return _costing_1(ways, [1 - 2 * slip, slip, slip]) if slip else _costing_1(ways[..., :1], 1.0)
