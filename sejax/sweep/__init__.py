"""Sweeps over games, learners, instances and seeds, with their results on disk."""

from sejax.sweep.results import Results, Runs, load_results
from sejax.sweep.runner import run_sweep

__all__ = ["Results", "Runs", "load_results", "run_sweep"]
