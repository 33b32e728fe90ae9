"""From the walk's layers to a `Game`, merging states that are the same in every respect."""

from collections import defaultdict

import numpy as np

from sejax import checks
from sejax.formats.openspiel.walk import END, Node, Outcome
from sejax.model.game import Game, assemble
from sejax.model.layout import Layout, ranks
from sejax.model.names import Names


def to_game(
    source: str, layers: list[list[Node]], starts: tuple[Outcome, ...], bounds: tuple[float, float]
) -> Game:
    layers, initial = _merge(layers, starts)
    nodes = [node for layer in layers for node in layer]
    rows, columns = ([len(node.actions[player]) for node in nodes] for player in (0, 1))
    # A waiting player plays 0.
    max_actions, min_actions = (
        [max(action, 0) for node in nodes for action in node.actions[player]] for player in (0, 1)
    )
    layout = Layout([len(layer) for layer in layers], rows, columns, max_actions, min_actions)
    names = Names(
        source,
        tuple(node.name for node in nodes),
        *(tuple(name for node in nodes for name in node.action_names[player]) for player in (0, 1)),
    )

    edges = [edge for node in nodes for edge in node.edges]
    supports = np.array([len(edge) for edge in edges])
    shape = len(edges), int(supports.max())
    checks.game_fits(source, len(nodes), shape[0] * shape[1], "Choose smaller settings.")
    table = np.full((*shape, 3), (END, 0.0, 0.0))
    table[np.repeat(np.arange(len(edges)), supports), ranks(supports)] = [
        outcome for edge in edges for outcome in edge
    ]
    states, rewards, probabilities = np.moveaxis(table, -1, 0)
    next_starts = layout.layer_starts[layout.layers[layout.edge_nodes] + 1, None]
    successors = np.where(states == END, layout.end, next_starts + states.astype(np.int32))
    return assemble(
        layout, successors, rewards, bounds, probabilities, np.array(initial), names=names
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
