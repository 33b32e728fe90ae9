"""The part of a game that every learner knows beforehand: its states and legal actions."""

import hashlib
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

NEARLY_ONE = 1 - 2.0**-32  # the discount under which endless play is counted, in place of 1
# Each shape compiles its own copy of the per-state code.
_MOST_SHAPES_PER_KIND = 3


class Shape(NamedTuple):
    """The padded size at which a group of states is computed."""

    rows: int
    columns: int
    is_group: bool = False  # or the size that holds any state
    is_exact: bool = False  # whether no state of the group needs padding


class Slots(NamedTuple):
    """One player's legal actions in every state, and where a policy keeps their weights."""

    slot: np.ndarray  # [actions]
    layer: np.ndarray  # [actions]
    state: np.ndarray  # [actions], within the layer
    action: np.ndarray  # [actions], as the user numbers it


class Layout:
    """Numbers a game's states (*nodes*) and legal joint actions (*edges*).

    Nodes run layer by layer. Node `n` owns `rows[n] * columns[n]` consecutive edges, row by row.
    One more node, `end`, stands for the end of an episode and owns the padding edges: steps past
    the end read and write there, so kernels need no mask for them.

    With a `discount` the game is *stationary*: it has one layer, whose edges lead back into it.

    A layout is static under `jit`. Instances of a family share one, however they are batched.
    """

    def __init__(
        self,
        layer_sizes: ArrayLike,  # [H]
        rows: ArrayLike,  # [N], the max player's number of legal actions
        columns: ArrayLike,  # [N], the min player's
        max_actions: ArrayLike | None = None,  # [rows.sum()], their numbers; 0, 1, ... by default
        min_actions: ArrayLike | None = None,  # [columns.sum()]
        action_counts: tuple[int, int] | None = None,  # A and B of the dense format
        discount: float | None = None,  # from 0 to 1
        mean_length: float | None = None,  # of an episode that never ends, if the discount is 1
    ) -> None:
        self.discount = None if discount is None else float(discount)
        self.mean_length = None if mean_length is None else float(mean_length)
        self.layer_sizes = np.asarray(layer_sizes, np.int32)
        self.rows = np.asarray(rows, np.int32)
        self.columns = np.asarray(columns, np.int32)
        self.max_actions = np.asarray(_default(max_actions, self.rows), np.int32)
        self.min_actions = np.asarray(_default(min_actions, self.columns), np.int32)
        self.action_counts = action_counts or (
            int(self.max_actions.max()) + 1,
            int(self.min_actions.max()) + 1,
        )
        self.horizon = len(self.layer_sizes)  # 1 if stationary
        self.end = len(self.rows)
        self.layer_starts = _starts(self.layer_sizes)  # [H + 1]
        self.first_edges = _starts(self.rows * self.columns)  # [N + 1]
        self.num_edges = int(self.first_edges[-1])
        # The padding lets the last node be read as widely as the widest.
        self.padded_edges = self.num_edges + int(max(self.rows.max(), self.columns.max()))

    @cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256(repr((self.horizon, self.end, self.action_counts)).encode())
        if self.discount is not None:
            digest.update(repr((self.discount, self.mean_length)).encode())
        for part in (self.layer_sizes, self.rows, self.columns, self.max_actions, self.min_actions):
            digest.update(np.ascontiguousarray(part).data)
        return digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._digest == other._digest

    def __repr__(self) -> str:
        time = f"horizon={self.horizon}" if self.discount is None else f"discount={self.discount}"
        return f"Layout({time}, states={self.end}, edges={self.num_edges})"

    @cached_property
    def layers(self) -> np.ndarray:  # [N]
        return np.repeat(np.arange(self.horizon, dtype=np.int32), self.layer_sizes)

    @cached_property
    def edge_nodes(self) -> np.ndarray:  # [E]
        return np.repeat(np.arange(self.end, dtype=np.int32), self.rows * self.columns)

    @cached_property
    def edge_actions(self) -> tuple[np.ndarray, np.ndarray]:
        """[E] each: the places of each edge's two actions in `max_actions` and `min_actions`."""
        nodes = self.edge_nodes
        row, column = np.divmod(ranks(self.rows * self.columns), self.columns[nodes])
        return _starts(self.rows)[nodes] + row, _starts(self.columns)[nodes] + column

    @cached_property
    def edge_places(self) -> tuple[np.ndarray, ...]:
        """[E] each: every edge's index in a dense `[H, S, A, B]` array."""
        steps, (rows, columns) = self.layers[self.edge_nodes], self.edge_actions
        states = self.edge_nodes - self.layer_starts[steps]
        return steps, states, self.max_actions[rows], self.min_actions[columns]

    @cached_property
    def slots(self) -> tuple[Slots, Slots]:
        """Where a policy keeps each player's probabilities: the max player's, then the min's."""

        def of(counts: np.ndarray, actions: np.ndarray) -> Slots:
            nodes = np.repeat(np.arange(self.end), counts)
            layers = self.layers[nodes]
            slots = self.first_edges[nodes] + ranks(counts)
            return Slots(slots, layers, nodes - self.layer_starts[layers], actions)

        return of(self.rows, self.max_actions), of(self.columns, self.min_actions)

    @cached_property
    def groups(self) -> dict[Shape, np.ndarray]:
        """The nodes computed at each shape, so that a few wide states do not widen the rest.

        Max's turns, min's turns and simultaneous states never share one.
        """
        kinds = np.where(self.columns > 1, 1 + (self.rows > 1), 0)
        groups = {}
        for kind in np.unique(kinds):
            nodes = np.flatnonzero(kinds == kind).astype(np.int32)
            for rows, columns in _padded_sizes(self.rows[nodes], self.columns[nodes]):
                fits = (self.rows[nodes] <= rows) & (self.columns[nodes] <= columns)
                members, nodes = nodes[fits], nodes[~fits]
                exact = (self.rows[members] * self.columns[members] == rows * columns).all()
                groups[Shape(rows, columns, True, bool(exact))] = members
        return {shape: nodes for shape, nodes in groups.items() if len(nodes)}

    @cached_property
    def is_turn_based(self) -> bool:
        return not ((self.rows > 1) & (self.columns > 1)).any()

    @cached_property
    def widest(self) -> Shape:
        return Shape(int(self.rows.max()), int(self.columns.max()))

    @cached_property
    def node_groups(self) -> np.ndarray:
        """[N + 1]: each node's index in `groups`, and -1 for the end. Bytes stay in the cache."""
        indices = np.full(self.end + 1, -1, np.int8)
        for group, nodes in enumerate(self.groups.values()):
            indices[nodes] = group
        return indices

    @cached_property
    def action_table(self) -> np.ndarray:
        """[N + 1, 2]: each node's rows and columns. The end has one of each."""
        table = np.stack([np.append(self.rows, [1]), np.append(self.columns, [1])], axis=1)
        return table.astype(np.min_scalar_type(table.max()))

    @cached_property
    def edges_per_node(self) -> int | None:
        """The number of edges that each node has, if all have the same."""
        counts = np.unique(self.rows * self.columns)
        return int(counts[0]) if len(counts) == 1 else None

    @cached_property
    def buckets(self) -> np.ndarray:
        """[N + 1]: a number for each node's layer and group, by layer. The end has 0."""
        buckets = self.layers * len(self.groups) + self.node_groups[:-1]
        return np.append(buckets, [0]).astype(np.int32)


