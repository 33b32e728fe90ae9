"""One state's decision, as a matrix of a static size."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sejax._compile import execution
from sejax._support import indexing
from sejax.model.layout import Layout, Shape
from sejax.model.noise import Noise

T = TypeVar("T")


class Strategies(NamedTuple):
    """A number for each of both players' actions at one state, with 0 on the padding.

    Attributes:
        max_player: `[A]`.
        min_player: `[B]`.

    Examples:
        >>> game = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]])
        >>> game.stage(0).read_strategies(sejax.uniform_policy(game)).min_player.tolist()
        [0.5, 0.5]
    """

    max_player: Array  # [A]
    min_player: Array  # [B]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stage:
    """One state of a game, seen as a matrix game that is padded to a static size `[A, B]`.

    Its rows and columns are the players' legal actions in order, and a waiting player has a single
    one. Use it to read and write that state's entries of your tables.

    Attributes:
        node: the state.
        first_edge: the number of its first joint action.
        rows: the max player's number of legal actions.
        columns: the min player's.
        shape: internal. It holds the padded size.

    Examples:
        >>> game = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]])
        >>> stage = game.stage(0)
        >>> stage.read(game.rewards[:, 0]).tolist()
        [[3.0, -1.0], [-2.0, 1.0]]
        >>> stage.write(game.node_table(0.0), 5.0).tolist()
        [5.0, 0.0]
        >>> int(stage.edge(1, 0)), [int(action) for action in stage.actions(jnp.array(2))]
        (2, [1, 0])
    """

    node: Array  # []
    first_edge: Array  # []
    rows: Array  # [], the max player's number of legal actions
    columns: Array  # [], the min player's
    shape: Shape = field(metadata={"static": True})

    @property
    def is_turn(self) -> bool:
        """Whether `A` or `B` is 1, so that one player waits. It is known while tracing."""
        return 1 in self.shape[:2]

    @property
    def min_moves(self) -> bool:
        """Whether this is the min player's turn. It is known while tracing."""
        return self.shape.rows == 1 < self.shape.columns

    @property
    def max_mask(self) -> Array:  # [A]
        """`[A]`: true for the max player's legal actions."""
        return lax.iota(jnp.int32, self.shape.rows) < self.rows

    @property
    def min_mask(self) -> Array:  # [B]
        """`[B]`: true for the min player's legal actions."""
        return lax.iota(jnp.int32, self.shape.columns) < self.columns

    @property
    def masks(self) -> tuple[Array, Array]:
        """The pair of `max_mask` and `min_mask`."""
        return self.max_mask, self.min_mask

    @property
    def mask(self) -> Array:  # [A, B]
        """`[A, B]`: true for the legal joint actions."""
        if self.is_turn:
            return self._ranks < self.rows * self.columns
        return self.max_mask[:, None] & self.min_mask[None, :]

    @property
    def edges(self) -> Array:  # [A, B], -1 on the padding
        """`[A, B]`: each joint action's edge, and -1 on the padding."""
        return self.masked(self._edges, -1)

    def masked(self, values: Array, padding: ArrayLike = 0) -> Array:
        """Fill the padding of a matrix with one value.

        Args:
            values: `[A, B, ...]`.
            padding: what to put where a joint action does not exist.

        Returns:
            `[A, B, ...]`.
        """
        if self.shape.is_exact:
            return values
        return jnp.where(lax.expand_dims(self.mask, range(2, values.ndim)), values, padding)

    def edge(self, row: ArrayLike, column: ArrayLike) -> Array:
        """Convert a joint action to its edge, which is its index in tables over edges.

        Args:
            row: the place of the max player's action among its legal ones.
            column: the place of the min player's.

        Returns:
            The edge.
        """
        return self.first_edge + row * self.columns + column

    def actions(self, edge: Array) -> tuple[Array, Array]:
        """Convert an edge back to a joint action.

        Args:
            edge: one of this state's edges.

        Returns:
            Its row and its column.
        """
        offset = edge - self.first_edge
        return lax.div(offset, self.columns), lax.rem(offset, self.columns)

    def owns(self, edge: Array) -> Array:
        """Test whether an edge is one of this state's joint actions.

        Args:
            edge: any edge.

        Returns:
            A boolean.
        """
        return (self.first_edge <= edge) & (edge < self.first_edge + self.rows * self.columns)

    def draw(self, weights: Array, noise: Noise) -> Array:
        """Draw a joint action in proportion to weights.

        Args:
            weights: `[A, B]` numbers or booleans, with 0 on the padding.
            noise: the random numbers to use.

        Returns:
            Its edge, or -1 if the weights are all 0, or NaN.
        """
        index, width = noise.choice(weights.ravel()), jnp.int32(self.shape.columns)
        if self._is_contiguous:
            return jnp.where(index < weights.size, self.first_edge + index, -1)
        edge = self.edge(lax.div(index, width), lax.rem(index, width))
        return jnp.where(index < weights.size, edge, -1)

    def read(self, tables: Any) -> Any:
        """Read this state's entries of tables over edges.

        Args:
            tables: a table over edges, or a pytree of them.

        Returns:
            `[A, B]` for each table. The padding may hold anything; `masked` fills it.
        """
        if not self._is_contiguous:
            return indexing.gather(tables, self.masked(self._edges, self.first_edge))
        rows, columns = self.shape[:2]
        windows = indexing.get_range(tables, self.first_edge, rows * columns)
        return jax.tree.map(lambda w: lax.reshape(w, (rows, columns, *w.shape[1:])), windows)

    def read_strategies(self, tables: tuple[Array, Array]) -> Strategies:
        """Read this state's entries of a policy.

        Args:
            tables: a `Policy`, or any pair of tables that are laid out like one.

        Returns:
            `[A]` and `[B]`, with 0 on the padding.
        """
        windows = self._windows(tables)
        return windows if self.shape.is_exact else self._by_player(windows, (0, 0))

    def write(self, tables: T, entries: Any) -> T:
        """Replace this state's entries in tables.

        Args:
            tables: a pytree of tables.
            entries: the same structure. It holds a number for a table over nodes, an `[A, B]`
                matrix for a table over edges, `Strategies` for a `Policy`, and None for no change.

        Returns:
            The new tables.
        """
        return map_entries(self._write, tables, entries)

    def _write(self, table: Any, entry: Any) -> Any:
        if isinstance(entry, Strategies):
            if not self.shape.is_exact:
                entry = self._by_player(entry, self._windows(table))
            return jax.tree.unflatten(
                jax.tree.structure(table), indexing.put([*table], self.first_edge, [*entry])
            )
        if is_over_nodes(table, entry):
            return indexing.put(table, self.node, entry)
        entry = jnp.asarray(entry, table.dtype)
        if not self._is_contiguous:
            return table.at[self.masked(self._edges, len(table))].set(entry, mode="drop")
        if not self.shape.is_exact:
            entry = self.masked(entry, self.read(table))
        return indexing.put(table, self.first_edge, entry.reshape(-1, *table.shape[1:]))

    @property
    def _is_contiguous(self) -> bool:
        return self.is_turn or self.shape.is_exact

    @property
    def _ranks(self) -> Array:  # [A, B]
        return lax.iota(jnp.int32, self.shape.rows * self.shape.columns).reshape(self.shape[:2])

    @property
    def _edges(self) -> Array:  # [A, B]
        if self._is_contiguous:
            return self.first_edge + self._ranks
        return self.edge(*(lax.broadcasted_iota(jnp.int32, self.shape[:2], i) for i in range(2)))

    def _windows(self, tables: Any) -> Strategies:
        pairs = zip(tables, self.shape[:2], strict=True)
        return Strategies(
            *(indexing.get_range(table, self.first_edge, size) for table, size in pairs)
        )

    def _by_player(self, legal: Any, padding: Any) -> Strategies:
        parts = zip(self.masks, legal, padding, strict=True)
        return Strategies(*(jnp.where(*part) for part in parts))


