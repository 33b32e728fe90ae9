"""Which states a learner has yet to back up. This is where the two planners are told apart."""

import math
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from sejax._compile import path, xla
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.planning.incremental import Predecessors, plan_changed
from sejax.planning.induction import BackUp, plan_all, sweep
from sejax.planning.worklist import Worklist

T = TypeVar("T")


class Agenda(NamedTuple):
    stale: Any  # a worklist; or for the full planner, whether any state is stale
    turn: Array | None  # [], in a stationary game the next node to back up in turn
    # None in lockstep.
    predecessors: Predecessors | None
    revised: Worklist | None  # backed up since the last evaluation
    unfollowed: Worklist | None  # backed up since the last `follow`

    @classmethod
    def start(cls, game: Game, followed: bool, settled: bool) -> "Agenda":
        layout, is_layered = game.layout, game.horizon is not None
        turn, nothing = None if is_layered else jnp.int32(0), Worklist.empty(layout)
        stale = nothing if settled else Worklist.everything(layout)
        if path.in_lockstep():
            return cls(jnp.bool_(True) if is_layered else stale, turn, None, None, None)
        predecessors = Predecessors.empty(game) if is_layered else None
        return cls(stale, turn, predecessors, nothing, nothing if followed else None)

    def link(self, step: Step, place: Array, is_new: Array) -> "Agenda":
        """Remember that the edge's outcome in that `place` leads to the step's successor."""
        if self.predecessors is None:
            return self
        return self._replace(predecessors=self.predecessors.add_step(step, place, is_new))

    def note(self, game: Game, node: Array, has_news: Array | bool) -> "Agenda":
        if isinstance(self.stale, Worklist):
            return self._replace(stale=self.stale.add(game.layout, node, has_news))
        return self._replace(stale=self.stale | (has_news & (node != game.num_states)))

    def plan(
        self, game: Game, back_up: BackUp[T], tables: T, everything: bool, due: Any = True
    ) -> tuple["Agenda", T]:
        """Unless it is `due`, which in a stationary game it must be, the news is kept for later."""
        if isinstance(self.stale, Worklist):
            return path.only_if(
                due,
                lambda now: now[0]._plan_listed(game, back_up, now[1], everything),
                (self, tables),
            )

        def plan(tables: T) -> T:
            planned = plan_all(game.layout, back_up, tables)
            return planned if due is True else xla.select(due, planned, tables)

        done = self._replace(stale=self.stale & ~jnp.bool_(due))
        if everything:
            return done, plan(tables)
        return done, lax.cond(path.in_any_run(self.stale & due), plan, lambda t: t, tables)

    def follow(
        self, game: Game, needed: Array, back_up: BackUp[T], tables: T
    ) -> tuple["Agenda", T]:
        layout = game.layout
        if self.unfollowed is None or path.in_lockstep():
            return self, xla.select(needed, sweep(layout, back_up, tables), tables)

        def visit(stage: Any, rest: Worklist, carry: Any) -> tuple[Worklist, Any]:
            revised, tables = carry
            tables = stage.write(tables, back_up(stage, tables))
            return rest, (revised.add(layout, stage.node), tables)

        unfollowed, (revised, tables) = path.only_if(
            needed,
            lambda work: work[0].drain(layout, visit, work[1]),
            (self.unfollowed, (self.revised, tables)),
        )
        return self._replace(revised=revised, unfollowed=unfollowed), tables

    def _plan_listed(
        self, game: Game, back_up: BackUp[T], tables: T, everything: bool
    ) -> tuple["Agenda", T]:
        layout, agenda = game.layout, self._with_turns(game)
        stale = Worklist.everything(layout) if everything else agenda.stale
        tables, stale, (revised, unfollowed) = plan_changed(
            layout, back_up, tables, stale, self.predecessors, (self.revised, self.unfollowed)
        )
        return agenda._replace(stale=stale, revised=revised, unfollowed=unfollowed), tables

    def _with_turns(self, game: Game) -> "Agenda":
        """With loops a change never stops spreading, so states take turns: an episode's worth."""
        if self.turn is None:
            return self

        def add_next(_: Array, agenda: Agenda) -> Agenda:
            assert agenda.turn is not None
            turn = jnp.where(agenda.turn > 0, agenda.turn, game.num_states) - 1
            return agenda._replace(stale=agenda.stale.add(game.layout, turn), turn=turn)

        count = min(math.ceil(game.effective_horizon), game.num_states)
        return lax.fori_loop(0, count, add_next, self)
