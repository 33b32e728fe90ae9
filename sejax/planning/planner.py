"""Which planner a game gets, and how a model-based learner plans between episodes."""

import math
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from sejax._compile import execution
from sejax._support import indexing
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.planning import layered, stationary
from sejax.planning.backups import BackUp, back_up_listed, backward_induction, sweep
from sejax.planning.layered import back_up_dirty
from sejax.planning.worklist import BackupLog, LogPosition, Predecessors, Worklist

T = TypeVar("T")


def for_game(game: Game) -> Any:
    """The module that plans in this game: `layered` or `stationary`."""
    return stationary if game.horizon is None else layered


class Planner(NamedTuple):
    """What a model-based learner keeps between episodes, so that it plans only where needed."""

    # The `Worklist` of states that await a backup. With a horizon the batched executor backs up
    # all or none, so it keeps only a flag.
    dirty: Any
    predecessors: Predecessors | None  # where changes are followed to them
    turn: Array | None  # [], in a game with loops: the node that was last backed up in turn
    log: BackupLog | None  # None under the batched executor, which has no use for one
    followed: tuple[LogPosition, Worklist] | None  # how far `follow` has read, and its scratch list

    @classmethod
    def start(cls, game: Game, followed: bool, settled: bool) -> "Planner":
        nothing = Worklist.empty(game.layout)
        states = nothing if settled else Worklist.everything(game.layout)
        turn = None if game.horizon else jnp.int32(0)
        if execution.is_batched():
            return cls(jnp.bool_(True) if game.horizon else states, None, turn, None, None)
        predecessors = Predecessors.empty(game) if game.horizon else None
        log = BackupLog.empty(game.layout)
        return cls(states, predecessors, turn, log, (log.end, nothing) if followed else None)

    def link(self, step: Step, place: Array, is_new: Array) -> "Planner":
        """Remember that the edge's outcome in that `place` leads to the step's successor."""
        if self.predecessors is None:
            return self
        return self._replace(predecessors=self.predecessors.add_step(step, place, is_new))

    def add(self, game: Game, node: Array, changed: Array | bool) -> "Planner":
        """Queue a state for a backup, if what is known of it has `changed`."""
        if isinstance(self.dirty, Worklist):
            return self._replace(dirty=self.dirty.add(game.layout, node, changed))
        return self._replace(dirty=self.dirty | (changed & (node != game.num_states)))

    def plan(
        self, game: Game, back_up: BackUp[T], tables: T, everything: bool, due: Any = True
    ) -> tuple["Planner", T]:
        """Back up the queued states. If `due` is false, they stay queued for a later call."""
        if game.horizon is None:
            planner, tables = self._plan_in_turn(game, back_up, tables, everything)
        elif isinstance(self.dirty, Worklist):
            planner, tables = self._plan_changes(game, back_up, tables, everything, due)
        else:
            planner, tables = self._plan_all(game, back_up, tables, everything, due)
        return planner._replace(log=planner.log and planner.log.after_pass()), tables

    def _plan_changes(
        self, game: Game, back_up: BackUp[T], tables: T, everything: bool, due: Any
    ) -> tuple["Planner", T]:
        """Back up the queued states, and all that their changes reach."""

        def work(now: tuple[T, Worklist, Any]) -> tuple[T, Worklist, Any]:
            tables, dirty, log = now
            dirty = Worklist.everything(game.layout) if everything else dirty
            return back_up_dirty(game.layout, back_up, tables, dirty, self.predecessors, log)

        tables, dirty, log = execution.only_if(due, work, (tables, self.dirty, self.log))
        return self._replace(dirty=dirty, log=log), tables

    def _plan_all(
        self, game: Game, back_up: BackUp[T], tables: T, everything: bool, due: Any
    ) -> tuple["Planner", T]:
        """Back up every state, if any run of the batch has a change."""

        def work(tables: T) -> T:
            planned = backward_induction(game.layout, back_up, tables)
            return planned if due is True else indexing.select(due, planned, tables)

        if everything:
            tables = work(tables)
        else:
            tables = lax.cond(execution.in_any_run(self.dirty & due), work, lambda t: t, tables)
        return self._replace(dirty=self.dirty & ~jnp.bool_(due)), tables

    def _plan_in_turn(
        self, game: Game, back_up: BackUp[T], tables: T, everything: bool
    ) -> tuple["Planner", T]:
        """Back up the queued states and H more in turn. These are few, so they are always due.

        Around a loop a change never stops spreading, so predecessors are not followed.
        """

        def queue_next(_: Array, queue: tuple[Worklist, Any]) -> tuple[Worklist, Array]:
            dirty, turn = queue
            turn = jnp.where(turn > 0, turn, game.num_states) - 1
            return dirty.add(game.layout, turn), turn

        count = math.ceil(min(game.effective_horizon, game.num_states))
        dirty, turn = lax.fori_loop(0, count, queue_next, (self.dirty, self.turn))
        dirty = Worklist.everything(game.layout) if everything else dirty
        tables, dirty, log = back_up_listed(game.layout, back_up, tables, dirty, self.log)
        return self._replace(dirty=dirty, turn=turn, log=log), tables

    def follow(
        self, game: Game, needed: Array, back_up: BackUp[T], tables: T
    ) -> tuple["Planner", T]:
        """If `needed`, apply another backup to the states that `plan` has reached since."""
        if self.followed is None or execution.is_batched():
            tables = indexing.select(needed, sweep(game.layout, back_up, tables), tables)
            return self._replace(log=self.log and self.log.append_everything(needed)), tables

        def work(now: tuple[Any, BackupLog, T]) -> tuple[Any, BackupLog, T]:
            (position, scratch), log, tables = now
            states = log.add_since(position, game.layout, scratch)
            tables, scratch, log = back_up_listed(game.layout, back_up, tables, states, log)
            return (log.end, scratch), log, tables

        now: Any = self.followed, self.log, tables
        followed, log, tables = execution.only_if(needed, work, now)
        return self._replace(log=log, followed=followed), tables
