"""Backing up a block of states of one shape at once, wherever they lie or side by side."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax._compile import batches, xla
from sejax.model.layout import Layout, Shape
from sejax.model.stage import Stage, Strategies, is_over_nodes, map_entries, stage_of

T = TypeVar("T")

# One state's entries of the tables, as `Stage.write` takes them, from those of its successors.
BackUp = Callable[[Stage, T], Any]

NO_NODE = -1


class Scattered(NamedTuple):
    """A kind of block whose states lie anywhere in the tables, and are listed by node."""

    shape: Shape

    def back_up(self, layout: Layout, nodes: Array, back_up: BackUp[T], read: T, written: T) -> T:
        stages = jax.vmap(lambda node: stage_of(layout, node, self.shape))(jnp.maximum(nodes, 0))
        entries = jax.vmap(lambda stage: back_up(stage, read))(stages)

        def scatter(table: Array, slots: Array, entry: Array) -> Array:
            wanted = (slots >= 0) & lax.expand_dims(nodes != NO_NODE, range(1, slots.ndim))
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


@jax.tree_util.register_static
@dataclass(frozen=True)
class Adjacent:
    """`length` consecutive states of one size, so that their entries are slices of the tables.

    A block gives the first node and edge, and from which of the states up to which are wanted.
    """

    shape: Shape  # their group's
    rows: int
    columns: int
    length: int

    def back_up(self, layout: Layout, block: Array, back_up: BackUp[T], read: T, written: T) -> T:
        first_node, first_edge, start, stop = block
        places, size = lax.iota(jnp.int32, self.length), self.rows * self.columns

        def entries_at(place: Array) -> Any:
            own = first_node + place, first_edge + place * size
            counts = jnp.int32(self.rows), jnp.int32(self.columns)
            return back_up(_StageInBlock(*own, *counts, self.shape, self, first_edge, place), read)

        def window(table: Array, first: Array, entry: Array, width: int, span: int) -> _Window:
            """Prepare a block's new slice of a table, in which each state owns `span` slots."""
            entry = entry.astype(table.dtype).reshape(self.length, -1, *table.shape[1:])
            entry = _resized(entry, (self.length, span)).reshape(-1, *table.shape[1:])
            slots = lax.iota(jnp.int32, len(entry))
            wanted = (start * span <= slots) & (slots < stop * span)
            if width < span:
                wanted &= lax.rem(slots, jnp.int32(span)) < width
            wanted = lax.expand_dims(wanted, range(1, table.ndim))
            old = xla.get_range(table, first, len(entry))
            return _Window(first, jnp.where(wanted, entry, old))

        def windows_of(table: Any, entry: Any) -> Any:
            if isinstance(entry, Strategies):
                sides = zip(table, entry, (self.rows, self.columns), strict=True)
                parts = (window(own, first_edge, new, width, size) for own, new, width in sides)
                return jax.tree.unflatten(jax.tree.structure(table), parts)
            if is_over_nodes(table, entry[0]):
                return window(table, first_node, entry, 1, 1)
            return window(table, first_edge, entry[:, : self.rows, : self.columns], size, size)

        windows = map_entries(windows_of, written, jax.vmap(entries_at)(places))
        structure: Any
        tables, structure = jax.tree.flatten(written)
        changes = dict(enumerate(structure.flatten_up_to(windows)))
        changes = {place: new for place, new in changes.items() if isinstance(new, _Window)}
        entries = [new.entries for new in changes.values()]
        if not xla.on_cpu():  # or XLA would copy a table to read it while it writes another
            tables, entries = lax.optimization_barrier((tables, entries))
        for (place, new), own in zip(changes.items(), entries, strict=True):
            tables[place] = batches.put_range(tables[place], new.first, own)
        return jax.tree.unflatten(structure, tables)


class _Window(NamedTuple):
    first: Array  # []
    entries: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _StageInBlock(Stage):
    """A stage that reads its entries from one slice for its whole block, which avoids a gather."""

    _kind: Adjacent
    _block_edge: Array  # []
    _place: Array  # [], which counts from 0 along the `vmap` over the block

    def read(self, tables: Any) -> Any:
        def matrix(table: Array) -> Array:
            own = self._own(table).reshape(self._kind.rows, self._kind.columns, *table.shape[1:])
            return _resized(own, self.shape[:2])

        return jax.tree.map(matrix, tables)

    def _windows(self, tables: Any) -> Strategies:
        pairs = zip(tables, self.shape[:2], strict=True)
        return Strategies(*(_resized(self._own(table), (size,)) for table, size in pairs))

    def _own(self, table: Array) -> Array:
        length, size = self._kind.length, self._kind.rows * self._kind.columns
        window = xla.get_range(table, self._block_edge, length * size)
        return batches.own_row(window.reshape(length, size, *table.shape[1:]), self._place)


def _resized(array: Array, sizes: tuple[int, ...]) -> Array:
    """`array`, cut or padded with zeros along its first axes."""
    extra = [(0, new - old, 0) for new, old in zip(sizes, array.shape, strict=False)]
    if array.shape[: len(sizes)] == sizes:
        return array
    return lax.pad(
        array, lax.full((), 0, array.dtype), extra + [(0, 0, 0)] * (array.ndim - len(sizes))
    )


def _slots(stage: Stage) -> list[Array]:
    """Where a policy keeps each player's actions; -1 on the padding."""
    ranks = (lax.iota(jnp.int32, len(mask)) for mask in stage.masks)
    pairs = zip(stage.masks, ranks, strict=True)
    return [jnp.where(mask, stage.first_edge + rank, -1) for mask, rank in pairs]
