"""Names that have moved to `results.py`."""

from sejax.results.results import write_runs_csv  # noqa: F401
