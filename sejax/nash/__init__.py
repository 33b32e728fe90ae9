"""Equilibria of matrix games, for use under `jit` and `vmap`. See docs/how-to/matrix-games.md."""

from sejax.nash._approximate import approximate_zero_sum
from sejax.nash._general_sum import (
    BimatrixSolution,
    CorrelatedSolution,
    bimatrix,
    coarse_correlated,
)
from sejax.nash._zero_sum import ZeroSumSolution, zero_sum

__all__ = [
    "BimatrixSolution",
    "CorrelatedSolution",
    "ZeroSumSolution",
    "approximate_zero_sum",
    "bimatrix",
    "coarse_correlated",
    "zero_sum",
]
