"""Names that have moved to `results.py`."""

from sejax.results.results import remove_runs  # noqa: F401
