"""How each run of a folder is carried out."""

import dataclasses
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

MAX_RUNS = 10_000_000
MAX_EPISODES = 2**31 - 1
MAX_EVALUATIONS = 10**8


@dataclass(frozen=True)
class Protocol:
    """The length, evaluations and tolerance that all the runs in a results folder share."""

    episodes: int
    eval_every: int | None  # None if `eval_at` lists the evaluations
    base_seed: int
    tolerance: float
    stop_early: bool
    save_policies: bool
    eval_at: tuple[int, ...] | None = None  # increasing, and ending with `episodes`
    metrics: tuple[str, ...] = ()  # the names of the user's own, sorted
    tolerance_of: str = "spread"  # or "return_range" since format 1, or "absolute" when judged anew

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

    def difference(self, other: "Protocol") -> str | None:
        """The first setting in which `other` differs, as in "episodes = 10, not 20"."""
        for field in dataclasses.fields(self):
            ours, theirs = getattr(self, field.name), getattr(other, field.name)
            if ours != theirs:
                return f"{field.name} = {reprlib.repr(ours)}, not {reprlib.repr(theirs)}"
        return None
