"""ULCB, the paper's Algorithm 1: after each episode, plan on the model with bonuses."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sejax import theory
from sejax.learners.kit import (
    Bounds,
    BoundsLearner,
    Estimates,
    Model,
    OptimisticRule,
    Outcomes,
    Stage,
    Step,
    Strategies,
    setting,
)
from sejax.model.game import Game

_REPLAN = 0.1
_LEAST_WEIGHT = 1e-6


class ULCBState(NamedTuple):
    model: Model
    estimates: Estimates

    @property
    def counts(self) -> Array:  # [E]
        return self.model.counts


@dataclass(frozen=True, kw_only=True)
class ULCB(BoundsLearner):
    _is_paper_algorithm = True
    confidence: ArrayLike | None = setting(None, least=0, most=0.999999)
    replan: ArrayLike | None = setting(None, least=0)
    early_bonus: ArrayLike | None = setting(None, least=0)

    def init(self, game: Game, key: Array | None = None) -> Any:
        return ULCBState(self._first_model(game), self.first_estimates(game, key))

    def observe(self, game: Game, state: Any, step: Step) -> Any:
        return state._replace(model=state.model.add(game, step, self.counts_matter()))

    def plan(self, game: Game, state: Any) -> Any:
        def back_up(stage: Stage, estimates: Estimates) -> Estimates:
            seen = state.model.at(game, stage)
            q = self.q(game, seen, estimates.values)
            if self.confidence is not None:  # earlier bounds hold too
                old = stage.read(estimates.q)
                q = Bounds(jnp.maximum(q.lower, old.lower), jnp.minimum(q.upper, old.upper))
            return self.decide(game, estimates, stage, q, seen.counts)

        model, estimates = state.model.plan(game, back_up, state.estimates)
        return state._replace(model=model, estimates=estimates)

    def q(self, game: Game, seen: Outcomes, values: Bounds) -> Bounds:
        """Compute bounds on each joint action's return. Override it to change the whole backup.

        Args:
            game: the game.
            seen: what one state's joint actions have led to.
            values: the tables of the bounds on each state's value.

        Returns:
            The lower and the upper bound, `[A, B]` each.
        """
        returns = seen.returns(values)
        if self.confidence is not None:
            lower, upper = seen.confidence_bounds(returns, self.confidence)
        elif self.has_default_bonus(game):
            lower, upper = seen.bernstein_bounds(returns)
        else:
            lower, upper = seen.mean(returns)
        width = jnp.where(seen.counts > 0, self.width(game, seen, values), jnp.inf)
        return Bounds(lower - width, upper + width)

    def width(self, game: Game, seen: Outcomes, values: Bounds) -> Array:
        """Compute the bonus by which each bound is widened. Override it for a bonus of your own.

        Args:
            game: the game.
            seen: what one state's joint actions have led to.
            values: the tables of the bounds on each state's value.

        Returns:
            `[A, B]`. The entries of untried actions are ignored.
        """
        width = self.bonus_at(game, seen.counts)
        if self.early_bonus is None:
            return width
        early = jnp.asarray(self.early_bonus).astype(width.dtype)
        return width + early / jnp.square(seen.counts.astype(width.dtype))

    def strategies(self, game: Game, state: Any, stage: Stage) -> Strategies:
        played = super().strategies(game, state, stage)
        if game.discount != 1 or stage.is_turn:
            return played
        # A player who is behind uses tiny weights only to put off the loss, which now costs it.
        lower, upper = (table[stage.node] for table in state.estimates.values)
        least = (_LEAST_WEIGHT * (state.model.has_annealed & x) for x in (lower <= 0, upper >= 0))
        return Strategies(*(jnp.where(w < x, 0, w) for w, x in zip(played, least, strict=True)))

    def bounds(self, game: Game, state: Any) -> Bounds:
        bounds = super().bounds(game, state)
        if game.discount != 1 or game.is_stochastic:
            return bounds
        # Those of a discounted game could close on a policy that is wrong in this one.
        pairs = zip(game.return_bounds, bounds, strict=True)
        return Bounds(*(jnp.where(state.model.has_annealed, *pair) for pair in pairs))

    def counts_matter(self) -> Any:
        """Whether a count alone can move Q. A subclass's own bonus or `q` is taken to."""
        return self.early_bonus is not None or jnp.asarray(self._has_bonus)

    def _bounds_hold_with_chance(self, game: Game, episodes: int) -> bool:
        if not self.has_paper_rule or self._overrides.q:
            return False
        if self.confidence is not None:
            return True
        if game.horizon is None or self.bonus is None or self._has_own_bonus:
            return False
        return bool(np.all(np.asarray(self.bonus) >= theory.bonus(game, episodes)))

    def _first_model(self, game: Game, followed: bool = False) -> Model:
        is_strict, replan = self.confidence is not None, self.replan
        if replan is None and not is_strict and self.has_default_bonus(game):
            replan = _REPLAN
        settled = self.has_paper_rule and not self._overrides.q
        anneals = self.bonus is None and not is_strict
        return Model.empty(
            game, replan, is_strict, followed=followed, settled=settled, anneals=anneals
        )

    def _q_is_current(self, game: Game) -> bool:
        return game.horizon is not None and self.confidence is None

    @property
    def _has_own_bonus(self) -> bool:
        return bool(self._overrides.bonus)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class StrategicULCB(ULCB):
    """The paper's model-based learner, which explores only what could be part of an equilibrium.

    It keeps an upper and a lower bound on Q, and plans on its empirical model after each episode.
    Max explores with its minimax strategy of the upper bound, and min with that of the lower.

    Attributes:
        planner: `"incremental"` backs up only the states that a change can reach, and `"full"`
            backs up all of them, which is slower. The results are the same. `"auto"` is the first.
        bonus: a joint action that was tried `t` times has its bounds widened by `bonus / sqrt(t)`.
            None means no bonus without chance, and with chance one that needs no tuning.
        value_range: where the bounds start: at the game's `"declared"` return bounds, or with
            `"horizon"` at the paper's 0 and H, if those are wider.
        ties: how to choose among equally good actions: `"uniform"` as in the paper, or
            `"persistent"`, which stays with the most visited one and needs fewer episodes.
        confidence: the probability with which the bounds hold in all episodes of a game with
            chance. No bonus is needed then.
        replan: plan on a joint action's new data only once its count has grown by this share, such
            as 0.1. That saves time in games with chance. None is 0.1 with the default bonus for
            such games, and otherwise 0.
        early_bonus: a joint action that was tried `t` times also gets `early_bonus / t**2`, so that
            a few lucky outcomes do not rule it out for good. It is no part of the paper.

    Examples:
        >>> game = sejax.games.deep_sea(size=3)
        >>> sejax.train(sejax.StrategicULCB(), game, jax.random.key(0), episodes=20).gap.tolist()
        [0.0]
    """


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class OptimisticULCB(ULCB, OptimisticRule):
    """A model-based learner in which both players are optimistic at once (Bai and Jin 2020).

    It learns like `StrategicULCB`, but explores with an equilibrium of the general-sum game in
    which max gets the upper bound on Q, and min gets minus the lower.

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
        confidence: the probability with which the bounds hold in all episodes of a game with
            chance. No bonus is needed then.
        replan: plan on a joint action's new data only once its count has grown by this share, such
            as 0.1. That saves time in games with chance. None is 0.1 with the default bonus for
            such games, and otherwise 0.
        early_bonus: a joint action that was tried `t` times also gets `early_bonus / t**2`, so that
            a few lucky outcomes do not rule it out for good. It is no part of the paper.

    Examples:
        >>> game = sejax.games.deep_sea(size=3)
        >>> sejax.train(sejax.OptimisticULCB(), game, jax.random.key(0), episodes=20).gap.tolist()
        [0.0]
    """
