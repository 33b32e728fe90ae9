"""Nash-Q, the paper's Algorithm 2: move the bounds on Q toward each step's outcome."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sejax.learners.kit import (
    Bounds,
    BoundsLearner,
    Estimates,
    Moments,
    OptimisticRule,
    Stage,
    Step,
    Strategies,
    move_toward,
    only_if,
    rate_at,
    setting,
)
from sejax.model.game import Game
from sejax.model.policy import Policy, uniform_policy


class NashQState(NamedTuple):
    counts: Array  # [E]
    estimates: Estimates
    average: Policy | None
    targets: Moments | None = None  # for the default bonus


@dataclass(frozen=True, kw_only=True)
class NashQ(BoundsLearner):
    _is_paper_algorithm = True
    learning_rate: Any = setting(None, least=0, most=1)
    averaging: bool = setting(False)

    def init(self, game: Game, key: Array | None = None) -> NashQState:
        average = uniform_policy(game) if self.averaging else None
        average = jax.tree.map(lambda weights: weights.astype(game.value_dtype), average)
        estimates = self.first_estimates(game, key)
        targets = Moments.empty(game) if self.has_default_bonus(game) else None
        return NashQState(game.edge_table(0, jnp.int32), estimates, average, targets)

    def observe(self, game: Game, state: NashQState, step: Step) -> NashQState:
        stage, visit = step.stage, state.counts[step.edge] + 1
        state = state._replace(counts=state.counts.at[step.edge].set(visit))
        old = Bounds(*(table[step.edge] for table in state.estimates.q))
        lower, upper = (step.reward + value for value in step.following(state.estimates.values))

        def learn(state: NashQState) -> NashQState:
            rate, counts = rate_at(game, self.learning_rate, visit), stage.read(state.counts)
            played, q = stage.edges == step.edge, stage.read(state.estimates.q)
            if state.targets is None:
                bonus = self.bonus_at(game, visit)
                new = move_toward(old, Bounds(lower - bonus, upper + bonus), rate, always=True)
            else:  # a visit changes the bonus of the state's other actions too
                targets = state.targets.add(step.edge, Bounds(lower, upper), rate)
                state = state._replace(targets=targets)
                played, new = counts > 0, targets.bernstein_bounds(game, stage, counts)
            q = Bounds(jnp.where(played, new.lower, q.lower), jnp.where(played, new.upper, q.upper))
            entries = self.decide(game, state.estimates, stage, q, counts)
            state = state._replace(estimates=stage.write(state.estimates, entries))
            return self._averaged(game, state, stage, rate) if self.averaging else state

        changes = (lower != old.lower) | (upper != old.upper) | (visit == 1) | self._has_bonus
        return only_if(self.averaging or state.targets is not None or changes, learn, state)

    def strategies(self, game: Game, state: NashQState, stage: Stage) -> Strategies:
        if state.average is None:
            return super().strategies(game, state, stage)
        return stage.read_strategies(state.average)

    def caveat(self, game: Game, episodes: int) -> str | None:
        if self.averaging:
            return (
                "the gap does not bound the NashConv of an average of past policies. Closed bounds "
                "certify at most the game's value. For a certificate of the policy, turn averaging "
                "off."
            )
        return super().caveat(game, episodes)

    @property
    def _has_own_bonus(self) -> bool:
        return bool(self._overrides.bonus)

    def _averaged(self, game: Game, state: NashQState, stage: Stage, rate: Array) -> NashQState:
        latest = self.strategies(game, state._replace(average=None), stage)
        mixed = move_toward(self.strategies(game, state, stage), latest, rate)
        return state._replace(average=stage.write(state.average, mixed))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class StrategicNashQ(NashQ):
    """The paper's model-free learner, which explores by the same rule as `StrategicULCB`.

    After each step it moves the upper and the lower bound on Q toward the reward plus the next
    state's bound.

    Attributes:
        planner: `"incremental"` backs up only the states that a change can reach, and `"full"`
            backs up all of them, which is slower. The results are the same. `"auto"` is the first.
        bonus: a joint action that was tried `t` times has its bounds widened by `bonus / sqrt(t)`.
            None means no bonus without chance, and with chance one that needs no tuning.
        value_range: where the bounds start: at the game's `"declared"` return bounds, or with
            `"horizon"` at the paper's 0 and H, if those are wider.
        ties: how to choose among equally good actions: `"uniform"` as in the paper, or
            `"persistent"`, which stays with the most visited one and needs fewer episodes.
        learning_rate: a number, or an optax schedule over a joint action's earlier visits. By
            default the `t`-th visit has the rate `(H + 1) / (H + t)`.
        averaging: whether to evaluate the average of each state's policies, weighted by the
            learning rate, in place of the latest.

    Examples:
        >>> game = sejax.games.deep_sea(size=3)
        >>> run = sejax.train(sejax.StrategicNashQ(), game, jax.random.key(0), episodes=50)
        >>> run.nash_conv.tolist()
        [0.0]
    """


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class OptimisticNashQ(NashQ, OptimisticRule):
    """A model-free learner that explores by the rule of `OptimisticULCB` (Bai, Jin and Yu 2020).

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
        learning_rate: a number, or an optax schedule over a joint action's earlier visits. By
            default the `t`-th visit has the rate `(H + 1) / (H + t)`.
        averaging: whether to evaluate the average of each state's policies, weighted by the
            learning rate, in place of the latest.

    Examples:
        >>> game = sejax.games.deep_sea(size=3)
        >>> run = sejax.train(sejax.OptimisticNashQ(), game, jax.random.key(0), episodes=50)
        >>> run.nash_conv.tolist()
        [0.0]
    """

    equilibrium: str = setting("coarse_correlated", "nash")

    def caveat(self, game: Game, episodes: int) -> str | None:
        if caveat := super().caveat(game, episodes):
            return caveat
        if game.horizon is None or not game.layout.is_turn_based:  # states keep their bounds
            return None
        goes_on = np.asarray(game.successors) != game.num_states
        as_published = self.learning_rate is None and not np.any(self._has_bonus)
        if as_published and not np.asarray(game.rewards)[goes_on].any():
            return None
        return (
            "on a game of turns the optimistic rule's values can fall again, while Q lags behind "
            "them. In rare runs the gap then does not bound NashConv. For a sure certificate, use "
            "strategic_nash_q or ULCB."
        )
