"""The stored runs of one learner on one game. Curves stay on disk until they are asked for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sejax.errors import InputError, unknown
from sejax.results import keys
from sejax.results.batches import StoredBatch
from sejax.results.outcomes import OUTCOMES, RUN_DTYPE, UNKNOWN
from sejax.results.protocol import Protocol

if TYPE_CHECKING:
    import jax

    from sejax.model.policy import Policy

CURVES = ("samples", "nash_conv", "lower", "upper", "target_share")
DERIVED_CURVES = ("gap", "regret")  # which follow from the others, and so every folder has
_LAX = 0.01


class Runs:
    """The runs of one learner on one game. NaN marks what never happened, or is not finished."""

    finished: np.ndarray  # [instance, seed] bool, like the two below
    failed: np.ndarray  # a Nash solve failed
    withheld: np.ndarray  # rounding could have decided the verdicts, so there are none
    solved_episode: np.ndarray  # [instance, seed], like all below
    solved_samples: np.ndarray
    stayed_solved_episode: np.ndarray  # from when every evaluation was solved
    stayed_solved_samples: np.ndarray
    certified_episode: np.ndarray
    final_nash_conv: np.ndarray
    final_episode: np.ndarray  # less than the sweep's episodes if the run stopped early or failed
    final_samples: np.ndarray
    tolerance: np.ndarray  # in the game's units; like the spread, NaN in format 1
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
        self._protocol = protocol

        shape = record["instances"], record["seeds"]
        self.finished = np.zeros(shape, bool)
        table = np.zeros(shape, RUN_DTYPE)
        self._batches = []  # (path, the rows that belong here, their instances, their seeds)
        for path, runs, _ in batches:
            (rows,) = np.nonzero((runs["instance"] < shape[0]) & (runs["seed"] < shape[1]))
            where = runs["instance"][rows], runs["seed"][rows]
            table[where], self.finished[where] = runs[rows], True
            self._batches.append((path, rows, *where))
        for name in (*OUTCOMES, "tolerance", "spread"):
            column = table[name].copy()
            if column.dtype != bool:
                known = self.finished & ((column >= 0) | (column.dtype == float))
                column = np.where(known, column, np.nan)
            setattr(self, name, column)
        # Whether a few extreme rewards widen the tolerance until the others hardly count.
        usual = table["usual_difference"]
        self.too_tolerant = (usual > 0) & (table["tolerance"] > _LAX * usual)  # [instance, seed]
        self.game_digests = table["game_digest"].copy()  # [instance, seed]; empty for our families
        self.outcomes = tuple(  # those that the stored runs determine
            name for name in OUTCOMES if table[name].dtype != "<i4" or UNKNOWN not in table[name]
        )

    def curve(self, name: str, instances: slice = slice(None)) -> np.ndarray:
        """One of `curves`, or `gap` or `regret`: [instance, seed, evaluation].

        `gap` is upper minus lower bound, taken before they were rounded. `regret` sums NashConv
        over episodes, where each evaluation stands for the episodes since the one before.
        A slice of `instances` reads only their part of the folder.
        """
        if name not in (known := dict.fromkeys((*self.curves, *DERIVED_CURVES))):
            raise unknown("curve", name, known)
        if name == "regret":
            losses = self.curve("nash_conv", instances)
            return np.cumsum(losses * np.diff(self.episodes, prepend=0), axis=-1)
        chosen = np.arange(len(self.finished))[instances]
        position = np.full(len(self.finished), -1)
        position[chosen] = np.arange(len(chosen))
        curves = np.full((len(chosen), self.finished.shape[1], len(self.episodes)), np.nan)
        for path, rows, instance, seed in self._batches:
            wanted = position[instance] >= 0
            if wanted.any() and (stored := self._read(path, name)) is not None:
                curves[position[instance[wanted]], seed[wanted]] = stored[rows[wanted]]
        return curves

    def policy(self, instance: int = 0, seed: int = 0) -> Policy:
        """A run's final policy, if the sweep saved them."""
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
        """The key from which the game's family made this instance."""
        instance = keys.as_index("instance", instance)
        return keys.as_key(keys.instance_key_data(self._protocol.base_seed, instance))

    def run_key(self, instance: int = 0, seed: int = 0) -> jax.Array:
        """The key with which `sejax.train` repeats this run."""
        instance, seed = keys.as_index("instance", instance), keys.as_index("seed", seed)
        return keys.as_key(keys.run_key_data(self._protocol.base_seed, instance, seed))

    def __repr__(self) -> str:
        finished = f"{self.finished.sum():,} of {self.finished.size:,} finished"
        return f"<Runs of {self.learner} on {self.game}: {finished}>"

    def _read(self, path: Path, name: str) -> np.ndarray | None:  # [run, evaluation]
        with np.load(path, allow_pickle=False) as batch:
            if name in self._protocol.metrics:
                return batch[f"metric_{self._protocol.metrics.index(name)}"]
            if name == "gap" and name not in batch:  # format 1
                return batch["upper"] - batch["lower"]
            return batch.get(name)  # a game without a target has no target_share
