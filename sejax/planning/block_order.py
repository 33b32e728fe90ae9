"""Cutting a game into blocks of states, in loops that go deepest first and need no branch."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from sejax._compile import xla
from sejax.model.layout import Layout
from sejax.planning.blocks import NO_NODE, Adjacent, Scattered

_EXTRA_LOOPS = 1  # each compiles a backup once more
_CACHED_EDGES = 256  # in a block that stays in a CPU's nearest cache


class Loop(NamedTuple):
    """A compiled loop that backs up one block of each of its kinds in every iteration."""

    kinds: list[Adjacent | Scattered]
    blocks: list[np.ndarray]  # [turns, ...] for each kind


class _Block(NamedTuple):
    layer: int
    kind: Any
    numbers: np.ndarray


def adjacent(layout: Layout) -> list[Loop] | None:
    """Cut the game into blocks of consecutive states, or give None if its layers are too mixed."""
    labels = np.stack([layout.layers, layout.rows, layout.columns])
    firsts = np.flatnonzero(np.r_[True, np.diff(labels).any(axis=0)])
    counts = np.diff(firsts, append=layout.end)
    sizes, size_of = np.unique(labels[1:, firsts].T, axis=0, return_inverse=True)
    if len(sizes) > len(layout.groups) + _EXTRA_LOOPS or len(firsts) > 2 * len(
        np.unique(layout.buckets[:-1])
    ):
        return None

    def cut(most_edges: int) -> list[Loop] | None:
        blocks = []
        for index, (rows, columns) in enumerate(sizes.tolist()):
            own, size = size_of.ravel() == index, rows * columns
            shape = [*layout.groups][layout.node_groups[firsts[own][0]]]
            length = min(_length(counts[own]), max(most_edges // size, 1))
            kind = Adjacent(shape, rows, columns, length)
            for first, count in zip(firsts[own], counts[own], strict=True):
                for node in range(first, first + count, length):
                    edge = layout.first_edges[node]
                    # A block that would pass the tables' end starts earlier.
                    room = min(layout.end - node, (layout.num_edges - edge) // size)
                    early = max(length - room, 0)
                    if early > min(node, edge // size):
                        return None
                    stop = early + min(length, first + count - node)
                    numbers = np.array([node - early, edge - early * size, early, stop], np.int32)
                    blocks.append(_Block(layout.layers[node], kind, numbers))
        return _in_loops(blocks, idle=0)

    whole = cut(layout.num_edges)
    # Where kinds take turns, more blocks would be more idle ones too.
    is_worth_cutting = whole is not None and xla.on_cpu() and len(whole[0].kinds) == 1
    return cut(_CACHED_EDGES) if is_worth_cutting else whole


def scattered(layout: Layout) -> list[Loop]:
    blocks = []
    for shape, nodes in layout.groups.items():
        layers, firsts, counts = np.unique(layout.layers[nodes], True, return_counts=True)
        length = _length(counts)
        for layer, members in zip(layers, np.split(nodes, firsts[1:]), strict=True):
            padded = np.pad(members, (0, -len(members) % length), constant_values=NO_NODE)
            blocks += [_Block(layer, Scattered(shape), one) for one in padded.reshape(-1, length)]
    return _in_loops(blocks, idle=NO_NODE)


def _length(counts: np.ndarray) -> int:
    """Choose the number of states in a block.

    The average keeps both the padding and the number of blocks within twice the least possible,
    even where layers grow exponentially. An accelerator pays for each block it launches.
    """
    average = -(-int(counts.sum()) // len(counts))
    return int(counts.max()) if counts.max() <= 2 * average and not xla.on_cpu() else average


def _in_loops(blocks: list[_Block], idle: int) -> list[Loop]:
    blocks = sorted(blocks, key=lambda block: -block.layer)
    like = {block.kind: block.numbers for block in blocks}
    places = {kind: place for place, kind in enumerate(like)}
    blocks.sort(key=lambda block: (-block.layer, places[block.kind]))
    loops = [
        Loop([kind], [np.stack([block.numbers for block in same])])
        for kind, same in itertools.groupby(blocks, key=lambda block: block.kind)
    ]
    if len(loops) <= len(like) + _EXTRA_LOOPS:
        return loops
    # The kinds take turns, and one that has nothing to do gets an idle block.
    turns = np.r_[0, np.cumsum(np.diff([places[block.kind] for block in blocks]) <= 0)]
    tables = [np.full((turns[-1] + 1, len(one)), idle, np.int32) for one in like.values()]
    for turn, block in zip(turns, blocks, strict=True):
        tables[places[block.kind]][turn] = block.numbers
    return [Loop([*like], tables)]
