"""What sejax's own learners share: the choice between the two ways to run."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from jax import Array

from sejax import checks
from sejax._compile import xla
from sejax.learners._learner import Learner
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.stage import AnyStage, Stage, Strategies, at_node
from sejax.planning.incremental import Worklist

T = TypeVar("T")

STATIC = {"static": True}


@dataclass(frozen=True, kw_only=True)
class BuiltIn(Learner):
    planner: str = field(default="auto", metadata=STATIC)

    def __post_init__(self) -> None:
        checks.settle_choice(self, "planner", ("auto", "full", "incremental"))

    @abc.abstractmethod
    def _strategies_at(self, game: Game, state: Any, stage: AnyStage) -> Strategies: ...

    def strategies(self, game: Game, state: Any, stage: Stage) -> Strategies:
        return self._at(
            game, stage.node, lambda own: self._strategies_at(game, state, own).fitted(stage)
        )

    @property
    def _incremental(self) -> bool:
        return xla.on_cpu() if self.planner == "auto" else self.planner == "incremental"

    def _at(self, game: Game, node: Array, function: Callable[[AnyStage], T]) -> T:
        return at_node(game.layout, node, function, branch=self._incremental)

    def _skipping(self, needed: Array | bool, work: Callable[[T], T], state: T) -> T:
        """`work(state)`, which must change nothing unless `needed`."""
        return xla.when(needed, work, state) if self._incremental else work(state)

    def _all_revised(self, game: Game) -> Worklist | None:
        return Worklist.everything(game.layout) if self._incremental else None


def noting(nodes: Worklist | None, step: Step) -> Worklist | None:
    """The worklist with the step's node, if this run keeps worklists."""
    return None if nodes is None else nodes.add(step.layer, step.node)
