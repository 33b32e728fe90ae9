"""What ULCB and Nash-Q share: acting on an upper and a lower bound on Q."""

import functools
import inspect
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sejax._compile import execution
from sejax._support import indexing
from sejax._support.compat import float64_allowed
from sejax.learners._learner import Learner
from sejax.learners._settings import setting
from sejax.learners.kit import ties
from sejax.learners.kit.rules import Decision, optimistic, strategic, strategic_as_before
from sejax.model import returns
from sejax.model.game import Game
from sejax.model.noise import Noise
from sejax.model.policy import uniform_policy
from sejax.model.stage import Stage, Strategies
from sejax.planning.dynamics import Bounds, at_start

_ROUNDING = 1e-12
_BONUS_METHODS = {"bonus_at", "width", "q"}
# These start, drive or read the backups, and are no part of one.
_OUTSIDE_BACKUPS = {
    *("check_game", "init", "explore", "observe", "plan", "counts_matter", "update", "act"),
    *("strategies", "policy", "exploration_policy", "bounds", "q_bounds", "caveat"),
}


class Estimates(NamedTuple):
    """A `BoundsLearner`'s tables of bounds and of what its rule made of them, or one state's
    entries.

    Attributes:
        q: the lower and upper bound on each joint action's return, `[E]` each.
        values: those on each state's value, `[N + 1]` each.
        marks: internal. It caches the actions to explore at each turn.
        explored: `[E]`, the weights to explore with at simultaneous states. Like the next two, it
            is None in a game of turns.
        policy: the rule's policy at simultaneous states.
        salt: the random numbers that choose among a state's equilibria.

    Examples:
        >>> game, learner = sejax.games.deep_sea(size=3), sejax.StrategicULCB()
        >>> learner.init(game).estimates.values.upper[:3].tolist()
        [1.0, 1.0, 1.0]
    """

    q: Bounds  # [E] each
    values: Bounds  # [N + 1] each
    marks: Any  # [N + 1], what to explore at each turn, as `ties.cache_entry` encodes it
    # Kept where they cost a Nash solve, and None in a turn-based game.
    explored: Any  # [E]
    policy: Any
    salt: Any  # the noise that chooses among equilibria


class _Overrides(NamedTuple):
    """Which parts of the paper's algorithm a subclass may have changed with methods of its own."""

    bonus: set[str]  # the methods whose formula takes the place of the default bonus
    q: bool
    rule: bool
    ties: bool
    exploration: bool  # so the actions that `decide` has cached may not be those to explore
    use_of_counts: bool  # so a visit that shows nothing new may still move Q


@functools.cache
def _overrides_of(kind: type) -> _Overrides:
    """Find what a class overrides. A method that is not known to leave a shortcut right ends it."""
    bases = [base for base in kind.__mro__ if vars(base).get("_is_paper_algorithm")]

    def is_own(name: str) -> bool:
        return all(getattr(kind, name) is not getattr(base, name, None) for base in bases)

    names = {name for base in bases for name in dir(base) if not name.startswith("_")}
    own = {name for name in names if inspect.isroutine(getattr(kind, name)) and is_own(name)}
    bonus, own = own & _BONUS_METHODS, own - _OUTSIDE_BACKUPS
    return _Overrides(
        bonus=bonus,
        q="q" in own,
        rule="rule" in own,
        ties="break_ties" in own,
        exploration=bool(own - bonus - {"rule", "break_ties"}),
        use_of_counts=bool(own - {"rule", "break_ties", "exploration_weights"}),
    )


