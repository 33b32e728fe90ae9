"""A sweep's protocol: how each run is seeded, when it is evaluated, and how it is judged."""

import dataclasses
import hashlib
import reprlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from sejax.errors import InputError

MAX_RUNS = 10_000_000
MAX_EPISODES = 2**31 - 1
MAX_EVALUATIONS = 10**8
DEFAULT_TOLERANCE = 1e-6

_Episodes = Annotated[int, msgspec.Meta(ge=1, le=MAX_EPISODES)]
# What a tolerance is a share of. A sweep's default is the first, and format 1 had the last.
ToleranceKind = Literal["spread_up_to_1", "absolute", "spread", "return_range"]

NEVER, UNKNOWN = -1, -2  # in place of an episode or a number of samples

_FORMAT_1 = [
    ("instance", "<i4"),
    ("seed", "<i4"),
    ("solved_episode", "<i4"),
    ("solved_samples", "<i4"),
    ("certified_episode", "<i4"),
    ("final_nash_conv", "<f8"),
    ("final_episode", "<i4"),
    ("final_samples", "<i4"),
    ("failed", "?"),
]
_ADDED = [("stayed_solved_episode", "<i4"), ("stayed_solved_samples", "<i4"), ("withheld", "?")]
_SCALES = [("tolerance", "<f8"), ("spread", "<f8")]
_DIGEST = ("game_digest", "S12")

# The `runs` array of a batch file, in each format.
RUN_DTYPES = {
    1: np.dtype(_FORMAT_1),
    2: np.dtype([*_FORMAT_1, *_ADDED, *_SCALES, ("usual_difference", "<f8"), _DIGEST]),
    3: np.dtype([*_FORMAT_1, *_ADDED, *_SCALES, ("rounding", "<f8"), _DIGEST]),
}
RUN_DTYPE = RUN_DTYPES[3]
OUTCOMES = tuple(name for name, _ in _FORMAT_1[2:] + _ADDED)


@dataclass(frozen=True)
class Protocol:
    """The length, evaluations and tolerance that all the runs in a results folder share.

    A folder that lacks a key has that field's default.
    """

    episodes: _Episodes
    eval_every: _Episodes | None  # None if `eval_at` lists the evaluations
    base_seed: int
    tolerance: Annotated[float, msgspec.Meta(ge=0, le=sys.float_info.max)]
    stop_early: bool
    save_policies: bool
    eval_at: tuple[_Episodes, ...] | None = None  # increasing, and ending with `episodes`
    metrics: tuple[str, ...] = ()  # the names of the user's own, sorted
    tolerance_of: ToleranceKind = "spread"
    data: str = "self_play"  # as `train` names it, or the label of the user's function

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Protocol":
        return msgspec.convert(stored, cls)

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
        wholes = {"spread_up_to_1": np.fmin(spread, 1), "absolute": 1, "spread": spread}
        whole = wholes.get(self.tolerance_of, return_range)
        return np.broadcast_to(self.tolerance * whole, spread.shape).astype(float)

    def difference(self, other: "Protocol") -> str | None:
        """The first setting in which `other` differs, as in "episodes = 10, not 20"."""
        for field in dataclasses.fields(self):
            ours, theirs = getattr(self, field.name), getattr(other, field.name)
            if ours != theirs:
                return f"{field.name} = {reprlib.repr(ours)}, not {reprlib.repr(theirs)}"
        return None


def checked_tolerance(absolute: Any, relative: Any) -> tuple[float, ToleranceKind]:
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


def instance_key_data(base_seed: int, instance: int) -> np.ndarray:  # [2] uint32
    return _hash(f"game/{base_seed}/{instance}")


def run_key_data(base_seed: int, instance: int, seed: int) -> np.ndarray:  # [2] uint32
    return _hash(f"run/{base_seed}/{instance}/{seed}")


def as_key(data: Any) -> Any:  # data: [2] uint32
    import jax  # reading results needs no JAX until a key is asked for

    return jax.random.wrap_key_data(data, impl="threefry2x32")


