"""Names that have moved to `caveats.py`."""

from sejax.results.caveats import caveats, mixed_releases  # noqa: F401
