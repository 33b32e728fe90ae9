"""From the walk's layers to an edge list, merging states that are the same in every respect."""

from collections import defaultdict

import numpy as np

from sejax.formats.edge_list import END, EdgeList
from sejax.formats.openspiel.walk import Node, Outcome
from sejax.model.names import Names


def edge_list(source: str, layers: list[list[Node]], starts: tuple[Outcome, ...]) -> EdgeList:
    layers, initial = _merge(layers, starts)
    nodes = [node for layer in layers for node in layer]
    rows, columns = (np.array([len(node.actions[player]) for node in nodes]) for player in (0, 1))
    # A waiting player plays 0.
    max_actions, min_actions = (
        np.array([max(a, 0) for node in nodes for a in node.actions[player]]) for player in (0, 1)
    )
    names = Names(
        source,
        tuple(node.name for node in nodes),
        *(tuple(name for node in nodes for name in node.action_names[player]) for player in (0, 1)),
    )
    edges = [edge for node in nodes for edge in node.edges]
    supports = np.array([len(edge) for edge in edges])
    states, rewards, chances = np.array([outcome for edge in edges for outcome in edge], float).T
    sizes = [len(layer) for layer in layers]
    next_starts = np.cumsum(sizes).repeat(sizes).repeat(rows * columns).repeat(supports)
    successors = np.where(states == END, END, next_starts + states.astype(int))
    actions = max_actions, min_actions
    return EdgeList(
        rows, columns, supports, successors, chances, rewards, np.array(initial), names, actions
    )


def _merge(
    layers: list[list[Node]], starts: tuple[Outcome, ...]
) -> tuple[list[list[Node]], list[float]]:
    """The merged layers, and the first one's probabilities.

    Deepest layer first, states merge if their names, actions and outcomes are all equal.
    """
    merged: list[list[Node]] = [[]]
    numbers: list[int] = []  # of the next layer's states, after merging
    for layer in reversed(layers):
        distinct: dict[Node, int] = {}
        renumbered = (
            node._replace(edges=tuple(_renumber(edge, numbers, merged[-1]) for edge in node.edges))
            for node in layer
        )
        numbers = [distinct.setdefault(node, len(distinct)) for node in renumbered]
        merged.append(list(distinct))
    first = merged.pop()
    starts = _renumber(starts, numbers, first)
    # One first state for each start, so that playback finds namesakes here by their place too.
    merged.append([first[state] for state, _, _ in starts])
    return merged[:0:-1], [chance for _, _, chance in starts]


def _renumber(
    edge: tuple[Outcome, ...], numbers: list[int], following: list[Node]
) -> tuple[Outcome, ...]:
    """The outcomes in the merged numbering, with those that are alike added up."""
    edge = tuple((END if s == END else numbers[s], reward, chance) for s, reward, chance in edge)
    if len(edge) == 1:
        return edge
    states = {state for state, _, _ in edge} - {END}
    if len({following[state].name for state in states}) < len(states):
        return edge  # playback can tell namesakes apart only by their place among the outcomes
    chances: dict[tuple[int, float], float] = defaultdict(float)
    for state, reward, chance in edge:
        chances[state, reward] += chance
    return tuple((state, reward, chance) for (state, reward), chance in sorted(chances.items()))
