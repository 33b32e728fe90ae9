"""Names that have moved to `store.py`."""

from sejax.results.store import StoredBatch, batch_name, encode_batch, scan_batches  # noqa: F401
