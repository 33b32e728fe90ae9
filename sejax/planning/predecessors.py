"""The states that are known to lead to each state."""

from sejax.planning.worklist import Predecessors

__all__ = ["Predecessors"]