def _hash(text: str) -> np.ndarray:
    """Derive raw Threefry key data. It is part of the stored format, and compiles nothing."""
    return np.frombuffer(hashlib.blake2b(text.encode(), digest_size=8).digest(), "<u4")


def judge(
    curves: Mapping[str, np.ndarray],  # [runs, evaluations] each
    thresholds: np.ndarray,  # [runs], in the game's units
    is_proof: bool,  # whether the learner has no caveat
) -> np.ndarray:  # [runs] of RUN_DTYPE
    """Find when each run was solved and certified. A gap that ever misled certifies nothing."""
    loss, gap = curves["nash_conv"], curves["gap"]
    solved, closed = (curve <= thresholds[:, None] for curve in (loss, gap))
    certified = closed & is_proof & ~closed_wrongly(loss, gap, thresholds)[:, None]

    runs = np.zeros(len(loss), RUN_DTYPE)
    for clock, name in ("episodes", "episode"), ("samples", "samples"):
        runs[f"solved_{name}"] = _first(solved, curves[clock])
        runs[f"stayed_solved_{name}"] = _first(_from_then_on(solved), curves[clock])
        runs[f"final_{name}"] = np.where(np.isnan(loss), 0, curves[clock]).max(1)
    runs["certified_episode"] = _first(certified, curves["episodes"])
    runs["final_nash_conv"], runs["tolerance"] = loss[:, -1], thresholds
    return runs


def closed_wrongly(
    loss: np.ndarray,  # [..., evaluations], NashConv
    gap: np.ndarray,  # [..., evaluations]
    thresholds: np.ndarray,  # [...]
) -> np.ndarray:  # [...]
    """Whether each run's gap was ever within the threshold while its NashConv was not."""
    limits = thresholds[..., None]
    return np.asarray(np.any((gap <= limits) & (loss > limits), axis=-1))


def upgraded(stored: np.ndarray) -> np.ndarray:  # [runs] of RUN_DTYPE
    """Copy a table of any format. What it lacks of its games' scales is NaN."""
    runs = np.zeros(len(stored), RUN_DTYPE)
    runs["tolerance"] = runs["spread"] = runs["rounding"] = np.nan
    for name in set(stored.dtype.names or ()).intersection(RUN_DTYPE.names or ()):
        runs[name] = stored[name]
    return runs


def from_format_1(
    stored: np.ndarray,  # [runs] of RUN_DTYPES[1]
    curves: Mapping[str, np.ndarray],  # [runs, evaluations] each
    protocol: Protocol,
) -> np.ndarray:  # [runs] of RUN_DTYPE
    """Add what format 1 lacks. Its verdicts bound the tolerance, which it did not store."""
    runs, curves = upgraded(stored), {**curves, "episodes": protocol.schedule}
    loss, first_hit = curves["nash_conv"], stored["solved_episode"][:, None]
    before = (curves["episodes"] < first_hit) | (first_hit == NEVER)
    # No NashConv exceeds the return range, of which the tolerance was a share.
    known_within = np.where(curves["episodes"] == first_hit, loss, protocol.tolerance * loss)
    surely = ~before & (loss <= np.fmax.reduce(known_within, axis=1, keepdims=True))
    known_beyond = np.fmin.reduce(np.where(before, loss, np.inf), axis=1, keepdims=True)
    possibly = ~before & (loss < known_beyond)
    decided = (_from_then_on(surely) == _from_then_on(possibly)).all(1)
    for clock, name in ("episodes", "episode"), ("samples", "samples"):
        since = _first(_from_then_on(surely), curves[clock])
        runs[f"stayed_solved_{name}"] = np.where(decided, since, UNKNOWN)
    return runs


def _from_then_on(holds: np.ndarray) -> np.ndarray:  # [runs, evaluations]
    return np.logical_and.accumulate(holds[:, ::-1], axis=1)[:, ::-1]


def _first(holds: np.ndarray, clock: np.ndarray) -> np.ndarray:  # [runs]
    times = np.broadcast_to(clock, holds.shape)[np.arange(len(holds)), holds.argmax(1)]
    return np.where(holds.any(1), times, NEVER)
