"""The results folder: writing it, loading it and its tables. Nothing here runs a learner."""

from sejax.results.results import Results, load_results
from sejax.results.runs import Runs

__all__ = ["Results", "Runs", "load_results"]
