"""Games and a learner on which a careless verdict is wrong."""

import re

from tests.chance import beside, solitaire
from tests.sweep.support import ROOT


def cliff():
    """Sutton and Barto's cliff walk, 12 wide, where one move in ten fails."""

    def outcomes(cell, heading):
        x, y = beside(cell, heading, (12, 4))
        arrival = ((x, y), -1) if y or not x else (None, -1) if x == 11 else ((0, 0), -100)
        return [(0.9, *arrival), (0.1, cell, -1)]

    return solitaire((0, 0), 4, outcomes, unit=1, horizon=50)


def guarded_lock(success=1, discount=None):
    """Eight right digits pay 1. Of the two wrong ones, one pays nothing and one is forbidden."""

    def outcomes(place, digit):
        if miss := (digit - place) % 3:
            return [(1, None, 0 if miss == 1 else -1e9)]
        onward = (None, 1) if place == 7 else (place + 1, 0)
        return [(success, *onward)] + [(1 - success, None, 0)] * (success < 1)

    return solitaire(0, 3, outcomes, unit=1, discount=discount)


def guides_rmax():
    """The class as the guide to writing a learner has it."""
    page = (ROOT / "docs/how-to/own-learner.md").read_text()
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    (rmax,) = (block for block in blocks if "class RMax" in block)
    names = {"__name__": __name__}
    exec(blocks[0] + rmax.partition("\nassert")[0], names)
    return names["RMax"]
