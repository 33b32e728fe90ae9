"""How each run of a folder is carried out."""

import dataclasses
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sejax.errors import InputError

MAX_RUNS = 10_000_000
MAX_EPISODES = 2**31 - 1
MAX_EVALUATIONS = 10**8
DEFAULT_TOLERANCE = 1e-6
# What a tolerance is a share of. The default is the first, and format 1 had the last.
TOLERANCE_KINDS = "spread_up_to_1", "absolute", "spread", "return_range"


@dataclass(frozen=True)
class Protocol:
    """The length, evaluations and tolerance that all the runs in a results folder share.

    A folder that lacks a key has that field's default.
    """

    episodes: int
    eval_every: int | None  # None if `eval_at` lists the evaluations
    base_seed: int
    tolerance: float
    stop_early: bool
    save_policies: bool
    eval_at: tuple[int, ...] | None = None  # increasing, and ending with `episodes`
    metrics: tuple[str, ...] = ()  # the names of the user's own, sorted
    tolerance_of: str = "spread"  # one of TOLERANCE_KINDS
    data: str = "self_play"  # as `train` names it, or the label of the user's function

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Protocol":
        values: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
        return cls(**values)

    @property
    def evaluations(self) -> int:
        return -(-self.episodes // self.eval_every) if self.eval_every else len(self.eval_at or ())

    @property
    def schedule(self) -> np.ndarray:  # [evaluations], the episodes played before each
        if not self.eval_every:
            return np.array(self.eval_at)
        return np.minimum(np.arange(1, self.evaluations + 1) * self.eval_every, self.episodes)

    def asked(self, spread: np.ndarray, return_range: Any = np.nan) -> np.ndarray:  # [runs] each
        """The tolerance in the units of each run's game."""
        wholes = np.fmin(spread, 1), 1, spread, return_range
        whole = wholes[TOLERANCE_KINDS.index(self.tolerance_of)]
        return np.broadcast_to(self.tolerance * whole, spread.shape).astype(float)

    def difference(self, other: "Protocol") -> str | None:
        """The first setting in which `other` differs, as in "episodes = 10, not 20"."""
        for field in dataclasses.fields(self):
            ours, theirs = getattr(self, field.name), getattr(other, field.name)
            if ours != theirs:
                return f"{field.name} = {reprlib.repr(ours)}, not {reprlib.repr(theirs)}"
        return None


def checked_tolerance(absolute: Any, relative: Any) -> tuple[float, str]:
    """A protocol's `tolerance` and `tolerance_of`, from at most one of the two kinds."""
    if absolute is None and relative is None:
        return DEFAULT_TOLERANCE, "spread_up_to_1"
    if absolute is not None and relative is not None:
        raise InputError(
            "Give one tolerance: either in the game's units, or relative to the spread of returns."
        )
    given, limit = (absolute, np.inf) if relative is None else (relative, 1)
    if not isinstance(given, int | float | np.number) or not 0 <= given < limit:
        raise InputError(
            f"The tolerance is a NashConv in the game's units, at least 0, not {given!r}."
            if relative is None
            else f"A relative tolerance is a share of the spread, from 0 up to 1, not {given!r}."
        )
    return float(given), "absolute" if relative is None else "spread"
