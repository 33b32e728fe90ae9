"""Small games with chance that trap a learner in different ways. `unit` multiplies every reward."""

import functools

import jax
import numpy as np

import sejax

HEADINGS = [(0, 1), (1, 0), (0, -1), (-1, 0)]


def built(start, actions, outcomes, unit, return_bounds=None, **clock):
    """`Game.from_rules`, with rewards and return bounds in another unit."""

    def scaled(*move):
        return [(chance, to, unit * reward) for chance, to, reward in outcomes(*move)]

    bounds = return_bounds and tuple(unit * bound for bound in return_bounds)
    return sejax.Game.from_rules(start, actions, scaled, return_bounds=bounds, **clock)


def solitaire(start, count, outcomes, unit, **named):
    """A game in which only max chooses, among `count` actions."""
    return built(start, lambda _: (range(count), []), lambda s, a, _: outcomes(s, a), unit, **named)


def beside(cell, heading, size):
    return tuple(np.clip(np.add(cell, HEADINGS[heading % 4]), 0, np.subtract(size, 1)).tolist())


def lottery(unit=1, chance=0.02):
    """A sure 1, or a rare prize that is worth 2 on average."""
    tickets = [(1, None, 1)], [(chance, None, 2 / chance), (1 - chance, None, 0)]
    return solitaire(0, 2, lambda _, ticket: tickets[ticket], unit)


def lock(unit=1):
    """Eight digits, each of which may jam. A wrong one pays a little."""

    def outcomes(place, digit):
        opened = (0.9, place + 1, 0) if place < 7 else (0.9, None, 1)
        return [opened, (0.1, None, 0)] if digit == place % 3 else [(1, None, 0.1)]

    return solitaire(0, 3, outcomes, unit)


def river_swim(unit=1):
    """Strehl and Littman (2008), for 20 steps."""

    def outcomes(place, upstream):
        if not upstream:
            return [(1, max(place - 1, 0), 0 if place else 0.005)]
        chances = {0: (0, 0.4, 0.6), 5: (0.4, 0.6, 0)}.get(place, (0.05, 0.6, 0.35))
        return [(p, to, int(to == place == 5)) for to, p in enumerate(chances, place - 1) if p]

    return solitaire(0, 2, outcomes, unit, horizon=20)


def six_arms(unit=1):
    """Strehl and Littman (2008). The best room is behind the door that opens least often."""
    rooms = [(1, 50), (0.15, 133), (0.1, 300), (0.05, 800), (0.03, 1660), (0.01, 6000)]

    def outcomes(room, arm):
        if room == "hall":
            return [(rooms[arm][0], arm, 0), (1 - rooms[arm][0], "hall", 0)]
        pays = arm == room if room else arm != 4
        return [(1, room, rooms[room][1]) if pays else (1, "hall", 0)]

    return solitaire("hall", 6, outcomes, unit, discount=0.95)


def frozen_lake(unit=1):
    """Gymnasium's slippery lake of 4 by 4 cells."""
    ends = {(1, 1): 0, (3, 1): 0, (3, 2): 0, (0, 3): 0, (3, 3): 1}

    def outcomes(cell, heading):
        reached = (beside(cell, heading + slip, (4, 4)) for slip in (-1, 0, 1))
        return [(1 / 3, None if to in ends else to, ends.get(to, 0)) for to in reached]

    return solitaire((0, 0), 4, outcomes, unit, discount=0.99, return_bounds=(0, 1))


def cliff(unit=1):
    """Sutton and Barto's example 6.6, on 8 by 4 cells. One move in ten fails."""

    def outcomes(cell, heading):
        to = beside(cell, heading, (8, 4))
        falls = to[1] == 0 and 0 < to[0] < 7
        move = ((0, 0), -100) if falls else (None if to == (7, 0) else to, -1)
        return [(0.9, *move), (0.1, cell, -1)]

    return solitaire((0, 0), 4, outcomes, unit, horizon=25)


def rescaled(make, unit=1):
    arrays = make().to_dense()
    arrays["rewards"] = unit * np.asarray(arrays["rewards"])
    arrays["return_bounds"] = unit * np.asarray(arrays["return_bounds"])
    build = sejax.Game.from_stationary if "discount" in arrays else sejax.Game.from_dense
    return build(**arrays)


def turns():
    return sejax.games.stochastic(jax.random.key(0), states=20, depth=8, moves="turn_based")


def simultaneous():
    return sejax.games.stochastic(jax.random.key(0))


def soccer():
    return sejax.games.soccer(rows=3, columns=4)


def inventory(unit=1):
    """A shop orders up to 3 items a day, and meets a random demand. It stores at most 6."""

    def outcomes(stock, order):
        stock = min(stock + order, 6)
        cost = 2 * (order > 0) + order + 0.1 * stock
        demands = enumerate((0.3, 0.4, 0.2, 0.1))
        return [(p, max(stock - d, 0), 4 * min(stock, d) - cost) for d, p in demands]

    return solitaire(0, 4, outcomes, unit, discount=0.9)


def insurance(unit=1):
    """Each of five voyages may be insured for 1, against a loss of 100 that has the chance 0.03."""
    choices = [(0.97, 0, 2), (0.03, None, -100)], [(1, 0, 1)]
    return solitaire(0, 2, lambda _, insured: choices[insured], unit, horizon=5)


def penalties(unit=1):
    """Three penalty kicks by max, who needs two goals. Both choose a side or the middle."""
    scoring = [[0.4, 0.95, 0.9], [0.8, 0.1, 0.8], [0.85, 0.9, 0.55]]

    def outcomes(score, kick, dive):
        goals, misses = score
        goal = (None, 1) if goals else ((1, misses), 0)
        miss = (None, -1) if misses else ((goals, 1), 0)
        return [(scoring[kick][dive], *goal), (1 - scoring[kick][dive], *miss)]

    return built((0, 0), lambda _: (range(3), range(3)), outcomes, unit)


def duel(unit=1):
    """The players take turns to fire their one shot or to step closer, from 8 paces."""

    def outcomes(paces, *actions):
        sign = -1 if paces % 2 else 1
        if paces > 1 and not max(action or 0 for action in actions):
            return [(1, paces - 1, 0)]
        hits = 1 - paces / 9.5 if sign > 0 else 1 - paces / 11
        return [(hits, None, sign), (1 - hits, None, -sign)]

    return built(8, lambda paces: ([], [0, 1]) if paces % 2 else ([0, 1], []), outcomes, unit)


def inspection(unit=1):
    """Min works or shirks, and max may pay to inspect. A caught worker is watched for a while."""

    def outcomes(warnings, inspects, shirks):
        output = (0 if shirks else 2) - 0.5 * inspects
        if inspects and shirks:
            return [(0.7, min(warnings + 1, 3), output + 3 + warnings), (0.3, warnings, output)]
        return [(0.2, max(warnings - 1, 0), output), (0.8, warnings, output)]

    return built(0, lambda _: ([0, 1], [0, 1]), outcomes, unit, discount=0.9)


# The default bonuses were tuned on games like these,
TUNED_ON = {
    **{make.__name__: make for make in (lottery, lock, river_swim, six_arms, frozen_lake, cliff)},
    **{make.__name__: functools.partial(rescaled, make) for make in (turns, simultaneous, soccer)},
}
# and not on these.
HELD_OUT = {make.__name__: make for make in (inventory, insurance, penalties, duel, inspection)}
GAMES = TUNED_ON | HELD_OUT
