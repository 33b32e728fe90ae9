"""Backward induction: exact solutions, best responses and NashConv."""

from sejax.planning.responses import BestResponse, best_response, nash_conv
from sejax.planning.solution import Solution, solve

__all__ = ["BestResponse", "Solution", "best_response", "nash_conv", "solve"]
