"""What one plot of a folder shows. A sweep stores its panels, and `sejax.report` draws them."""

from dataclasses import dataclass
from typing import Any, Literal

Clock = Literal["episodes", "samples"]
Band = Literal["median", "deviation", "interval", "none"]

BUILT_IN_CURVES = (
    "nash_conv",
    "regret",
    "lower",
    "upper",
    "gap",
    "samples",
    "target_share",
    "recent_target_share",
)


@dataclass(frozen=True)
class Panel:
    """The keys of a `[[panels]]` table. The plots choose for those left out."""

    games: Any = None  # by default all
    learners: Any = None  # by default all
    also: Any = ()  # further [game, learner] pairs
    title: str = ""
    against: str = ""  # a setting, which then takes the place of time
    x: Clock = "episodes"
    y: str = "nash_conv"
    band: Band = "median"
    log_x: bool = False
    log_y: bool = False
    x_max: float | None = None
    math: bool = False  # whether text between dollar signs is mathematics
