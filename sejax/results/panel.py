"""What one plot of a folder shows. A sweep stores its panels, and `sejax.report` draws them."""

from dataclasses import dataclass
from typing import Any, Literal

Clock = Literal["episodes", "samples"]
Measure = Literal["nash_conv", "lower", "upper", "target_share", "recent_target_share"]
Band = Literal["deviation", "interval", "none"]


@dataclass(frozen=True)
class Panel:
    """The keys of a `[[panels]]` table."""

    games: Any = None  # by default all
    learners: Any = None  # by default all
    also: Any = ()  # further [game, learner] pairs
    title: str = ""
    x: Clock = "episodes"
    y: Measure = "nash_conv"
    band: Band = "deviation"
    log_x: bool = False
    x_max: float | None = None
