"""Equilibria of matrix games, for use under `jit` and `vmap`."""

from sejax.nash._zero_sum import ZeroSumSolution, zero_sum

__all__ = ["ZeroSumSolution", "zero_sum"]
