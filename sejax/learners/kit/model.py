"""The empirical model of a game, and planning on it."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sejax import indexing
from sejax._compat import float64_allowed
from sejax._compile import execution
from sejax.learners.kit.annealing import Annealing
from sejax.learners.kit.outcomes import Outcomes
from sejax.learners.kit.tally import Tally
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.stage import Stage
from sejax.planning.backups import BackUp
from sejax.planning.planner import Planner
from sejax.planning.worklist import BackupLog

T = TypeVar("T")

_ROUNDING = 1e-5  # of a simulator's returns, as a share of the return bounds
_WAIT = 0.01  # the longest between passes, as a share of `replan` times the episodes so far


class _Allowance(NamedTuple):
    """Bounds on the rest of this episode's return."""

    lower: Array  # []
    upper: Array  # []
    node: Array  # [], from which they count. A generative model's next step starts elsewhere.


class _Pace(NamedTuple):
    """Spaces the passes under `replan`, as one edge's new data can move every earlier state."""

    share: Array  # []
    episodes: Array  # []
    wait: Array  # [], episodes until the next pass

    def after_update(self, shown: Array, counts: Array) -> "_Pace":
        """End the wait if a count has reached another power of two, so exploring never stalls."""
        return self._replace(wait=jnp.where(lax.clz(counts) < lax.clz(shown), 0, self.wait))

    def after_episode(self) -> tuple["_Pace", Array]:
        """Count one more episode, and say whether a pass of planning is due."""
        episodes, due = self.episodes + 1, self.wait <= 1
        longest = (_WAIT * self.share * episodes.astype(jnp.float32)).astype(jnp.int32)
        return _Pace(self.share, episodes, jnp.where(due, longest, self.wait - 1)), due


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """An empirical model: what each joint action has led to, and which states need a new backup.

    Keep one in your learner's state. Call `add` in `observe`, and `plan` in `plan`.

    Examples:
        >>> game = sejax.games.deep_sea(size=3)
        >>> model = sejax.learners.Model.empty(game)
        >>> model.at(game, game.stage(0)).counts.tolist()
        [[0], [0]]
    """

    _tally: Tally
    _planned: Tally | None  # what planning sees, if that lags
    _pace: Any  # likewise
    _allowance: _Allowance | None  # if strict
    _annealing: Annealing | None
    _planner: Planner
    _strict: bool = field(metadata={"static": True})

    @classmethod
    def empty(
        cls,
        game: Game,
        replan: ArrayLike | None = None,
        strict: bool = False,
        *,
        followed: bool = False,
        settled: bool = False,
        anneals: bool = False,
    ) -> "Model":
        """Make the model before any experience.

        Args:
            game: the game.
            replan: plan on a joint action's new data only once its count has grown by this share,
                such as 0.1. That saves time in games with chance.
            strict: tell outcomes apart by their rewards too, and turn to NaN if a return leaves the
                game's bounds. `Outcomes.confidence_bounds` needs both.
            followed: keep the record that lets `follow` pass over unchanged states.
            settled: a promise that backing up an unvisited state would leave its first entries as
                they are, so that the first plan can skip it.
            anneals: in a game with a discount of 1, once an episode has gone round a loop that paid
                nothing, let `Outcomes` apply a discount that rises toward 1.

        Returns:
            The model.
        """
        with float64_allowed():
            lags = replan is not None
            return cls(
                Tally.empty(game),
                Tally.empty(game) if lags else None,
                _Pace(jnp.asarray(replan, jnp.float32), *map(jnp.int32, (0, 0))) if lags else None,
                _no_limits() if strict else None,
                Annealing.start() if anneals and game.discount == 1 else None,
                Planner.start(game, followed, settled),
                strict,
            )

    @property
    def counts(self) -> Array:  # [E], visits
        """`[E]`: the number of visits to each joint action."""
        return self._tally.counts

    @property
    def has_annealed(self) -> Array:  # []
        """Whether `anneals` has taken effect, so that backups are those of another game."""
        return jnp.bool_(False) if self._annealing is None else self._annealing.has_looped

    def at(self, game: Game, stage: Stage) -> Outcomes:
        """Read what one state's joint actions have led to.

        Args:
            game: the game.
            stage: the game's state, as a matrix game.

        Returns:
            Their outcomes.
        """
        counts, successors, rewards, frequencies, errors = stage.read(self._planned or self._tally)
        frequencies = counts[..., None] if frequencies is None else frequencies
        frequencies, rewards = (part.astype(game.value_dtype) for part in (frequencies, rewards))
        discount = game.discount if self._annealing is None else self._annealing.discount(game)
        return Outcomes(counts, frequencies, rewards, successors, game, stage, discount, errors)

    def add(self, game: Game, step: Step, counts_matter: Array | bool = True) -> "Model":
        """Count one more step, and queue its state for a backup.

        Args:
            game: the game.
            step: the step that `observe` received.
            counts_matter: whether a higher count alone can change your backup. If not, a
                deterministic move that has been seen before queues nothing, which saves most
                planning.

        Returns:
            The new model.
        """
        model, step = self._within_bounds(game, step)
        before = indexing.get(self._tally, step.edge)
        counts = indexing.put(self.counts, step.edge, before.counts + 1)
        model = dataclasses.replace(model, _tally=self._tally._replace(counts=counts))
        if self._annealing is not None:
            is_news = game.is_stochastic or before.counts == 0
            annealing = self._annealing.after_step(game, step, is_news)
            model = dataclasses.replace(model, _annealing=annealing)
        if counts_matter is True or game.is_stochastic or game.horizon is None:
            return model._record(game, step, before, True)
        is_new = counts_matter | (before.counts == 0) | (before.successors[0] != step.successor)
        is_new |= before.rewards[0] != step.reward
        return execution.only_if(
            is_new, lambda model: model._record(game, step, before, is_new), model
        )

    def plan(
        self, game: Game, back_up: BackUp[T], tables: T, everything: bool = False
    ) -> tuple["Model", T]:
        """Bring your tables up to date by backing up the states that new data can affect.

        In a stationary game each call backs up the states with new data and a few others in turn,
        so the tables only come closer to their fixed point.

        Args:
            game: the game.
            back_up: a function from a stage and the tables to that state's entries, as
                `Stage.write` takes them. It may read the state's own entries and outcomes, and its
                successors' entries in tables over nodes. Backing a state up twice must change
                nothing the second time.
            tables: a pytree of tables over nodes and over edges.
            everything: back up every state on every call. A backup that draws at random or reads
                the episode's number needs this.

        Returns:
            The model and the new tables.
        """
        may_wait = self._pace is not None and not everything
        pace, due = self._pace.after_episode() if may_wait else (self._pace, True)
        planner, tables = self._planner.plan(game, back_up, tables, everything, due)
        allowance = _no_limits() if self._strict else None
        annealing = self._annealing and self._annealing.after_episode()
        model = dataclasses.replace(
            self, _planner=planner, _pace=pace, _allowance=allowance, _annealing=annealing
        )
        return model, tables

    def follow(self, game: Game, needed: Array, back_up: BackUp[T], tables: T) -> tuple["Model", T]:
        """Update other tables at the states that `plan` has backed up since the last such update.

        Args:
            game: the game.
            needed: whether to do so now.
            back_up: as for `plan`.
            tables: the other tables.

        Returns:
            The model and the new tables.
        """
        planner, tables = self._planner.follow(game, needed, back_up, tables)
        return dataclasses.replace(self, _planner=planner), tables

    def _record(self, game: Game, step: Step, before: Tally, due: Any) -> "Model":
        entries, place, is_new = before.with_step(step, self._strict)
        rest = indexing.put(self._tally[1:], step.edge, entries[1:])
        planned, pace = self._planned, self._pace
        if planned is not None:
            shown = indexing.get(planned.counts, step.edge)
            broken = jnp.isnan(entries.rewards[0])
            due &= (entries.counts - shown >= pace.share * shown) | broken
            pressing = due & (step.node != game.num_states)
            pace = pace.after_update(
                jnp.where(broken, 0, shown), jnp.where(pressing, entries.counts, 0)
            )

            def show(planned: Tally) -> Tally:
                kept = indexing.get(planned, step.edge)
                return indexing.put(planned, step.edge, indexing.select(due, entries, kept))

            planned = execution.only_if(due, show, planned)
        planner = self._planner.link(step, place, is_new).add(game, step.node, due)
        tally = Tally(self.counts, *rest)
        return dataclasses.replace(
            self, _tally=tally, _planned=planned, _pace=pace, _planner=planner
        )

    def _within_bounds(self, game: Game, step: Step) -> tuple["Model", Step]:
        """In a strict model, replace a reward by NaN if it takes the return outside the bounds."""
        if self._allowance is None:
            return self, step
        low, high = (bound.astype(jnp.float64) for bound in game.return_bounds)
        slack = _ROUNDING * jnp.maximum(abs(low), abs(high))
        left = indexing.select(step.node == self._allowance.node, self._allowance, _no_limits())
        least = jnp.maximum(left.lower, low - slack) - step.reward
        most = jnp.minimum(left.upper, high + slack) - step.reward
        weight = 1 if game.discount is None else max(game.discount, 1e-30)
        rest: Any = indexing.select(step.done, (0, 0), (weight * low, weight * high))
        playing = step.node != game.num_states
        broken = playing & ((most < rest[0]) | (least > rest[1]))
        left = _Allowance(least / weight, most / weight, jnp.int32(step.successor))
        allowance = indexing.select(playing, left, self._allowance)
        step = step._replace(reward=jnp.where(broken, jnp.nan, step.reward))
        return dataclasses.replace(self, _allowance=allowance), step


def backup_logs(state: Any) -> list[BackupLog]:
    """The log of each `Model` in a learner's state. Only the sequential executor keeps them."""
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, Model))
    return [part._planner.log for part in parts if isinstance(part, Model) and part._planner.log]


def _no_limits() -> _Allowance:
    lower, upper = (jnp.full((), limit, jnp.float64) for limit in (-jnp.inf, jnp.inf))
    return _Allowance(lower, upper, jnp.int32(-1))
