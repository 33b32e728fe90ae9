"""Conformance checks for learners and game families. Those of sejax pass them too."""

from sejax.testing._families import check_family
from sejax.testing._learners import check_learner
from sejax.testing._speed import SlowLearnerWarning

__all__ = ["SlowLearnerWarning", "check_family", "check_learner"]
