"""The interface for learners, the kit to build them from, and those of sejax, built from it."""

from sejax._compile.path import only_if
from sejax.learners._learner import Learner
from sejax.learners._settings import setting
from sejax.learners.kit.bounded import BoundsLearner, Estimates, OptimisticRule
from sejax.learners.kit.model import Model
from sejax.learners.kit.outcomes import Outcomes
from sejax.learners.kit.rates import move_toward, rate_at
from sejax.learners.kit.rules import Decision, optimistic, strategic
from sejax.learners.kit.ties import persistent
from sejax.model.episode import Step
from sejax.model.noise import Noise
from sejax.model.stage import Stage, Strategies
from sejax.planning.dynamics import Bounds, at_start
from sejax.planning.minimax import minimax

# isort: split
# The algorithms import the names above from here, as a user's would.
from sejax.learners.independent_q import IndependentQ
from sejax.learners.nash_q import OptimisticNashQ, StrategicNashQ
from sejax.learners.ulcb import OptimisticULCB, StrategicULCB

# isort: split
from sejax.learners.nash_vi import NashVI
from sejax.learners.threshold_ulcb import ThresholdULCB
from sejax.learners.v_learning import VLearning

LEARNERS: dict[str, type[Learner]] = {
    "strategic_ulcb": StrategicULCB,
    "optimistic_ulcb": OptimisticULCB,
    "strategic_nash_q": StrategicNashQ,
    "optimistic_nash_q": OptimisticNashQ,
    "iql": IndependentQ,
    "nash_vi": NashVI,
    "v_learning": VLearning,
    "threshold_ulcb": ThresholdULCB,
}

__all__ = [
    "Bounds",
    "BoundsLearner",
    "Decision",
    "Estimates",
    "IndependentQ",
    "Learner",
    "Model",
    "NashVI",
    "Noise",
    "OptimisticNashQ",
    "OptimisticRule",
    "OptimisticULCB",
    "Outcomes",
    "Stage",
    "Step",
    "StrategicNashQ",
    "StrategicULCB",
    "Strategies",
    "ThresholdULCB",
    "VLearning",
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
