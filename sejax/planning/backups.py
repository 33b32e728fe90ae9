"""Applying a backup to many states: to all of them a block at a time, or to those on a worklist."""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax.model.game import Game
from sejax.model.layout import Layout, Shape
from sejax.model.policy import Policy
from sejax.model.stage import Stage, Strategies, is_over_nodes, map_entries, stage_of
from sejax.planning.worklist import BackupLog, Worklist

T = TypeVar("T")

# One state's entries of the tables, as `Stage.write` takes them, from those of its successors.
BackUp = Callable[[Stage, T], Any]

_NO_NODE = -1
_EXTRA_LOOPS = 1  # each compiles a backup once more


def backward_induction(layout: Layout, back_up: BackUp[T], tables: T) -> T:
    """Back up every state of a layered game, deepest first."""
    for shapes, blocks in _in_loops(layout):

        def turn(tables: T, own: list[Any], shapes: list[Shape] = shapes) -> tuple[T, None]:
            for shape, nodes in zip(shapes, own, strict=True):
                tables = _back_up_block(layout, shape, nodes, back_up, tables, tables)
            return tables, None

        tables = lax.scan(turn, tables, blocks)[0]
    return tables


def sweep(layout: Layout, back_up: BackUp[T], tables: T) -> T:
    """Back up every state at once, from `tables` as they were."""
    written = tables
    for shape, nodes in layout.groups.items():
        written = _back_up_block(layout, shape, nodes, back_up, tables, written)
    return written


def back_up_listed(
    layout: Layout, back_up: BackUp[T], tables: T, states: Worklist, log: BackupLog | None = None
) -> tuple[T, Worklist, Any]:
    """Back up each of `states` once. Returns the tables, the emptied list and the extended log."""

    def visit(stage: Stage, rest: Worklist, carry: Any) -> tuple[Worklist, Any]:
        tables, log = carry
        return rest, (stage.write(tables, back_up(stage, tables)), log and log.append(stage.node))

    states, (tables, log) = states.drain(layout, visit, (tables, log))
    return tables, states, log


def tabulate(game: Game, strategies: Callable[[Stage], Any]) -> Policy:
    """The policy that plays `strategies(stage)` at every state."""
    return sweep(game.layout, lambda stage, _: Strategies(*strategies(stage)), blank_policy(game))


def blank_policy(game: Game) -> Policy:
    return Policy(game.edge_table(0), game.edge_table(0))


def _back_up_block(
    layout: Layout, shape: Shape, nodes: Any, back_up: BackUp[T], read: T, written: T
) -> T:
    """Back up these `[n]` nodes from the tables in `read`, and put their entries in `written`."""
    stages = jax.vmap(lambda node: stage_of(layout, node, shape))(jnp.maximum(nodes, 0))
    entries = jax.vmap(lambda stage: back_up(stage, read))(stages)

    def scatter(table: Array, slots: Any, entry: Array) -> Array:
        slots = jnp.where(lax.expand_dims(nodes != _NO_NODE, range(1, slots.ndim)), slots, -1)
        entry = entry.astype(table.dtype)
        return table.at[slots].set(entry, mode="drop", wrap_negative_indices=False)

    def write(table: Any, entry: Any) -> Any:
        if isinstance(entry, Strategies):
            parts = map(scatter, table, jax.vmap(_slots)(stages), entry)
            return jax.tree.unflatten(jax.tree.structure(table), parts)
        if is_over_nodes(table, entry[0]):
            return scatter(table, nodes, entry)
        return scatter(table, jax.vmap(lambda stage: stage.edges)(stages), entry)

    return map_entries(write, written, entries)


def _slots(stage: Stage) -> list[Array]:
    """Where a policy keeps each player's actions; -1 on the padding."""
    ranks = (lax.iota(jnp.int32, len(mask)) for mask in stage.masks)
    pairs = zip(stage.masks, ranks, strict=True)
    return [jnp.where(mask, stage.first_edge + rank, -1) for mask, rank in pairs]


def _in_loops(layout: Layout) -> list[tuple[list[Shape], list[np.ndarray]]]:
    """Cut a game with a horizon into blocks of one shape, in a few loops that go deepest first.

    Returns:
        For each loop its shapes, and for each of those the `[turns, states]` nodes to back up.
    """
    blocks = []
    for shape, nodes in layout.groups.items():
        layers, firsts, counts = np.unique(layout.layers[nodes], True, return_counts=True)
        # The average keeps both the padding and the number of blocks within twice the least
        # possible, even where layers grow exponentially.
        length = -(-len(nodes) // len(counts))
        for layer, members in zip(layers, np.split(nodes, firsts[1:]), strict=True):
            padded = np.pad(members, (0, -len(members) % length), constant_values=_NO_NODE)
            blocks += [(layer, shape, one) for one in padded.reshape(-1, length)]
    blocks.sort(key=lambda block: -block[0])
    lengths = {shape: len(nodes) for _, shape, nodes in blocks}
    places = {shape: place for place, shape in enumerate(lengths)}
    blocks.sort(key=lambda block: (-block[0], places[block[1]]))
    loops = [
        ([shape], [np.stack([nodes for *_, nodes in same])])
        for shape, same in itertools.groupby(blocks, key=lambda block: block[1])
    ]
    if len(loops) <= len(places) + _EXTRA_LOOPS:
        return loops
    # The shapes take turns, and one that has nothing to do gets an idle block.
    turns = np.r_[0, np.cumsum(np.diff([places[shape] for _, shape, _ in blocks]) <= 0)]
    tables = [np.full((turns[-1] + 1, length), _NO_NODE, np.int32) for length in lengths.values()]
    for turn, (_, shape, nodes) in zip(turns, blocks, strict=True):
        tables[places[shape]][turn] = nodes
    return [([*places], tables)]
