"""Games as users' arrays: the textbook `[H, S, A, B, S]`."""

from sejax.formats.dense._compress import compress
from sejax.formats.dense._expand import expand

__all__ = ["compress", "expand"]
