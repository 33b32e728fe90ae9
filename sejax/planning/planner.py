"""One interface to planning in both kinds of game. Nothing above it asks which kind it has."""

from typing import Any, NamedTuple, TypeVar

from jax import Array

from sejax import indexing
from sejax._compile import execution
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.planning import layered, stationary
from sejax.planning.backups import BackUp, back_up_listed, sweep
from sejax.planning.dirty import first_dirty
from sejax.planning.worklist import BackupLog, LogPosition, Worklist

T = TypeVar("T")


def for_game(game: Game) -> Any:
    """The module that plans in this game: `layered` or `stationary`."""
    return stationary if game.horizon is None else layered


class Planner(NamedTuple):
    """What a model-based learner keeps between episodes, so that it plans only where needed."""

    dirty: Any  # the states that await a backup, in the form that `first_dirty` chose
    log: BackupLog | None  # None under the batched executor, which has no use for one
    followed: tuple[LogPosition, Worklist] | None  # how far `follow` has read, and its scratch list

    @classmethod
    def start(cls, game: Game, followed: bool, settled: bool) -> "Planner":
        nothing = Worklist.empty(game.layout)
        states = nothing if settled else Worklist.everything(game.layout)
        dirty = first_dirty(game, states)
        if execution.is_batched():
            return cls(dirty, None, None)
        log = BackupLog.empty(game.layout)
        return cls(dirty, log, (log.end, nothing) if followed else None)

    def link(self, step: Step, place: Array, is_new: Array) -> "Planner":
        """Remember that the edge's outcome in that `place` leads to the step's successor."""
        return self._replace(dirty=self.dirty.link(step, place, is_new))

    def add(self, game: Game, node: Array, changed: Array | bool) -> "Planner":
        """Queue a state for a backup, if what is known of it has `changed`."""
        return self._replace(dirty=self.dirty.add(game, node, changed))

    def plan(
        self, game: Game, back_up: BackUp[T], tables: T, everything: bool, due: Any = True
    ) -> tuple["Planner", T]:
        """Back up the queued states. If `due` is false, they stay queued for a later call."""
        tables, dirty, log = self.dirty.plan(game, back_up, tables, self.log, everything, due)
        return self._replace(dirty=dirty, log=log and log.after_pass()), tables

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
        return Planner(self.dirty, log, followed), tables