@dataclass(frozen=True, kw_only=True)
class BoundsLearner(Learner):
    """The base of ULCB and Nash-Q: a learner that acts on an upper and a lower bound on Q.

    A subclass learns the bounds in its own way. Its state has the field `estimates`, which starts
    as `first_estimates`, and `counts`, a table over edges. Whenever a state's Q changes, it writes
    there what `decide` makes of it.

    Attributes:
        planner: `"incremental"` backs up only the states that a change can reach, and `"full"`
            backs up all of them, which is slower. The results are the same. `"auto"` is the first.
        bonus: a joint action that was tried `t` times has its bounds widened by `bonus / sqrt(t)`.
            None means no bonus without chance, and with chance one that needs no tuning.
        value_range: where the bounds start: at the game's `"declared"` return bounds, or with
            `"horizon"` at the paper's 0 and H, if those are wider.
        ties: how to choose among equally good actions: `"uniform"` as in the paper, or
            `"persistent"`, which stays with the most visited one and needs fewer episodes.

    Examples:
        >>> @jax.tree_util.register_dataclass
        ... class FasterDecay(sejax.StrategicNashQ):  # a BoundsLearner with another bonus
        ...     def bonus_at(self, game, counts):
        ...         return self.bonus / counts
        >>> FasterDecay(bonus=1.0).bonus_at(None, 4)
        0.25
    """

    local = True
    _is_paper_algorithm = True

    planner: str = setting("auto", "full", "incremental")
    bonus: ArrayLike | None = setting(None, least=0)
    value_range: str = setting("declared", "horizon")
    ties: str = setting("uniform", "persistent")

    def __post_init__(self) -> None:
        super().__post_init__()
        is_ours = self.__dataclass_fields__["bonus"] is BoundsLearner.__dataclass_fields__["bonus"]
        if self.bonus is None and is_ours and self._has_own_bonus:
            object.__setattr__(self, "bonus", 0.0)  # for the subclass's formula to read

    def rule(self, stage: Stage, q: Bounds, last: Decision | None) -> Decision:
        """Decide what to explore at a state and what it is worth. By default, the strategic rule.

        Args:
            stage: the game's state, as a matrix game.
            q: its lower and upper bound on Q, `[A, B]` each.
            last: the state's previous decision, as a start for a solver. It is None at a turn.

        Returns:
            The decision.
        """
        return strategic(stage, q, last)

    def break_ties(self, turn: Stage, tied: Array, q: Bounds, counts: Array) -> Array:
        """Weigh the equally good actions that the rule would explore at a turn.

        Args:
            turn: a state at which one player waits.
            tied: `[A, B]`, true for those actions.
            q: the lower and upper bound on Q, `[A, B]` each.
            counts: `[A, B]`, the visits to each joint action.

        Returns:
            `[A, B]` weights.
        """
        return ties.persistent(turn, tied, q, counts) if self.ties == "persistent" else tied

    @property
    def has_paper_rule(self) -> bool:
        """Whether `rule` is the strategic or the optimistic one."""
        return not self._overrides.rule

    def has_default_bonus(self, game: Game) -> bool:
        """Say whether the learner uses the bonus for games with chance that needs no tuning.

        Args:
            game: the game.

        Returns:
            True if the game has chance, `bonus` is None, and the class has no formula of its own.
        """
        return game.is_stochastic and self.bonus is None and not self._has_own_bonus

    def bonus_at(self, game: Game, counts: Array) -> Array:
        """Compute the bonus of joint actions that were tried so many times.

        Args:
            game: the game.
            counts: numbers of visits, of any shape.

        Returns:
            `bonus / sqrt(counts)`, or 0 if `bonus` is None.
        """
        bonus = jnp.asarray(0 if self.bonus is None else self.bonus).astype(game.value_dtype)
        return jnp.sqrt(bonus * bonus / counts.astype(game.value_dtype))

    def first_estimates(self, game: Game, key: Array | None) -> Estimates:
        """Make the tables of bounds before any experience.

        Args:
            game: the game.
            key: seeds the choice among a simultaneous state's equilibria.

        Returns:
            The tables, for the field `estimates` of the learner's state.
        """
        prior, dtype = self._prior(game), game.value_dtype
        q = Bounds(*(game.edge_table(bound, dtype) for bound in prior))
        values = Bounds(*(game.node_table(bound, dtype) for bound in prior))
        cache = game.node_table(0, jnp.int32)
        if game.layout.is_turn_based:
            return Estimates(q, values, cache, None, None, None)
        salt = Noise.from_key(jnp.zeros(2, jnp.uint32) if key is None else key).fork(2**16)
        return Estimates(q, values, cache, game.edge_table(1), uniform_policy(game), salt)

    def decide(
        self, game: Game, estimates: Estimates, stage: Stage, q: Bounds, counts: Array
    ) -> Estimates:
        """Apply the rule to one state's new bounds on Q.

        Args:
            game: the game.
            estimates: the current tables.
            stage: the game's state, as a matrix game.
            q: its new lower and upper bound, `[A, B]` each. They are clipped to the return bounds.
            counts: `[A, B]`, the visits to each joint action.

        Returns:
            The state's new entries, for `stage.write(estimates, entries)`.
        """
        low, high = self._prior(game)
        q = Bounds(jnp.maximum(q.lower, low), jnp.minimum(q.upper, high))
        q = jax.tree.map(lambda bound, table: bound.astype(table.dtype), q, estimates.q)
        if stage.is_turn:
            values, explored, _ = self.rule(stage, q, None)
            cached = ties.cache_entry(stage, explored, self._caches_ties(stage))
            return Estimates(q, values, cached, None, None, None)
        values, explored, policy = self._solve(estimates, stage, q, counts)
        return Estimates(q, values, None, explored, policy, None)

    def explore(self, game: Game, state: Any, stage: Stage, noise: Noise) -> Array:
        if not stage.is_turn or self._overrides.exploration:
            return stage.draw(self.exploration_weights(game, state, stage), noise)

        def draw(cached: Array) -> Array:
            if self._caches_ties(stage):
                edge = ties.draw_cached(stage, cached, noise)
            else:
                edge = stage.draw(self.exploration_weights(game, state, stage), noise)
            return jnp.where(cached > 0, cached, edge + 1)

        cached = indexing.get(state.estimates.marks, stage.node)
        return execution.only_if(cached <= 0, draw, cached) - 1

    def exploration_weights(self, game: Game, state: Any, stage: Stage) -> Array:
        if not stage.is_turn:
            return stage.masked(stage.read(state.estimates.explored))
        q = stage.read(state.estimates.q)
        tied = self.rule(stage, q, None).explored
        return self.break_ties(stage, tied, q, stage.read(state.counts))

    def strategies(self, game: Game, state: Any, stage: Stage) -> Strategies:
        if stage.is_turn:
            return self.rule(stage, stage.read(state.estimates.q), None).policy
        return stage.read_strategies(state.estimates.policy)

    def bounds(self, game: Game, state: Any) -> Bounds:
        return at_start(game, state.estimates.values)

    def q_bounds(self, game: Game, state: Any) -> Bounds:
        with float64_allowed():
            tables = (table[: game.num_edges] for table in state.estimates.q)
            return Bounds(*(table.astype(game.rewards.dtype) for table in tables))

    def caveat(self, game: Game, episodes: int) -> str | None:
        if game.discount == 1 and _can_play_for_ever(game):
            return (
                "the players can keep this game going for ever, so the bounds may never close, and "
                "certify no policy if they do. For a certificate, use a discount below 1."
            )
        if game.is_stochastic and self._bounds_hold_with_chance(game, episodes):
            return None
        return super().caveat(game, episodes)

    @property
    def _overrides(self) -> _Overrides:
        return _overrides_of(type(self))

    @property
    def _has_bonus(self) -> Any:
        """Whether a count alone may move Q. If not, a step with no news can be skipped."""
        return self._overrides.use_of_counts or (self.bonus is not None and self.bonus != 0)

    @property
    def _has_own_bonus(self) -> bool:
        """Whether this class has a formula that takes the place of the default bonus."""
        return True

    def _bounds_hold_with_chance(self, game: Game, episodes: int) -> bool:
        return False

    def _caches_ties(self, stage: Stage) -> bool:
        """Whether exploring here is a uniform draw among actions that all tie at first."""
        is_uniform = self.ties == "uniform" and not self._overrides.ties
        return is_uniform and self.has_paper_rule and stage.mask.size <= ties.WIDEST_CACHED

    def _prior(self, game: Game) -> Bounds:
        low, high = game.return_bounds
        if self.value_range == "horizon":
            return Bounds(jnp.minimum(low, 0), jnp.maximum(high, game.effective_horizon))
        return Bounds(low, high)

    def _solve(self, estimates: Estimates, stage: Stage, q: Bounds, counts: Array) -> Decision:
        """Apply the rule at a simultaneous state, unless its Q is unchanged and so is its decision.

        The strategic rule first tries the actions that the last equilibrium played.
        """
        old = stage.read(estimates.q)
        moved = stage.masked((q.lower != old.lower) | (q.upper != old.upper), False).any()

        def redraw(needed: Array, start: Decision | None, kept: Decision) -> Decision:
            visits = stage.masked(counts).sum(dtype=jnp.int32)
            # Persistence keeps one order of the actions until the visits have doubled.
            era = lax.clz(visits) if self.ties == "persistent" else visits
            noise = estimates.salt.fork(stage.node).skip(era)
            return _updated(needed, ties.shuffled(self.rule, stage, q, start, noise), kept)

        def solve(last: Decision) -> Decision:
            if self._overrides.rule or isinstance(self, OptimisticRule):
                return redraw(moved, last, last)
            same, holds = strategic_as_before(stage, q, last)
            needed = moved & ~holds
            return execution.only_if(
                needed, functools.partial(redraw, needed, None), _updated(moved, same, last)
            )

        last = Decision(
            indexing.get(estimates.values, stage.node),
            stage.masked(stage.read(estimates.explored)),
            stage.read_strategies(estimates.policy),
        )
        return execution.only_if(moved, solve, last)


