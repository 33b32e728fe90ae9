"""Names that have moved to `protocol.py`."""

from sejax.results.protocol import NEVER, OUTCOMES, RUN_DTYPE, judge  # noqa: F401
