"""Games as users' arrays: the textbook `[H, S, A, B, S]`, and the `edge_list` of a game file."""

from sejax.dense._compress import compress
from sejax.dense._expand import expand

__all__ = ["compress", "expand"]
