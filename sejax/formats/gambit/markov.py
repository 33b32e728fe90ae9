"""A tree with information sets, as a Markov game.

A player who cannot tell some nodes apart, all of which come next after one node of the other
player, might as well have moved at the same time. Any other information set hides something.
"""

import collections
from array import array
from collections.abc import Hashable

import numpy as np

from sejax import checks
from sejax.formats.edge_list import END, EdgeList
from sejax.formats.gambit.extensive import CHANCE, InformationSet, Node
from sejax.formats.gambit.tokens import Tokens
from sejax.model.names import Names

_Spread = list[tuple[float, Node]]  # where chance leads, and how probably
_WAITS = (None,)


def edge_list(root: Node, tokens: Tokens) -> EdgeList:
    """Convert a Gambit tree to edges. A play's last step pays all the payoffs along it."""
    starts = [(chance, node) for chance, node in _through_chance(root) if chance]
    states = [node for _, node in starts]
    actions: tuple[list[Hashable], list[Hashable]] = [], []
    counts, supports, successors = (array("q"), array("q")), array("q"), array("q")
    probabilities, rewards = array("d"), array("d")
    numbers: dict[Node, int] = {}
    for state in states:  # which grow meanwhile
        both, edges = _stage(state, tokens, len(successors))
        for player, own in enumerate(both):
            actions[player].extend(own)
            counts[player].append(len(own))
        for edge in edges:
            possible = [(chance, node) for chance, node in edge if chance]
            supports.append(len(possible))
            for chance, node in possible:
                if node.information and numbers.setdefault(node, len(states)) == len(states):
                    states.append(node)
                successors.append(numbers.get(node, END))
                probabilities.append(chance)
                rewards.append(0 if node.information else node.paid)
    uses = collections.Counter(state.label for state in states)
    labels = (
        s.label if s.label and uses[s.label] == 1 else f"{s.label} node {s.number}".lstrip()
        for s in states
    )
    return EdgeList(
        np.asarray(counts[0]),
        np.asarray(counts[1]),
        np.asarray(supports),
        np.asarray(successors),
        np.asarray(probabilities),
        np.asarray(rewards),
        np.array([chance for chance, _ in starts]),
        Names("gambit", tuple(labels), tuple(actions[0]), tuple(actions[1])),
    )


def _stage(
    state: Node, tokens: Tokens, outcomes_so_far: int
) -> tuple[tuple[tuple[Hashable, ...], ...], list[_Spread]]:
    """Both players' actions, and the outcomes of each joint action, row by row."""
    mover = state.information
    if mover is None:  # the play is over before anyone has moved
        return (_WAITS, _WAITS), [[(1.0, state)]]
    if _hides(mover):
        raise _hidden(mover, tokens)
    spreads = [_through_chance(child) for child in state.children]
    met = collections.Counter(
        node.information for spread in spreads for _, node in spread if _hides(node.information)
    )
    if not met:
        return (mover.actions, _WAITS) if mover.player == 1 else (_WAITS, mover.actions), spreads
    reply = next(iter(met))
    assert reply is not None
    if len(met) > 1 or reply.player == mover.player or met[reply] != reply.size:
        raise _hidden(reply, tokens)
    outcomes = outcomes_so_far + sum(map(len, spreads)) * len(reply.actions)
    checks.game_fits("its game", 0, outcomes, "")

    def after(spread: _Spread, action: int) -> _Spread:
        return [
            result
            for chance, node in spread
            for result in _through_chance(
                node.children[action] if node.information is reply else node, chance
            )
        ]

    replies = range(len(reply.actions))
    if mover.player == 1:
        return (mover.actions, reply.actions), [after(s, b) for s in spreads for b in replies]
    return (reply.actions, mover.actions), [after(s, a) for a in replies for s in spreads]


def _through_chance(node: Node, reach: float = 1.0) -> _Spread:
    found, pending = [], [(reach, node)]
    while pending:
        reach, node = pending.pop()
        if node.information and node.information.player == CHANCE:
            branches = zip(node.information.probabilities, node.children, strict=True)
            pending += reversed([(reach * chance, child) for chance, child in branches])
        else:
            found.append((reach, node))
    return found


def _hides(information: InformationSet | None) -> bool:
    return information is not None and information.size > 1 and len(information.actions) > 1


def _hidden(information: InformationSet, tokens: Tokens) -> ValueError:
    return tokens.error(
        f"the game has hidden information, and sejax needs both players to see the state. Player "
        f"{information.player} cannot tell this node from {information.size - 1} more, and they "
        "are not the replies to one simultaneous move.",
        information.position,
    )
