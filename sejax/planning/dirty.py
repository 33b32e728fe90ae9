"""The states that await a learner's next backup, in three forms with the same methods."""

import math
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from sejax import indexing
from sejax._compile import execution
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.planning.backups import BackUp, back_up_listed, backward_induction
from sejax.planning.layered import back_up_dirty
from sejax.planning.predecessors import Predecessors
from sejax.planning.worklist import Worklist

T = TypeVar("T")


def first_dirty(game: Game, states: Worklist) -> "DirtyStates | DirtyFlag | RoundRobin":
    """Choose the form that suits the game and the executor. At first it holds `states`."""
    if game.horizon is None:
        return RoundRobin(states, jnp.int32(0))
    if execution.is_batched():
        return DirtyFlag(jnp.bool_(True))
    return DirtyStates(states, Predecessors.empty(game))


class DirtyStates(NamedTuple):
    """The sequential executor's list of the states to back up, with their known predecessors."""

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
    """The batched executor's flag that some state has changed, so that all are backed up."""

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
            return planned if due is True else indexing.select(due, planned, tables)

        if everything:
            tables = work(tables)
        else:
            tables = lax.cond(execution.in_any_run(self.is_set & due), work, lambda t: t, tables)
        return tables, DirtyFlag(self.is_set & ~jnp.bool_(due)), log


class RoundRobin(NamedTuple):
    """The states to back up in a game with loops: those whose model changed, and H more in turn.

    Around a loop a change never stops spreading, so predecessors are not followed.
    """

    states: Worklist
    turn: Array  # [], the node that was queued last

    def link(self, step: Step, place: Array, is_new: Array) -> "RoundRobin":
        return self

    def add(self, game: Game, node: Array, changed: Array | bool) -> "RoundRobin":
        return self._replace(states=self.states.add(game.layout, node, changed))

    def plan(
        self, game: Game, back_up: BackUp[T], tables: T, log: Any, everything: bool, due: Any
    ) -> tuple[T, "RoundRobin", Any]:
        """Back up the queued states and the next H. These are few, so they ignore `due`."""

        def queue_next(_: Array, queue: RoundRobin) -> RoundRobin:
            turn = jnp.where(queue.turn > 0, queue.turn, game.num_states) - 1
            return RoundRobin(queue.states.add(game.layout, turn), turn)

        count = math.ceil(min(game.effective_horizon, game.num_states))
        states, turn = lax.fori_loop(0, count, queue_next, self)
        states = Worklist.everything(game.layout) if everything else states
        tables, states, log = back_up_listed(game.layout, back_up, tables, states, log)
        return tables, RoundRobin(states, turn), log
