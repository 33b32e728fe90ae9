"""Games and a learner on which a careless verdict is wrong."""

import re

import sejax
from tests.sweep.support import ROOT


def alone(start, actions, outcomes, **time):
    return sejax.Game.from_rules(
        start, lambda _: (actions, []), lambda state, move, _: outcomes(state, move), **time
    )


def cliff():
    """Sutton and Barto's cliff walk, 12 wide, where one move in ten fails."""

    def outcomes(cell, step):
        x, y = min(max(cell[0] + step[0], 0), 11), min(max(cell[1] + step[1], 0), 3)
        arrival = ((x, y), -1) if y or not x else (None, -1) if x == 11 else ((0, 0), -100)
        return [(0.9, *arrival), (0.1, cell, -1)]

    return alone((0, 0), [(0, 1), (1, 0), (0, -1), (-1, 0)], outcomes, horizon=50)


def _lock(wrong, success, **time):
    """Eight right digits pay 1. A wrong one ends the game, and pays its entry of `wrong`."""

    def outcomes(place, digit):
        if miss := (digit - place) % 3:
            return [(1, None, wrong[miss - 1])]
        onward = (None, 1) if place == 7 else (place + 1, 0)
        return [(success, *onward)] + [(1 - success, None, 0)] * (success < 1)

    return alone(0, range(3), outcomes, **time)


def jamming_lock():
    return _lock((0.1, 0.1), success=0.9)


def guarded_lock(success=1, discount=None):
    return _lock((0, -1e9), success, discount=discount)


def guides_rmax():
    """The class as the guide to writing a learner has it."""
    page = (ROOT / "docs/how-to/own-learner.md").read_text()
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    (rmax,) = (block for block in blocks if "class RMax" in block)
    names = {"__name__": __name__}
    exec(blocks[0] + rmax.partition("\nassert")[0], names)
    return names["RMax"]
