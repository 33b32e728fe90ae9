"""The textbook `[H, S, A, B, S]` arrays, as an exchange format."""

from sejax.dense._compress import compress
from sejax.dense._expand import expand

__all__ = ["compress", "expand"]
