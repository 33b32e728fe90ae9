"""Nash-Q, the paper's Algorithm 2: move the bounds on Q toward each step's outcome."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sejax import checks
from sejax._compile import xla
from sejax.learners._built_in import STATIC, noting
from sejax.learners._confident import Confident, Summary, salt_from
from sejax.learners._optimistic import OptimisticRule
from sejax.learners._rates import LearningRate, as_pytree, converge, move_toward, rate_at
from sejax.learners._rules import Strategic
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.noise import Noise
from sejax.model.policy import Policy, read_strategies, uniform_policy, write_strategies
from sejax.model.stage import AnyStage, Strategies
from sejax.planning.incremental import Worklist
from sejax.planning.induction import Bounds


class NashQState(NamedTuple):
    counts: Array  # [E]
    q: Bounds  # [E] each
    summaries: Summary  # [N + 1] each
    salt: Noise
    average: Policy | None
    revised: Worklist | None


@dataclass(frozen=True, kw_only=True)
class NashQ(Confident):
    learning_rate: LearningRate = None
    averaging: bool = field(default=False, metadata=STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("averaging", self.averaging)
        object.__setattr__(self, "learning_rate", as_pytree(self.learning_rate))

    def init(self, game: Game, key: Array | None = None) -> NashQState:
        return NashQState(
            counts=game.edge_table(0, jnp.int32),
            q=jax.tree.map(game.edge_table, self._prior(game)),
            summaries=self._first_summaries(game),
            salt=salt_from(key),
            average=uniform_policy(game) if self.averaging else None,
            revised=self._all_revised(game),
        )

    def observe(self, game: Game, state: NashQState, step: Step) -> NashQState:
        counts, count = xla.fetch(state.counts, step.edge)
        state = state._replace(counts=xla.put(counts, step.edge, count + 1))
        old = xla.get(state.q, step.edge)
        lower, upper = (step.reward + value for value in step.following(state.summaries.values))

        def learn(state: NashQState) -> NashQState:
            rate = rate_at(game, self.learning_rate, count + 1)
            bonus = self._bonus_at(game, count + 1)
            new = self._clipped(game, converge(old, Bounds(lower - bonus, upper + bonus), rate))
            state = state._replace(q=xla.put(state.q, step.edge, new))
            summary = self._at(game, step.node, lambda stage: self._back_up(game, state, stage))
            revises = self.averaging | self._revises(game.stage(step.node), old, new)
            state = state._replace(
                summaries=xla.put(state.summaries, step.node, summary),
                revised=self._skipping(revises, lambda nodes: noting(nodes, step), state.revised),
            )
            return self._averaged(game, state, step.node, rate)

        news = (lower != old.lower) | (upper != old.upper) | (count == 0) | (self.bonus != 0)
        return self._skipping(news | self._redraws(game, step.node) | self.averaging, learn, state)

    def caveat(self, game: Game, episodes: int) -> str | None:
        if not game.is_stochastic:
            return None
        return (
            "on a stochastic game the bounds are no certificate, and a small bonus may close them "
            "on a wrong value. NashConv is still exact."
        )

    def _q(self, game: Game, state: Any, stage: AnyStage) -> Bounds:
        return stage.read(state.q)

    def _strategies_at(self, game: Game, state: Any, stage: AnyStage) -> Strategies:
        if state.average is None:
            return self._latest_strategies(game, state, stage)
        return read_strategies(state.average, stage)

    def _averaged(self, game: Game, state: NashQState, node: Array, rate: Array) -> NashQState:
        if state.average is None:
            return state
        stage = game.stage(node)
        latest = self._at(
            game, node, lambda own: self._latest_strategies(game, state, own).fitted(stage)
        )
        mixed = move_toward(read_strategies(state.average, stage), latest, rate)
        return state._replace(average=write_strategies(state.average, stage, mixed))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class StrategicNashQ(NashQ):
    """The model-free counterpart of `StrategicULCB`. It has the same settings, and:

    Attributes:
        learning_rate: a number, or an optax schedule over an action's earlier visits. By default
            the `t`-th visit has the rate `(H + 1) / (H + t)`.
        averaging: whether to evaluate the policies' average at that rate, not the latest.
    """

    _rule = Strategic()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class OptimisticNashQ(OptimisticRule, NashQ):
    """The model-free counterpart of `OptimisticULCB` (Bai, Jin and Yu 2020).

    It has the settings of that learner and of `StrategicNashQ`.
    """

    equilibrium: str = field(default="coarse_correlated", metadata=STATIC)
