"""The parts that learners are built from. `sejax.learners` exports them all."""

from sejax._compile.execution import only_if
from sejax.learners._learner import Learner
from sejax.learners._settings import setting
from sejax.learners.kit.bounded import BoundsLearner, Estimates, OptimisticRule
from sejax.learners.kit.empirical_model import Model
from sejax.learners.kit.outcomes import Moments, Outcomes
from sejax.learners.kit.rates import move_toward, rate_at
from sejax.learners.kit.rules import Decision, optimistic, strategic
from sejax.learners.kit.ties import persistent
from sejax.model.episode import Step
from sejax.model.noise import Noise
from sejax.model.stage import Stage, Strategies
from sejax.planning.dynamics import Bounds, at_start
from sejax.planning.minimax import minimax

__all__ = [
    "Bounds",
    "BoundsLearner",
    "Decision",
    "Estimates",
    "Learner",
    "Model",
    "Moments",
    "Noise",
    "OptimisticRule",
    "Outcomes",
    "Stage",
    "Step",
    "Strategies",
    "at_start",
    "minimax",
    "move_toward",
    "only_if",
    "optimistic",
    "persistent",
    "rate_at",
    "setting",
    "strategic",
]
