"""The stored runs of one learner on one game. Curves stay on disk until they are asked for."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sejax._support.messages import unknown
from sejax.errors import InputError
from sejax.sweep.protocol import (
    OUTCOMES,
    RUN_DTYPE,
    UNKNOWN,
    Protocol,
    as_key,
    closed_wrongly,
    instance_key_data,
    judge,
    run_key_data,
)
from sejax.sweep.store import StoredBatch

if TYPE_CHECKING:
    import jax

    from sejax.model.policy import Policy

CURVES = ("samples", "nash_conv", "lower", "upper", "target_share")
DERIVED_CURVES = ("gap", "regret")  # which follow from the others, and so every folder has
_BLOCK_VALUES = 2**20
_FINE = 2.0**-21  # below this share of the spread, rounding can put a tolerance out of reach

Measure = Callable[[int], tuple[float, float]]  # an instance's spread and rounding


class Runs:
    """The stored runs of one learner on one game, as `results[game, learner]` gives them.

    Each column of `runs.csv`, such as `solved_episode` or `final_nash_conv`, is an attribute of
    shape `[instance, seed]`. NaN marks what never happened or is not finished, and the attribute
    `finished` tells the two apart.

    Attributes:
        record: this pair's entry in `sweep.json`.
        protocol: used only to build it: the settings that all of the folder's runs share.
        batches: used only to build it: the files that hold these runs.
        with_regret: used only to build it: whether the sweep was asked to report regret.
        game_settings: the game's settings by name, with their defaults.
        learner_settings: the learner's, likewise.

    Examples:
        >>> runs = sejax.load_results("results/example")["deep_sea:size=3", "strategic_ulcb"]
        >>> runs.final_nash_conv.shape
        (10, 1)
    """

    finished: np.ndarray  # [instance, seed] bool, like the two below
    failed: np.ndarray  # a solver failed
    withheld: np.ndarray  # sejax 0.2.0 gave no verdicts, as rounding could have decided them
    solved_episode: np.ndarray  # [instance, seed], like all below
    solved_samples: np.ndarray
    stayed_solved_episode: np.ndarray  # from when every evaluation was solved
    stayed_solved_samples: np.ndarray
    certified_episode: np.ndarray
    final_nash_conv: np.ndarray
    final_episode: np.ndarray  # less than the sweep's episodes if the run stopped early or failed
    final_samples: np.ndarray
    tolerance: np.ndarray  # the threshold, in the game's units; like the spread, NaN in format 1
    spread: np.ndarray  # the instance's best minus its worst expected return

    def __init__(
        self,
        record: Mapping[str, Any],
        protocol: Protocol,
        batches: Sequence[StoredBatch],
        with_regret: bool = False,
    ) -> None:
        self.record = record  # the pair's entry in sweep.json
        self.game: str = record["game"]
        self.learner: str = record["learner"]
        self.family: str = record["game_definition"]["name"]
        self.algorithm: str = record["learner_definition"]["name"]
        self.game_settings: dict[str, Any] = record["game_definition"]["settings"]
        self.learner_settings: dict[str, Any] = record["learner_definition"]["settings"]
        self.caveat: str | None = record["caveat"]  # why the bounds are no certificate
        self.episodes = protocol.schedule  # [evaluation]
        self.curves = (*CURVES, *(["regret"] if with_regret else []), *protocol.metrics)
        self.formats = {batch.format for batch in batches}  # in which its runs are stored
        self._protocol, self._is_rejudged = protocol, False

        shape = record["instances"], record["seeds"]
        self.finished = np.zeros(shape, bool)
        table = np.zeros(shape, RUN_DTYPE)
        self._batches = []  # (path, the rows that belong here, their instances, their seeds)
        for path, runs, _ in batches:
            (rows,) = np.nonzero((runs["instance"] < shape[0]) & (runs["seed"] < shape[1]))
            where = runs["instance"][rows], runs["seed"][rows]
            table[where], self.finished[where] = runs[rows], True
            self._batches.append((path, rows, *where))
        self._set_outcomes(table)

    def _set_outcomes(self, table: np.ndarray) -> None:
        self.table = table  # [instance, seed] of RUN_DTYPE
        for name in (*OUTCOMES, "tolerance", "spread"):
            column = table[name].copy()
            if column.dtype != bool:
                known = self.finished & ((column >= 0) | (column.dtype == float))
                column = np.where(known, column, np.nan)
            setattr(self, name, column)
        self.game_digests = table["game_digest"]  # [instance, seed]; empty for most of our families
        self.outcomes = tuple(  # those that the stored runs determine
            name for name in OUTCOMES if table[name].dtype != "<i4" or UNKNOWN not in table[name]
        )

    @property
    def asked_curves(self) -> list[str]:
        """The metrics that the sweep was asked to record, regret among them."""
        return [name for name in self.curves if name not in CURVES]

    def blocks(self) -> list[slice]:
        """Split the instances into slices, so that each one's curves take a few megabytes."""
        instances, seeds = self.finished.shape
        step = max(1, _BLOCK_VALUES // (seeds * len(self.episodes)))
        return [slice(start, start + step) for start in range(0, instances, step)]

    def final(self, name: str) -> np.ndarray:
        """Read the last value of a curve.

        Args:
            name: as for `curve`.

        Returns:
            `[instance, seed]`. It is NaN for a run that failed.

        Examples:
            >>> runs = sejax.load_results("results/example")["deep_sea:size=3", "strategic_ulcb"]
            >>> float(runs.final("gap").max())
            0.0
        """
        if name == "nash_conv":
            return self.final_nash_conv
        ends = np.concatenate([self.curve(name, block)[..., -1].copy() for block in self.blocks()])
        return np.where(self.failed, np.nan, ends)

    def closed_wrongly(self) -> np.ndarray:
        """Tell which runs had a gap within the threshold while their NashConv was above it.

        Returns:
            `[instance, seed]` booleans. A sweep certifies none of these runs.

        Examples:
            >>> runs = sejax.load_results("results/example")["deep_sea:size=3", "strategic_ulcb"]
            >>> bool(runs.closed_wrongly().any())
            False
        """
        wrong = [
            closed_wrongly(self.curve("nash_conv", at), self.curve("gap", at), self.tolerance[at])
            for at in self.blocks()
        ]
        # Format 1 kept no thresholds, but its verdicts show it.
        too_soon = self.certified_episode < np.nan_to_num(self.solved_episode, nan=np.inf)
        return np.concatenate(wrong) | too_soon

    def curve(self, name: str, instances: slice = slice(None)) -> np.ndarray:
        """Read what each run recorded at each evaluation.

        Args:
            name: `"nash_conv"`, `"samples"`, `"lower"`, `"upper"`, their `"gap"`, `"target_share"`,
                `"regret"` or a metric's name. `"regret"` is cumulative NashConv: its sum over
                episodes, where each evaluation stands for the episodes since the one before.
            instances: a slice of the instances, so that only their part of the folder is read.

        Returns:
            `[instance, seed, evaluation]`. After an early stop a curve repeats its last value.

        Examples:
            >>> runs = sejax.load_results("results/example")["deep_sea:size=3", "strategic_ulcb"]
            >>> runs.curve("nash_conv", slice(0, 2)).shape
            (2, 1, 50)
        """
        if name not in (known := curve_names(self)):
            raise unknown("curve", name, known)
        if name == "regret":
            losses = self.curve("nash_conv", instances)
            return np.cumsum(losses * np.diff(self.episodes, prepend=0), axis=-1)
        curves = self._gather(name, instances)
        if self._is_rejudged and self._protocol.stop_early:
            last = np.where(self.failed, np.inf, self.final_episode)[instances]
            reached = np.minimum(
                np.arange(len(self.episodes)), self.episodes.searchsorted(last)[..., None]
            )
            return np.take_along_axis(curves, reached, axis=-1)
        return curves

    def policy(self, instance: int = 0, seed: int = 0) -> Policy:
        """Read a run's final policy.

        Args:
            instance: the run's instance.
            seed: the run's seed.

        Returns:
            The policy, which is for the game `results.instance(runs.game, instance)`.

        Raises:
            ValueError: if the sweep saved no policies, or that run is not finished.

        Examples:
            >>> runs = sejax.load_results("results/example")["deep_sea:size=3", "strategic_ulcb"]
            >>> float(sejax.nash_conv(sejax.games.deep_sea(size=3), runs.policy(instance=3)))
            0.0
        """
        import jax.numpy as jnp

        from sejax.model.policy import Policy

        for path, rows, instances, seeds in self._batches:
            for row in rows[(instances == instance) & (seeds == seed)]:
                with np.load(path, allow_pickle=False) as batch:
                    if "max_policy" not in batch:
                        raise InputError("This sweep kept no policies. Use --save-policies.")
                    return Policy(*(jnp.asarray(batch[f"{p}_policy"][row]) for p in ("max", "min")))
        raise InputError(f"There is no finished run with instance {instance} and seed {seed}.")

    def instance_key(self, instance: int = 0) -> jax.Array:
        """Give the key from which the game's family made an instance.

        Args:
            instance: its number.

        Returns:
            A JAX key.

        Examples:
            >>> runs = sejax.load_results("results/example")["deep_sea:size=3", "strategic_ulcb"]
            >>> sejax.games.deep_sea(runs.instance_key(3), **runs.game_settings).num_states
            6
        """
        instance = as_index("instance", instance)
        return as_key(instance_key_data(self._protocol.base_seed, instance))

    def run_key(self, instance: int = 0, seed: int = 0) -> jax.Array:
        """Give the key with which `sejax.train` repeats a run.

        Args:
            instance: the run's instance.
            seed: the run's seed.

        Returns:
            A JAX key.

        Examples:
            >>> runs = sejax.load_results("results/example")["deep_sea:size=3", "strategic_ulcb"]
            >>> runs.run_key(instance=3, seed=0).shape
            ()
        """
        instance, seed = as_index("instance", instance), as_index("seed", seed)
        return as_key(run_key_data(self._protocol.base_seed, instance, seed))

    def __repr__(self) -> str:
        finished = f"{self.finished.sum():,} of {self.finished.size:,} finished"
        return f"<Runs of {self.learner} on {self.game}: {finished}>"

    def _gather(self, name: str, instances: slice) -> np.ndarray:
        """A stored curve for these instances: `[instance, seed, evaluation]`."""
        chosen = np.arange(len(self.finished))[instances]
        position = np.full(len(self.finished), -1)
        position[chosen] = np.arange(len(chosen))
        found = np.full((len(chosen), self.finished.shape[1], len(self.episodes)), np.nan)
        for path, rows, instance, seed in self._batches:
            wanted = position[instance] >= 0
            if wanted.any() and (stored := self._read(path, name)) is not None:
                found[position[instance[wanted]], seed[wanted]] = stored[rows[wanted]]
        return found

    def _read(self, path: Path, name: str) -> np.ndarray | None:  # [run, evaluation]
        with np.load(path, allow_pickle=False) as batch:
            if name in self._protocol.metrics:
                return batch[f"metric_{self._protocol.metrics.index(name)}"]
            if name == "gap" and name not in batch:  # format 1
                return batch["upper"] - batch["lower"]
            return batch.get(name)  # a game without a target has no target_share


def curve_names(runs: Runs) -> list[str]:
    """List the names that `runs.curve` takes."""
    return list(dict.fromkeys((*runs.curves, *DERIVED_CURVES)))


def largest_shape(pairs: Iterable[Runs]) -> np.ndarray:  # [2]
    """Count the most instances, and the most seeds, that any of these pairs was asked for."""
    return np.max([runs.finished.shape for runs in pairs], axis=0)


def shared_runs(pairs: Iterable[Runs]) -> tuple[slice, ...]:
    """Select the instances and seeds that all of these pairs were asked for."""
    return tuple(map(slice, np.min([runs.finished.shape for runs in pairs], axis=0)))


def as_index(name: str, number: Any) -> int:
    """An instance's or a seed's number as an int. A row of a data frame gives it as a float."""
    is_number = np.ndim(number) == 0 and np.asarray(number).dtype.kind in "iuf"
    if not (is_number and number >= 0 and float(number).is_integer()):
        raise InputError(f"{name} must be a whole number, counted from 0, not {number!r}.")
    return int(number)


def rejudged(runs: Runs, protocol: Protocol, measure: Measure) -> Runs:
    """Copy the runs as a sweep under `protocol` would have judged and stopped them."""
    table = runs.table.copy()
    for block in runs.blocks():
        finished = runs.finished[block]
        if not finished.any():
            continue
        stored = table[block][finished]
        _measure_missing(stored, protocol, measure)
        curves = {
            name: runs.curve(name, block)[finished] for name in ("nash_conv", "gap", "samples")
        }
        # An early stop repeats its last evaluation, and a failure does not.
        last = np.where(stored["failed"], protocol.episodes, stored["final_episode"])
        curves["episodes"] = np.minimum(runs.episodes, last[:, None])
        thresholds = np.fmax(protocol.asked(stored["spread"]), stored["rounding"])
        if protocol.stop_early and not runs.caveat:
            stops = curves["gap"] <= thresholds[:, None]
            stop = np.where(stops.any(1), stops.argmax(1), len(runs.episodes))[:, None]
            reached = np.minimum(np.arange(len(runs.episodes)), stop)
            curves = {name: np.take_along_axis(x, reached, 1) for name, x in curves.items()}
        new = judge(curves, thresholds, is_proof=not runs.caveat)
        for name in ("instance", "seed", "spread", "rounding", "game_digest"):
            new[name] = stored[name]
        new["failed"] = np.isnan(curves["nash_conv"][:, -1])
        table[block][finished] = new
    changed = copy.copy(runs)
    changed._protocol, changed._is_rejudged = protocol, True
    changed._set_outcomes(table)
    return changed


def _measure_missing(stored: np.ndarray, protocol: Protocol, measure: Measure) -> None:
    """Fill in the spread and rounding of `[runs]` of RUN_DTYPE, where a threshold needs them."""
    asked = protocol.asked(stored["spread"])
    is_fine = np.isnan(stored["rounding"]) & (asked <= _FINE * stored["spread"])
    for row in np.flatnonzero(is_fine | np.isnan(asked)):
        # Without the game, a tolerance that is known holds as it was asked for.
        with contextlib.suppress(InputError) if is_fine[row] else contextlib.nullcontext():
            stored["spread"][row], stored["rounding"][row] = measure(int(stored["instance"][row]))
