"""Names that have moved to `results.py`."""

from sejax.results.results import Results, load_results, read_results  # noqa: F401
