"""Well-known games with loops and no discount."""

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
