"""The interface for learners, the kit to build them from, and those of sejax, built from it."""

from sejax.learners.independent_q import IndependentQ
from sejax.learners.kit import (
    Bounds,
    BoundsLearner,
    Decision,
    Estimates,
    Learner,
    Model,
    Noise,
    OptimisticRule,
    Outcomes,
    Stage,
    Step,
    Strategies,
    at_start,
    minimax,
    move_toward,
    only_if,
    optimistic,
    persistent,
    rate_at,
    setting,
    strategic,
)
from sejax.learners.nash_q import OptimisticNashQ, StrategicNashQ
from sejax.learners.nash_vi import NashVI
from sejax.learners.threshold_ulcb import ThresholdULCB
from sejax.learners.ulcb import OptimisticULCB, StrategicULCB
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
