"""Backward induction over the states that can have changed. It equals the full pass."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._compile import xla
from sejax.model.game import Game
from sejax.model.layout import Layout
from sejax.model.stage import at_node
from sejax.planning.induction import BackUp

T = TypeVar("T")

_NONE = -1  # ends a linked list
_ABSENT = -2  # the link of a node that is in no list


class Worklist(NamedTuple):
    """A set of nodes, as one linked list per layer."""

    heads: Array  # [H]
    links: Array  # [N + 1]
    deepest: Array  # [], no later layer holds a node

    @classmethod
    def empty(cls, layout: Layout) -> "Worklist":
        heads = jnp.full(layout.horizon, _NONE, jnp.int32)
        return cls(heads, jnp.full(layout.end + 1, _ABSENT, jnp.int32), jnp.int32(-1))

    @classmethod
    def everything(cls, layout: Layout) -> "Worklist":
        links = np.arange(layout.end + 1, dtype=np.int32) - 1
        links[layout.layer_starts] = _NONE
        heads = jnp.asarray(layout.layer_starts[1:] - 1)
        return cls(heads, jnp.asarray(links), jnp.int32(layout.horizon - 1))

    def add(self, layer: Array, node: Array) -> "Worklist":
        found = xla.get(self.heads, layer), xla.get(self.links, node)
        heads, links, (head, link) = xla.fence((self.heads, self.links, found))
        absent = link == _ABSENT
        return Worklist(
            xla.put(heads, layer, jnp.where(absent, node, head)),
            xla.put(links, node, jnp.where(absent, head, link)),
            jnp.maximum(self.deepest, layer),
        )

    def drain(
        self, visit: Callable[[Array, Array, "Worklist", T], tuple["Worklist", T]], carry: T
    ) -> tuple["Worklist", T]:
        """Remove and `visit(layer, node, ...)` each node, deepest first; it may add to it."""

        def drain_layer(loop: tuple[Worklist, T]) -> tuple[Worklist, T]:
            (heads, links, layer), carry = loop

            def take(loop: tuple[Array, Worklist, T]) -> tuple[Array, Worklist, T]:
                node, rest, carry = loop
                links, following = xla.fetch(rest.links, node)
                rest = rest._replace(links=xla.put(links, node, _ABSENT))
                return following, *visit(layer, node, rest, carry)

            heads, first = xla.fetch(heads, layer)
            rest = Worklist(xla.put(heads, layer, _NONE), links, layer - 1)
            return lax.while_loop(lambda loop: loop[0] != _NONE, take, (first, rest, carry))[1:]

        return lax.while_loop(lambda loop: loop[0].deepest >= 0, drain_layer, (self, carry))


class Predecessors(NamedTuple):
    """For each node, a linked list of the outcomes known to lead to it."""

    heads: Array  # [N + 1]
    links: Array  # [E * K]

    @classmethod
    def empty(cls, game: Game) -> "Predecessors":
        return cls(game.node_table(_NONE, jnp.int32), jnp.zeros(game.successors.size, jnp.int32))

    @classmethod
    def of(cls, game: Game) -> "Predecessors":
        """Those of the true game, which only evaluation may see."""
        successors = game.successors.ravel()
        # The last layer leads nowhere.
        edges = game.layout.first_edges[game.layout.layer_starts[-2]]
        return lax.fori_loop(
            jnp.int32(0),
            jnp.int32(edges * game.successors.shape[-1]),
            lambda outcome, known: known.add(outcome, xla.get(successors, outcome)),
            cls.empty(game),
        )

    def add(self, outcome: Array, successor: Array) -> "Predecessors":
        heads, head = xla.fetch(self.heads, successor)
        return Predecessors(xla.put(heads, successor, outcome), xla.put(self.links, outcome, head))


def plan_changed(
    layout: Layout,
    back_up: BackUp[T],
    tables: T,
    stale: Worklist,
    predecessors: Predecessors,
    revised: Worklist | None = None,
) -> tuple[T, Worklist, Worklist | None]:
    """Back up the `stale` nodes, and the predecessors of each whose entries change.

    Returns the tables, the emptied worklist, and `revised` with every node that was backed up.
    """
    outcomes_per_edge = jnp.int32(len(predecessors.links) // layout.padded_edges)

    def visit(layer: Array, node: Array, stale: Worklist, carry: Any) -> tuple[Worklist, Any]:
        tables, revised = carry
        entries = at_node(layout, node, lambda stage: back_up(stage, tables), branch=True)
        differences = jax.tree.leaves(jax.tree.map(jnp.not_equal, entries, xla.get(tables, node)))
        changed = functools.reduce(jnp.logical_or, differences)
        tables, entries, changed = xla.fence((tables, entries, changed))

        def add_predecessor(loop: tuple[Array, Worklist]) -> tuple[Array, Worklist]:
            outcome, stale = loop
            parent = xla.get(layout.edge_nodes, lax.div(outcome, outcomes_per_edge))
            return xla.get(predecessors.links, outcome), stale.add(layer - 1, parent)

        first = jnp.where(changed, xla.get(predecessors.heads, node), _NONE)
        _, stale = lax.while_loop(lambda loop: loop[0] != _NONE, add_predecessor, (first, stale))
        revised = None if revised is None else revised.add(layer, node)
        return stale, (xla.put(tables, node, entries), revised)

    stale, (tables, revised) = stale.drain(visit, (tables, revised))
    return tables, stale, revised
