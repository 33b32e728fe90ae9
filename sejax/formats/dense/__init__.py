"""Games as users' arrays: the textbook `[H, S, A, B, S]`, and the `edge_list` of a game file."""

from sejax.formats.dense._compress import compress
from sejax.formats.dense._expand import expand

__all__ = ["compress", "expand"]
