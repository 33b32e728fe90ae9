"""The interface for learners, the kit to build them from, and those of sejax, built from it."""

from sejax.learners.independent_q import IndependentQ
from sejax.learners.kit import (
    Bounds,
    BoundsLearner,
    Decision,
    Estimates,
    Learner,
    Model,
    Moments,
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
from sejax.learners.minimax_q import MinimaxQ
from sejax.learners.nash_dqn import NashDQN
from sejax.learners.nash_q import OptimisticNashQ, StrategicNashQ
from sejax.learners.nash_vi import NashVI
from sejax.learners.threshold_ulcb import ThresholdULCB
from sejax.learners.ulcb import OptimisticULCB, StrategicULCB
from sejax.learners.v_learning import VLearning
from sejax.learners.versus import Fixed, Versus

LEARNERS: dict[str, type[Learner]] = {
    "strategic_ulcb": StrategicULCB,
    "optimistic_ulcb": OptimisticULCB,
    "strategic_nash_q": StrategicNashQ,
    "optimistic_nash_q": OptimisticNashQ,
    "iql": IndependentQ,
    "nash_vi": NashVI,
    "v_learning": VLearning,
    "threshold_ulcb": ThresholdULCB,
    "minimax_q": MinimaxQ,
    "nash_dqn": NashDQN,
    "fixed": Fixed,
}

__all__ = [
    "Bounds",
    "BoundsLearner",
    "Decision",
    "Estimates",
    "Fixed",
    "IndependentQ",
    "Learner",
    "MinimaxQ",
    "Model",
    "Moments",
    "NashDQN",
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
    "Versus",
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
