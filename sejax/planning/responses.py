"""NashConv from the values of both best responses."""

from sejax.planning.solution import gain_from

__all__ = ["gain_from"]
