"""Names that have moved to `manifest.py`."""

from sejax.results.manifest import FAULTS  # noqa: F401
