"""Back-ups of every state, a block of states at a time. Trip counts depend on the layout alone."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._compile import xla
from sejax.model.game import Game
from sejax.model.layout import Layout, Shape
from sejax.model.policy import Policy
from sejax.model.stage import Stage, Strategies, is_over_nodes, map_entries, stage_of

T = TypeVar("T")

# One state's entries of the tables, as `Stage.write` takes them, from those of its successors.
BackUp = Callable[[Stage, T], Any]

_NO_NODE = -1
_EXTRA_STRETCHES = 1  # each compiles a back-up once more


class _Stretch(NamedTuple):
    """A loop, each turn of which backs up one block of each of some groups."""

    shapes: list[Shape]
    blocks: list[np.ndarray]  # [turns, nodes] for each shape


def plan_all(layout: Layout, back_up: BackUp[T], tables: T) -> T:
    """Backward induction over a layered game."""
    for shapes, blocks in _stretches(layout):

        def turn(tables: T, block: list[Array], shapes: list[Shape] = shapes) -> tuple[T, None]:
            for shape, nodes in zip(shapes, block, strict=True):
                tables = _back_up_block(layout, shape, nodes, back_up, tables, tables)
            return tables, None

        tables = lax.scan(turn, tables, blocks)[0]
    return tables


def sweep(layout: Layout, back_up: BackUp[T], tables: T) -> T:
    """Back up every state at once, from `tables` as they were."""
    written = tables
    for shape, nodes in layout.groups.items():
        written = _back_up_block(layout, shape, xla.unfolded(nodes), back_up, tables, written)
    return written


def tabulate(game: Game, strategies: Callable[[Stage], Any]) -> Policy:
    """The policy that plays `strategies(stage)` at every state."""
    return sweep(game.layout, lambda stage, _: Strategies(*strategies(stage)), blank_policy(game))


def blank_policy(game: Game) -> Policy:
    return Policy(game.edge_table(0), game.edge_table(0))


def _back_up_block(
    layout: Layout, shape: Shape, nodes: Array, back_up: BackUp[T], read: T, written: T
) -> T:
    stages = jax.vmap(lambda node: stage_of(layout, node, shape))(jnp.maximum(nodes, 0))
    entries = jax.vmap(lambda stage: back_up(stage, read))(stages)

    def scatter(table: Array, slots: Array, entry: Array) -> Array:
        wanted = (slots >= 0) & lax.expand_dims(nodes != _NO_NODE, range(1, slots.ndim))
        slots = jnp.where(wanted, slots, len(table))
        return table.at[slots].set(entry.astype(table.dtype), mode="drop")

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


def _stretches(layout: Layout) -> list[_Stretch]:
    """Loops that back up the deepest layer first, and need no branch.

    A block is as long as its group's average layer. That keeps both the padding and the number of
    blocks within twice the least possible, even where layers grow exponentially.
    """
    shapes, order = list(layout.groups), []
    for group, nodes in enumerate(layout.groups.values()):
        layers, firsts = np.unique(layout.layers[nodes], return_index=True)
        length = -(-len(nodes) // len(layers))
        for layer, members in zip(layers, np.split(nodes, firsts[1:]), strict=True):
            padded = np.pad(members, (0, -len(members) % length), constant_values=_NO_NODE)
            order += [(-layer, group, block) for block in padded.reshape(-1, length)]
    order.sort(key=lambda item: item[:2])

    runs = [
        _Stretch([shapes[group]], [np.stack([block for _, _, block in items])])
        for group, items in itertools.groupby(order, key=lambda item: item[1])
    ]
    if len(runs) <= len(shapes) + _EXTRA_STRETCHES:
        return runs
    # The groups take turns, and one that has nothing to do gets an empty block.
    groups = np.array([group for _, group, _ in order])
    turns = np.r_[0, np.cumsum(groups[1:] <= groups[:-1])]
    lengths = {group: len(block) for _, group, block in order}
    blocks = [np.full((turns[-1] + 1, lengths[g]), _NO_NODE, np.int32) for g in range(len(shapes))]
    for turn, (_, group, block) in zip(turns, order, strict=True):
        blocks[group][turn] = block
    return [_Stretch(shapes, blocks)]