def ranks(counts: np.ndarray) -> np.ndarray:
    """Number the items of each group from 0: the counts `[2, 3]` give `[0, 1, 0, 1, 2]`."""
    return np.arange(counts.sum(), dtype=np.int32) - np.repeat(_starts(counts)[:-1], counts)


def _default(actions: ArrayLike | None, counts: np.ndarray) -> ArrayLike:
    return ranks(counts) if actions is None else actions


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)


def _padded_sizes(rows: np.ndarray, columns: np.ndarray) -> list[tuple[int, int]]:
    """A few sizes, smallest first, that hold every state; each saves a third of the work."""
    codes, counts = np.unique(rows.astype(np.int64) << 32 | columns, return_counts=True)
    rows, columns = codes >> 32, codes & 0xFFFFFFFF

    def work(sizes: list[tuple[int, int]]) -> float:
        areas = [np.where((rows <= a) & (columns <= b), a * b, np.inf) for a, b in sizes]
        return counts @ np.min(areas, axis=0)

    chosen = [(int(rows.max()), int(columns.max()))]
    while len(chosen) < _MOST_SHAPES_PER_KIND:
        best = min(
            ([*chosen, (int(a), int(b))] for a, b in zip(rows, columns, strict=True)), key=work
        )
        if work(best) > work(chosen) * 2 / 3:
            break
        chosen = best
    return sorted(chosen, key=math.prod)
