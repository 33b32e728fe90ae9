"""Dynamic programming: exact solutions, best responses and returns, and the learners' planners."""

from sejax.planning.explaining import action_values, occupancy
from sejax.planning.responses import BestResponse, best_response, nash_conv
from sejax.planning.returns import expected_return, sample_episode, state_values
from sejax.planning.scale import Scale, scale
from sejax.planning.solution import Solution, solve

__all__ = [
    "BestResponse",
    "Scale",
    "Solution",
    "action_values",
    "best_response",
    "expected_return",
    "nash_conv",
    "occupancy",
    "sample_episode",
    "scale",
    "solve",
    "state_values",
]
