"""The learners, and the interface for writing another."""

from sejax.learners._independent_q import IndependentQ
from sejax.learners._learner import Learner
from sejax.learners._nash_q import OptimisticNashQ, StrategicNashQ
from sejax.learners._nash_vi import NashVI
from sejax.learners._ulcb import OptimisticULCB, StrategicULCB
from sejax.learners._v_learning import VLearning
from sejax.model.episode import Step
from sejax.model.noise import Noise
from sejax.model.stage import Stage

LEARNERS: dict[str, type[Learner]] = {
    "strategic_ulcb": StrategicULCB,
    "optimistic_ulcb": OptimisticULCB,
    "strategic_nash_q": StrategicNashQ,
    "optimistic_nash_q": OptimisticNashQ,
    "iql": IndependentQ,
    "nash_vi": NashVI,
    "v_learning": VLearning,
}

__all__ = [
    "IndependentQ",
    "Learner",
    "NashVI",
    "Noise",
    "OptimisticNashQ",
    "OptimisticULCB",
    "Stage",
    "Step",
    "StrategicNashQ",
    "StrategicULCB",
    "VLearning",
]
