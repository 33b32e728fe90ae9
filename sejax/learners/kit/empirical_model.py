"""The empirical model of a game, and planning on it."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sejax._compile import execution
from sejax._support import indexing
from sejax._support.compat import float64_allowed
from sejax.learners.kit.outcomes import Outcomes
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.stage import Stage
from sejax.planning.backups import BackUp
from sejax.planning.planner import Planner
from sejax.planning.worklist import BackupLog

_PATIENCE = 60  # after any news, a loop's bounds can still shrink by exp(-_PATIENCE / _POWER)
_POWER = 3
_LEAST_DECAY = 1e-8  # still breaks the tie between going round again and moving on
_LOOP_ROUNDING = 1e-6  # of the rewards around a loop
T = TypeVar("T")
_ROUNDING = 1e-5  # of a simulator's returns, as a share of the return bounds
_WAIT = 0.01  # the longest between passes, as a share of `replan` times the episodes so far


class Tally(NamedTuple):
    """The counts, successors and mean rewards seen at each edge, or one edge's entries of those."""

    counts: Array  # [E]
    successors: Array  # [E, K], in the order of their discovery
    rewards: Array  # [E, K], each outcome's mean; in float32 it would drift
    frequencies: Array | None  # [E, K]; None if moves are deterministic
    squared_errors: Array | None  # [E], the sum of rewards' from those means; None likewise

    @classmethod
    def empty(cls, game: Game) -> "Tally":
        shape = game.successors.shape
        return cls(
            game.edge_table(0, jnp.int32),
            jnp.full(shape, game.num_states, jnp.int32),
            jnp.zeros(shape, jnp.float64),
            jnp.zeros(shape, jnp.int32) if game.is_stochastic else None,
            game.edge_table(0, jnp.float64) if game.is_stochastic else None,
        )

    def with_step(self, step: Step, by_reward: bool) -> tuple["Tally", Array, Array]:
        """One edge's entries after `step`, that outcome's place, and whether it is new.

        Outcomes differ in their successor, or `by_reward` in that too. If there is no room for
        another, the rewards become NaN.
        """
        frequencies = self.counts[None] if self.frequencies is None else self.frequencies
        reward = step.reward.astype(self.rewards.dtype)
        same = self.successors == step.successor
        if by_reward:
            same &= self.rewards == reward
        # Free places come last, so the first that is free or matches is the outcome's own.
        places = lax.iota(jnp.int32, len(frequencies))
        place = jnp.where(same | (frequencies == 0), places, len(places)).min()
        here = places == place
        is_new, frequencies = jnp.any(here & (frequencies == 0)), frequencies + here
        rewards = jnp.where(
            here, self.rewards + (reward - self.rewards) / frequencies, self.rewards
        )
        error = jnp.where(here, (reward - self.rewards) * (reward - rewards), 0).sum()
        entries = Tally(
            self.counts + 1,
            jnp.where(here, step.successor, self.successors),
            jnp.where((place < len(places)) & ~jnp.isnan(reward), rewards, jnp.nan),
            None if self.frequencies is None else frequencies,
            None if self.squared_errors is None else self.squared_errors + error,
        )
        return entries, place, is_new


class Annealing(NamedTuple):
    """Watches for an episode that comes back to a state with nothing gained, and keeps the time.

    From then on the discount rises toward 1 from below. Without one, any bounds on such a loop's
    states would support each other for ever. docs/explanation/algorithms.md has the schedule.
    """

    has_looped: Array  # []
    episodes: Array  # []
    last_news: Array  # [], the episode in which something was last learned
    # Brent's search for a cycle: it looks for the state of the last step that was a power of 2.
    steps: Array  # [], in this episode
    anchor: Array  # [], that state
    node: Array  # [], where the last step led
    sums: Array  # [2], of the rewards since then, and of their sizes

    @classmethod
    def start(cls) -> "Annealing":
        zero = jnp.int32(0)
        return cls(jnp.bool_(False), zero, zero, zero, zero, zero, jnp.zeros(2, jnp.float64))

    def after_step(self, game: Game, step: Step, is_news: Array | bool) -> "Annealing":
        moves_on = lax.population_count(self.steps + 1) == 1
        anchor = jnp.where(moves_on, step.node, self.anchor)
        sums = jnp.where(moves_on, 0, self.sums) + jnp.stack([step.reward, abs(step.reward)])
        loops = (step.successor == anchor) & (abs(sums[0]) <= _LOOP_ROUNDING * sums[1])
        loops |= (self.steps > 0) & (step.node != self.node)  # a generative model shows no loop
        last_news = jnp.where(is_news | (loops & ~self.has_looped), self.episodes, self.last_news)
        walk = self.steps + 1, anchor, jnp.int32(step.successor), sums
        new = Annealing(self.has_looped | loops, self.episodes, last_news, *walk)
        return indexing.select(step.node != game.num_states, new, self)

    def after_episode(self) -> "Annealing":
        return self._replace(episodes=self.episodes + 1, steps=jnp.int32(0))

    def discount(self, game: Game) -> Array:
        """1 until such a loop is seen. Then it rises from `1 - 1 / H`, faster without news."""
        start = _PATIENCE * game.effective_horizon
        now, then = (start + time.astype(jnp.float64) for time in (self.episodes, self.last_news))
        decay = jnp.maximum(_PATIENCE / now * (then / now) ** _POWER, _LEAST_DECAY)
        return jnp.where(self.has_looped, 1 - decay, 1)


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
        step = dataclasses.replace(step, reward=jnp.where(broken, jnp.nan, step.reward))
        return dataclasses.replace(self, _allowance=allowance), step


def backup_logs(state: Any) -> list[BackupLog]:
    """The log of each `Model` in a learner's state. Only the sequential executor keeps them."""
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, Model))
    return [part._planner.log for part in parts if isinstance(part, Model) and part._planner.log]


def _no_limits() -> _Allowance:
    lower, upper = (jnp.full((), limit, jnp.float64) for limit in (-jnp.inf, jnp.inf))
    return _Allowance(lower, upper, jnp.int32(-1))
