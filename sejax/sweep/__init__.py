"""Sweeps over games, learners, instances and seeds: what to run, and where."""

from sejax.results import Results, Runs, load_results
from sejax.sweep.runner import run_sweep

__all__ = ["Results", "Runs", "load_results", "run_sweep"]
