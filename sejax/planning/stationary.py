"""Planning in a game with loops: fixed points, and a learner's partial sweeps.

`layered` has the same functions for games with a horizon.
"""

import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.planning.backups import BackUp, back_up_listed, sweep
from sejax.planning.worklist import Worklist

T = TypeVar("T")
U = TypeVar("U")

_AIM = 2.0**-32  # the error at which to stop, as a share of the values' range
_ROUNDING = 2.0**-50  # as a share of a value
_WORST = 1e-7  # beyond this share of the largest value, an error is a failure
_FIRST_ERROR = 2.0**80  # times the least that matters; it limits the number of sweeps


class _Search(NamedTuple):
    tables: Any
    shifts: Any  # [] for each table of values: what the last sweep added to all of them
    error: Array  # [], the most by which it changed one beyond that
    least_error: Array
    idle_sweeps: Array  # since `least_error` fell
    sweeps: Array
    settled: Array


def fixed_point(game: Game, back_up: BackUp[tuple[T, U]], values: T, others: U) -> tuple[T, U]:
    """Value iteration until the `values` have settled. They are NaN if they do not."""
    steps, real = game.effective_horizon, slice(game.num_edges)
    possible = game.probabilities[real] > 0
    can_end = jnp.any(possible & (game.successors[real] == game.num_states))
    sizes = abs(game.rewards[real])
    least_reward = jnp.where(possible & (sizes > 0), sizes, jnp.inf).min()

    def compare(old: Array, new: Array) -> tuple[Array, Array, Array]:
        change, new = (new - old)[:-1], new[:-1]
        # Where play never ends, a change that all states share only shrinks by the discount.
        shift = jnp.where(can_end, 0, (change.max() + change.min()) / 2)
        spread = jnp.where(can_end, abs(new).max(), new.max() - new.min())
        # Each state has its own scale, or one with a huge penalty would excuse the rest.
        aim = _AIM / steps * jnp.minimum(jnp.maximum(abs(new), least_reward), spread)
        errors = abs(change - shift)
        return shift, errors.max(), jnp.all(errors <= jnp.maximum(aim, _ROUNDING * abs(new)))

    def improve(search: _Search) -> _Search:
        tables = sweep(game.layout, back_up, search.tables)
        old, new = (jax.tree.leaves(pair[0]) for pair in (search.tables, tables))
        shifts, errors, settled = map(jnp.stack, zip(*map(compare, old, new), strict=True))
        error = errors.max()
        idle = jnp.where(error < search.least_error, 0, search.idle_sweeps + 1)
        least = jnp.minimum(error, search.least_error)
        return _Search(tables, shifts, error, least, idle, search.sweeps + 1, settled.all())

    def goes_on(search: _Search) -> Array:
        # Each sweep shrinks the error, so once it stops falling only rounding is left.
        is_falling = search.idle_sweeps <= min(math.ceil(steps), 2**30)
        most = min(math.ceil(steps * math.log(_FIRST_ERROR)), 2**30)
        return ~search.settled & ~jnp.isnan(search.error) & is_falling & (search.sweeps < most)

    tables, structure = jax.tree.flatten(values)
    unknown, zero = jnp.full((), jnp.inf, jnp.float64), jnp.int32(0)
    shifts = jnp.zeros(len(tables), jnp.float64)
    start = _Search((values, others), shifts, unknown, unknown, zero, zero, jnp.bool_(False))
    search = lax.while_loop(goes_on, improve, start)

    is_state = jnp.arange(game.num_states + 1) < game.num_states
    pairs = zip(jax.tree.leaves(search.tables[0]), search.shifts, strict=True)
    tables = [jnp.where(is_state, table + (steps - 1) * shift, 0) for table, shift in pairs]
    largest = jnp.stack([abs(table).max() for table in tables]).max()
    converged = search.settled | ((steps - 1) * search.error <= _WORST * largest)
    tables = [jnp.where(converged, table, jnp.nan) for table in tables]
    return jax.tree.unflatten(structure, tables), search.tables[1]


def first_dirty(game: Game, states: Worklist) -> "RoundRobin":
    """What a learner keeps of the states that await a backup, which at first are `states`."""
    return RoundRobin(states, jnp.int32(0))


class RoundRobin(NamedTuple):
    """Around a loop a change never stops spreading, so no predecessors are followed.

    After each episode, the states whose model changed are backed up, and the next H in turn.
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
        """These backups are few, so they never wait until they are `due`."""

        def queue_next(_: Array, queue: RoundRobin) -> RoundRobin:
            turn = jnp.where(queue.turn > 0, queue.turn, game.num_states) - 1
            return RoundRobin(queue.states.add(game.layout, turn), turn)

        count = min(math.ceil(game.effective_horizon), game.num_states)
        states, turn = lax.fori_loop(0, count, queue_next, self)
        states = Worklist.everything(game.layout) if everything else states
        tables, states, log = back_up_listed(game.layout, back_up, tables, states, log)
        return tables, RoundRobin(states, turn), log
