"""Backward induction over the states that can have changed. It equals the full pass."""

import functools
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax._compile import xla
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.layout import Layout
from sejax.model.stage import Stage, is_over_nodes, map_entries
from sejax.planning.induction import BackUp
from sejax.planning.worklist import Worklist

T = TypeVar("T")

_NONE = -1  # ends a linked list


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Predecessors:
    """For each node, a linked list of the outcomes known to lead to it."""

    heads: Array  # [N + 1]
    links: Array  # [E * K]
    outcomes_per_edge: int = field(metadata={"static": True})

    @classmethod
    def empty(cls, game: Game) -> "Predecessors | None":
        """None where most of a layer leads to each state, so that lists would not pay."""
        if 2 * game.successors.size >= game.num_states * int(game.layout.layer_sizes.max()):
            return None
        links = jnp.zeros(game.successors.size, jnp.int32)
        return cls(game.node_table(_NONE, jnp.int32), links, game.successors.shape[-1])

    @classmethod
    def of(cls, game: Game) -> "Predecessors | None":
        """Those of the true game, which only evaluation may see."""
        if (empty := cls.empty(game)) is None:
            return None
        successors = game.successors.ravel()
        # The last layer leads nowhere.
        edges = game.layout.first_edges[game.layout.layer_starts[-2]]
        return lax.fori_loop(
            jnp.int32(0),
            jnp.int32(edges * game.successors.shape[-1]),
            lambda outcome, known: known.add(outcome, xla.get(successors, outcome)),
            empty,
        )

    def add(self, outcome: Array, successor: Array) -> "Predecessors":
        links = xla.put(self.links, outcome, xla.get(self.heads, successor))
        return Predecessors(xla.put(self.heads, successor, outcome), links, self.outcomes_per_edge)

    def add_step(self, step: Step, place: Array, is_new: Array) -> "Predecessors":
        outcome = step.edge * self.outcomes_per_edge + place
        return lax.cond(
            is_new & ~step.done, lambda known: known.add(outcome, step.successor), lambda k: k, self
        )

    def add_to(self, stale: Worklist, layout: Layout, node: Array, needed: Array) -> Worklist:
        def add_one(loop: tuple[Array, Worklist]) -> tuple[Array, Worklist]:
            outcome, stale = loop
            parent = xla.get(layout.edge_nodes, lax.div(outcome, jnp.int32(self.outcomes_per_edge)))
            return xla.get(self.links, outcome), stale.add(layout, parent)

        first = jnp.where(needed, xla.get(self.heads, node), _NONE)
        return lax.while_loop(lambda loop: loop[0] != _NONE, add_one, (first, stale))[1]


def plan_changed(
    layout: Layout,
    back_up: BackUp[T],
    tables: T,
    stale: Worklist,
    predecessors: Predecessors | None,
    revised: Any = None,  # worklists
) -> tuple[T, Worklist, Any]:
    """Back up the `stale` nodes, and the predecessors of each whose own numbers change.

    Without lists, all of the layer before count as predecessors. In a stationary game none do.
    Returns the tables, the emptied worklist, and `revised` with every node that was backed up.
    """

    def visit(stage: Stage, stale: Worklist, carry: Any) -> tuple[Worklist, Any]:
        tables, revised, flooded = carry
        entries = back_up(stage, tables)
        changed = _changes(stage, tables, entries)
        if layout.horizon > 1 and predecessors is not None:
            stale = predecessors.add_to(stale, layout, stage.node, changed)
        elif layout.horizon > 1:
            layer = xla.get(layout.layers, stage.node)
            stale = _add_layer(stale, layout, layer - 1, changed & (layer > 0) & (layer < flooded))
            flooded = jnp.where(changed, layer, flooded)
        revised = jax.tree.map(
            lambda nodes: nodes.add(layout, stage.node),
            revised,
            is_leaf=lambda part: isinstance(part, Worklist),
        )
        return stale, (stage.write(tables, entries), revised, flooded)

    stale, (tables, revised, _) = stale.drain(
        layout, visit, (tables, revised, jnp.int32(layout.horizon))
    )
    return tables, stale, revised


def _changes(stage: Stage, tables: Any, entries: Any) -> Array:
    """Whether `entries` change a table over nodes. Predecessors read no other."""
    differences = [jnp.bool_(False)]

    def compare(table: Array, entry: Any) -> None:
        if is_over_nodes(table, entry):
            old = xla.get(table, stage.node)
            differences.append(jnp.any(old != jnp.asarray(entry, table.dtype)))

    map_entries(compare, tables, entries)
    return functools.reduce(jnp.logical_or, differences)


def _add_layer(stale: Worklist, layout: Layout, layer: Array, needed: Array) -> Worklist:
    first, stop = xla.get_range(layout.layer_starts, layer, 2)
    stop = jnp.where(needed, stop, first)
    return lax.fori_loop(first, stop, lambda node, stale: stale.add(layout, node), stale)
