"""Names that have moved to `selection.py`."""

from sejax.results.selection import as_typed, matching, stored_spelling  # noqa: F401
