"""One state's decision, padded to a static size and masked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sejax._compile import xla
from sejax.model.layout import Layout, Shape
from sejax.model.noise import Noise

T = TypeVar("T")


class Strategies(NamedTuple):
    """Both players' weights on their legal actions at one state, padded with zeros."""

    max_player: Array  # [A]
    min_player: Array  # [B]

    def fitted(self, stage: "_Decision") -> "Strategies":
        """The same weights, with the padding that `stage` has."""
        sizes = len(stage.max_mask), len(stage.min_mask)
        return Strategies(
            *(
                lax.pad(weights, jnp.zeros((), weights.dtype), [(0, size - len(weights), 0)])
                for weights, size in zip(self, sizes, strict=True)
            )
        )


@dataclass(frozen=True)
class _Decision:
    node: Array  # []
    first_edge: Array  # []
    rows: Array  # [], the max player's number of legal actions
    columns: Array  # [], the min player's
    shape: Shape

    def edge(self, row: ArrayLike, column: ArrayLike) -> Array:
        """The edge of the max player's `row`-th and the min player's `column`-th legal action."""
        return self.first_edge + row * self.columns + column

    def actions(self, edge: Array) -> tuple[Array, Array]:
        """The inverse of `edge`."""
        offset = edge - self.first_edge
        return lax.div(offset, self.columns), lax.rem(offset, self.columns)

    def owns(self, edge: Array) -> Array:
        return (self.first_edge <= edge) & (edge < self.first_edge + self.rows * self.columns)

    @property
    def max_mask(self) -> Array:  # [A]
        return _first(self.rows, self.shape.rows)

    @property
    def min_mask(self) -> Array:  # [B]; as wide as the max player's at a turn
        return _first(
            self.columns, self.shape.columns if self.shape.simultaneous else self.shape.rows
        )

    @property
    def masks(self) -> tuple[Array, Array]:
        return self.max_mask, self.min_mask


class Stage(_Decision):
    """A state as a matrix game. Any state is one: a waiting player has a single action."""

    @property
    def mask(self) -> Array:  # [A, B]
        return self.max_mask[:, None] & self.min_mask[None, :]

    def read(self, tables: Any) -> Any:
        """This state's `[A, B]` entries of each table over edges. Padding holds anything."""
        rows, columns = (lax.iota(jnp.int32, size) for size in self.shape[1:])
        edges = self.edge(rows[:, None], columns[None, :])
        return xla.gather(tables, jnp.where(self.mask, edges, self.first_edge))

    def draw(self, weights: Array, noise: Noise) -> Array:
        """An edge, in proportion to the `[A, B]` weights; -1 if they are all 0, or NaN."""
        index, width = noise.choice(weights.ravel()), jnp.int32(self.shape.columns)
        edge = self.edge(lax.div(index, width), lax.rem(index, width))
        return jnp.where(index < weights.size, edge, -1)


class Turn(_Decision):
    """A state at which one player moves, as a vector over that player's actions."""

    @property
    def min_moves(self) -> Array:  # []
        return self.columns > 1

    @property
    def mask(self) -> Array:  # [A]
        return _first(self.rows * self.columns, self.shape.rows)

    def read(self, tables: Any) -> Any:
        """This state's `[A]` entries of each table over edges. Padding holds anything."""
        return xla.get_range(tables, self.first_edge, self.shape.rows)

    def draw(self, weights: Array, noise: Noise) -> Array:
        """An edge, in proportion to the `[A]` weights; -1 if they are all 0, or NaN."""
        index = noise.choice(weights)
        return jnp.where(index < len(weights), self.first_edge + index, -1)

    def best(self, payoffs: Array) -> Array:
        """The mover's best of the `[A]` payoffs to the max player."""
        sign = jnp.where(self.min_moves, -1, 1).astype(payoffs.dtype)
        return sign * xla.largest(jnp.where(self.mask, sign * payoffs, -jnp.inf))

    def greedy(self, payoffs: Array) -> Array:
        """`[A]`: 1 for each action that ties for the mover's best, else 0."""
        return (self.mask & (payoffs == self.best(payoffs))).astype(payoffs.dtype)

    def strategies(self, weights: Array) -> Strategies:
        """The mover plays in proportion to the `[A]` weights; the other player waits."""
        moving = weights / xla.total(weights)
        waiting = _first(1, self.shape.rows).astype(weights.dtype)
        return Strategies(
            jnp.where(self.min_moves, waiting, moving), jnp.where(self.min_moves, moving, waiting)
        )


AnyStage = Stage | Turn


def stage_of(layout: Layout, node: ArrayLike, shape: Shape) -> AnyStage:
    first_edge, rows, columns, _ = xla.get(layout.node_table, node)
    kind = Stage if shape.simultaneous else Turn
    return kind(jnp.asarray(node), first_edge, rows, columns, shape)


def at_node(layout: Layout, node: Array, function: Callable[[AnyStage], T], branch: bool) -> T:
    """Apply `function` to `node`, seen at its own group's shape.

    Unless `branch`, it runs at every shape and one result is kept, which suits runs in lockstep.
    """
    group = xla.get(layout.node_table, node)[3]
    cases = [lambda shape=shape: function(stage_of(layout, node, shape)) for shape in layout.groups]
    if branch:
        return lax.switch(group, cases)
    return jax.tree.map(lambda *results: lax.select_n(group, *results), *(case() for case in cases))


def mean(values: Array, weights: Array) -> Array:
    """The weighted mean over the first axis. The mean of equal numbers is exactly that number."""
    if len(values) == 1:
        return values[0]
    highest = xla.largest(lax.stop_gradient(jnp.where(weights > 0, values, -jnp.inf)))
    return highest + xla.total(xla.times(values - highest[None], weights)) / xla.total(weights)


def _first(count: ArrayLike, size: int) -> Array:
    return lax.iota(jnp.int32, size) < count