@dataclass(frozen=True, kw_only=True)
class OptimisticRule(BoundsLearner):
    """A base class that makes a `BoundsLearner` follow the optimistic rule. Name it last.

    Attributes:
        planner: `"incremental"` backs up only the states that a change can reach, and `"full"`
            backs up all of them, which is slower. The results are the same. `"auto"` is the first.
        bonus: a joint action that was tried `t` times has its bounds widened by `bonus / sqrt(t)`.
            None means no bonus without chance, and with chance one that needs no tuning.
        value_range: where the bounds start: at the game's `"declared"` return bounds, or with
            `"horizon"` at the paper's 0 and H, if those are wider.
        ties: how to choose among equally good actions: `"uniform"` as in the paper, or
            `"persistent"`, which stays with the most visited one and needs fewer episodes.
        equilibrium: what to solve for at a simultaneous state: `"nash"` or `"coarse_correlated"`.
        evaluation: which policy to evaluate: the `"pessimistic"` one of the paper's experiments, or
            the `"exploration"` policy.

    Examples:
        >>> [base.__name__ for base in sejax.OptimisticNashQ.__bases__]
        ['NashQ', 'OptimisticRule']
    """

    _is_paper_algorithm = True
    equilibrium: str = setting("nash", "coarse_correlated")
    evaluation: str = setting("pessimistic", "exploration")

    def rule(self, stage: Stage, q: Bounds, last: Decision | None) -> Decision:
        return optimistic(stage, q, self.equilibrium)

    def strategies(self, game: Game, state: Any, stage: Stage) -> Strategies:
        if self.evaluation == "exploration":
            return super().strategies(game, state, stage)
        return strategic(stage, stage.read(state.estimates.q)).policy

    def caveat(self, game: Game, episodes: int) -> str | None:
        if self.evaluation == "exploration" and not self._q_is_current(game):
            return (
                "the gap does not bound the exploration policy's NashConv, because Q lags behind "
                "the next states' values. Closed bounds certify at most the game's value. For a "
                "certificate of the policy, use evaluation=pessimistic."
            )
        return super().caveat(game, episodes)

    def _q_is_current(self, game: Game) -> bool:
        """Whether each Q is always a backup of its successors' latest values."""
        return False

    def decide(
        self, game: Game, estimates: Estimates, stage: Stage, q: Bounds, counts: Array
    ) -> Estimates:
        """Apply the rule as `BoundsLearner.decide` does, but let a state keep its tightest values.

        A new equilibrium can be worth less than the last, which would undo a certificate. The kept
        values hold on a deterministic game, for as long as Q only tightens. Games of turns with a
        horizon need no such help, and follow the paper.
        """
        new = super().decide(game, estimates, stage, q, counts)
        as_in_the_paper = game.is_stochastic or (game.horizon and game.layout.is_turn_based)
        if as_in_the_paper or self.evaluation == "exploration":
            return new
        old_q, old = stage.read(estimates.q), indexing.get(estimates.values, stage.node)
        losses = old_q.lower - new.q.lower, new.q.upper - old_q.upper
        slack = _ROUNDING * (abs(old_q.lower) + abs(old_q.upper))
        holds = stage.masked(jnp.maximum(*losses) <= slack, True).all()
        tightest = Bounds(
            jnp.maximum(old.lower, new.values.lower), jnp.minimum(old.upper, new.values.upper)
        )
        return new._replace(values=indexing.select(holds, tightest, new.values))


def _can_play_for_ever(game: Game) -> bool:
    real = slice(game.num_edges)
    possible = np.asarray(game.probabilities)[real] > 0
    return returns.can_play_for_ever(game.layout, np.asarray(game.successors)[real], possible)


def _updated(needed: Array, new: Decision, old: Decision) -> Decision:
    """`execution.if_needed`, in the types of `old`."""
    new = jax.tree.map(lambda entry, like: entry.astype(like.dtype), new, old)
    return execution.if_needed(needed, new, old)
