"""The settings that the optimistic rule adds to a learner."""

from dataclasses import dataclass, field
from typing import Any

from jax import Array

from sejax import checks
from sejax.learners._built_in import STATIC
from sejax.learners._confident import Confident
from sejax.learners._rules import Optimistic, marginals
from sejax.model.game import Game
from sejax.model.stage import AnyStage, Stage, Strategies
from sejax.planning.induction import Bounds


@dataclass(frozen=True, kw_only=True)
class OptimisticRule(Confident):
    equilibrium: str = field(metadata=STATIC)
    evaluation: str = field(default="pessimistic", metadata=STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.settle_choice(self, "equilibrium", ("nash", "coarse_correlated"))
        checks.settle_choice(self, "evaluation", ("pessimistic", "exploration"))

    @property
    def _rule(self) -> Optimistic:
        return Optimistic(self.equilibrium)

    def _latest_strategies(self, game: Game, state: Any, stage: AnyStage) -> Strategies:
        if self.evaluation == "pessimistic":
            return super()._latest_strategies(game, state, stage)
        return marginals(stage, self._explored(state, stage, self._q(game, state, stage)))

    def _revises(self, stage: Stage, old: Bounds, new: Bounds) -> Array | bool:
        return self.evaluation == "exploration" or super()._revises(stage, old, new)
