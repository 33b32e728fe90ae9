"""Planning in a game with a horizon: backward induction, over all states or only the changed ones.

`stationary` does the same for games with loops, and `planner` picks one of the two.
"""

import functools
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from sejax._compile import execution, xla
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.layout import Layout
from sejax.model.stage import Stage, is_over_nodes, map_entries
from sejax.planning.backups import BackUp, backward_induction
from sejax.planning.predecessors import Predecessors
from sejax.planning.worklist import BackupLog, Worklist

T = TypeVar("T")
U = TypeVar("U")


def fixed_point(game: Game, back_up: BackUp[tuple[T, U]], values: T, others: U) -> tuple[T, U]:
    """The tables of `values` that `back_up` leaves as they are, and the `others` that it writes."""
    return backward_induction(game.layout, back_up, (values, others))


def back_up_dirty(
    layout: Layout,
    back_up: BackUp[T],
    tables: T,
    dirty: Worklist,
    predecessors: Predecessors | None = None,
    log: BackupLog | None = None,
) -> tuple[T, Worklist, Any]:
    """Back up the `dirty` states, and the predecessors of each whose value changes.

    That gives what a full backward induction would. Without `predecessors`, all states of the layer
    before count as such. Returns the tables, the emptied worklist and the extended log.
    """

    def visit(stage: Stage, dirty: Worklist, carry: Any) -> tuple[Worklist, Any]:
        tables, log, last_changed_layer = carry
        entries = back_up(stage, tables)
        changed = _changes_a_value(stage, tables, entries)
        if layout.horizon > 1 and predecessors is not None:
            dirty = predecessors.add_to(dirty, layout, stage.node, changed)
        elif layout.horizon > 1:
            layer = xla.get(layout.layers, stage.node)
            is_first = changed & (layer > 0) & (layer < last_changed_layer)
            dirty = _add_layer(dirty, layout, layer - 1, is_first)
            last_changed_layer = jnp.where(changed, layer, last_changed_layer)
        log = log and log.append(stage.node)
        return dirty, (stage.write(tables, entries), log, last_changed_layer)

    dirty, (tables, log, _) = dirty.drain(layout, visit, (tables, log, jnp.int32(layout.horizon)))
    return tables, dirty, log


def first_dirty(game: Game, states: Worklist) -> "DirtyStates | DirtyFlag":
    """What a learner keeps of the states that await a backup, which at first are `states`."""
    if execution.is_batched():
        return DirtyFlag(jnp.bool_(True))
    return DirtyStates(states, Predecessors.empty(game))


class DirtyStates(NamedTuple):
    """For the sequential executor, which backs up only the states that a change can reach."""

    states: Worklist
    predecessors: Predecessors | None

    def link(self, step: Step, place: Array, is_new: Array) -> "DirtyStates":
        if self.predecessors is None:
            return self
        return self._replace(predecessors=self.predecessors.add_step(step, place, is_new))

    def add(self, game: Game, node: Array, changed: Array | bool) -> "DirtyStates":
        return self._replace(states=self.states.add(game.layout, node, changed))

    def plan(
        self, game: Game, back_up: BackUp[T], tables: T, log: Any, everything: bool, due: Any
    ) -> tuple[T, "DirtyStates", Any]:
        def work(now: tuple[T, Worklist, Any]) -> tuple[T, Worklist, Any]:
            tables, states, log = now
            states = Worklist.everything(game.layout) if everything else states
            return back_up_dirty(game.layout, back_up, tables, states, self.predecessors, log)

        tables, states, log = execution.only_if(due, work, (tables, self.states, log))
        return tables, self._replace(states=states), log


class DirtyFlag(NamedTuple):
    """For the batched executor, which backs up every state if any is dirty in any run."""

    is_set: Array  # []

    def link(self, step: Step, place: Array, is_new: Array) -> "DirtyFlag":
        return self

    def add(self, game: Game, node: Array, changed: Array | bool) -> "DirtyFlag":
        return DirtyFlag(self.is_set | (changed & (node != game.num_states)))

    def plan(
        self, game: Game, back_up: BackUp[T], tables: T, log: Any, everything: bool, due: Any
    ) -> tuple[T, "DirtyFlag", Any]:
        def work(tables: T) -> T:
            planned = backward_induction(game.layout, back_up, tables)
            return planned if due is True else xla.select(due, planned, tables)

        if everything:
            tables = work(tables)
        else:
            tables = lax.cond(execution.in_any_run(self.is_set & due), work, lambda t: t, tables)
        return tables, DirtyFlag(self.is_set & ~jnp.bool_(due)), log


def _changes_a_value(stage: Stage, tables: Any, entries: Any) -> Array:
    """Whether `entries` change a table over nodes. Predecessors read no other."""
    differences = [jnp.bool_(False)]

    def compare(table: Array, entry: Any) -> None:
        if is_over_nodes(table, entry):
            old = xla.get(table, stage.node)
            differences.append(jnp.any(old != jnp.asarray(entry, table.dtype)))

    map_entries(compare, tables, entries)
    return functools.reduce(jnp.logical_or, differences)


def _add_layer(dirty: Worklist, layout: Layout, layer: Array, needed: Array) -> Worklist:
    first, stop = xla.get_range(layout.layer_starts, layer, 2)
    stop = jnp.where(needed, stop, first)
    return lax.fori_loop(first, stop, lambda node, dirty: dirty.add(layout, node), dirty)
