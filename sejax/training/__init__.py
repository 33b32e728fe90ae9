"""A learner against itself: an episode, its evaluation, a run."""

from sejax.training.record import Run
from sejax.training.run import run_bytes, train

__all__ = ["Run", "run_bytes", "train"]
