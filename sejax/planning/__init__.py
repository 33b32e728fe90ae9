"""Dynamic programming: exact solutions, best responses and returns, and the learners' planners."""

from sejax.planning.sampling import sample_episode
from sejax.planning.solution import (
    BestResponse,
    Scale,
    Solution,
    action_values,
    best_response,
    expected_return,
    nash_conv,
    occupancy,
    scale,
    solve,
    state_values,
)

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
