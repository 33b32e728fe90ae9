"""Names that have moved to `protocol.py`."""

from sejax.results.protocol import as_key, instance_key_data, run_key_data  # noqa: F401