def map_entries(function: Callable[[Any, Any], Any], tables: T, entries: Any) -> T:
    """`function(table, entry)` for each entry that is not None."""
    return jax.tree.map(
        lambda entry, table: table if entry is None else function(table, entry),
        entries,
        tables,
        is_leaf=lambda entry: entry is None or isinstance(entry, Strategies),
    )


def is_over_nodes(table: Any, entry: Any) -> bool:
    """Whether `entry` is one number of a table over nodes, and not a matrix or `Strategies`."""
    if isinstance(entry, Strategies):
        return False
    if jnp.ndim(entry) not in (table.ndim - 1, table.ndim + 1):
        raise ValueError(
            f"an entry of shape {jnp.shape(entry)} fits no table of shape {table.shape}. Give a "
            "number for a table over nodes, an [A, B] matrix for one over edges, or Strategies."
        )
    return jnp.ndim(entry) < table.ndim


def stage_of(layout: Layout, node: ArrayLike, shape: Shape) -> Stage:
    """View a node as a stage of this shape. For the end node, use `stage_or_end`."""
    if layout.edges_per_node is None:
        first_edge = indexing.get(layout.first_edges, node)
    else:
        first_edge = jnp.asarray(node, jnp.int32) * layout.edges_per_node
    rows, columns = (
        jnp.int32(size if shape.is_exact or size == 1 else count)
        for count, size in zip(indexing.get(layout.action_table, node), shape[:2], strict=True)
    )
    return Stage(jnp.asarray(node), first_edge, rows, columns, shape)


def stage_or_end(layout: Layout, node: ArrayLike, shape: Shape) -> Stage:
    """View a node as a stage of this shape, in a way that is safe for the end node too."""
    return stage_of(layout, node, shape._replace(is_exact=shape.is_exact and 1 in shape[:2]))


def group_of(layout: Layout, node: ArrayLike) -> Array:
    """The index in `layout.groups`; -1 for the end."""
    return indexing.get(layout.node_groups, node).astype(jnp.int32)


def at_own_size(layout: Layout, node: Array, function: Callable[[Stage], T]) -> T:
    """Call a function on a node's stage at its group's shape. Its results' shapes are fixed."""

    def case(shape: Shape) -> T:
        return function(stage_or_end(layout, node, shape))

    group = jnp.maximum(group_of(layout, node), 0)
    return execution.switch(group, [functools.partial(case, shape) for shape in layout.groups])
