"""The stored runs of one learner on one game. Curves stay on disk until they are asked for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sejax.errors import InputError, unknown
from sejax.results import keys, store
from sejax.results.store import CURVES

if TYPE_CHECKING:
    import jax

    from sejax import Policy

OUTCOMES = tuple(store.RUN_DTYPE.names or ())[2:]  # all but the instance and the seed


class Runs:
    """The runs of one learner on one game. NaN marks what never happened, or is not finished."""

    finished: np.ndarray  # [instance, seed] bool
    failed: np.ndarray  # [instance, seed] bool: a Nash solve failed
    solved_episode: np.ndarray  # [instance, seed], like the five below
    solved_samples: np.ndarray
    certified_episode: np.ndarray
    final_nash_conv: np.ndarray
    final_episode: np.ndarray  # less than the sweep's episodes if the run stopped early or failed
    final_samples: np.ndarray

    def __init__(
        self,
        record: Mapping[str, Any],
        protocol: Mapping[str, Any],
        batches: Sequence[store.StoredBatch],
    ) -> None:
        self.game: str = record["game"]
        self.learner: str = record["learner"]
        self.algorithm: str = record["learner_definition"]["name"]
        self.game_settings: dict[str, Any] = record["game_definition"]["settings"]
        self.learner_settings: dict[str, Any] = record["learner_definition"]["settings"]
        self.caveat: str | None = record["caveat"]  # why the bounds are no certificate
        total, every = protocol["episodes"], protocol["eval_every"]
        self.episodes = np.minimum(np.arange(every, total + every, every), total)  # [evaluation]
        self._base_seed = protocol["base_seed"]

        shape = record["instances"], record["seeds"]
        self.finished = np.zeros(shape, bool)
        table = np.zeros(shape, store.RUN_DTYPE)
        self._batches = []  # (path, the rows that belong here, their instances, their seeds)
        for path, runs in batches:
            (rows,) = np.nonzero((runs["instance"] < shape[0]) & (runs["seed"] < shape[1]))
            where = runs["instance"][rows], runs["seed"][rows]
            table[where], self.finished[where] = runs[rows], True
            self._batches.append((path, rows, *where))
        for name in OUTCOMES:
            column = table[name]
            known = self.finished & ((column >= 0) | (name == "final_nash_conv"))
            setattr(
                self, name, column.copy() if name == "failed" else np.where(known, column, np.nan)
            )

    def curve(self, name: str, instances: slice = slice(None)) -> np.ndarray:
        """`samples`, `nash_conv`, `lower`, `upper` or `target_share`: [instance, seed, evaluation].

        A slice of `instances` reads only their part of the folder.
        """
        if name not in CURVES:
            raise unknown("curve", name, CURVES)
        chosen = np.arange(len(self.finished))[instances]
        position = np.full(len(self.finished), -1)
        position[chosen] = np.arange(len(chosen))
        curves = np.full((len(chosen), self.finished.shape[1], len(self.episodes)), np.nan)
        for path, rows, instance, seed in self._batches:
            wanted = position[instance] >= 0
            if wanted.any():
                with np.load(path, allow_pickle=False) as batch:
                    if name in batch:  # a game without a target has no target_share
                        curves[position[instance[wanted]], seed[wanted]] = batch[name][rows[wanted]]
        return curves

    def policy(self, instance: int = 0, seed: int = 0) -> Policy:
        """A run's final policy, if the sweep saved them."""
        import jax.numpy as jnp

        from sejax import Policy

        for path, rows, instances, seeds in self._batches:
            for row in rows[(instances == instance) & (seeds == seed)]:
                with np.load(path, allow_pickle=False) as batch:
                    if "max_policy" not in batch:
                        raise InputError("This sweep kept no policies. Use --save-policies.")
                    return Policy(*(jnp.asarray(batch[f"{p}_policy"][row]) for p in ("max", "min")))
        raise InputError(f"There is no finished run with instance {instance} and seed {seed}.")

    def instance_key(self, instance: int = 0) -> jax.Array:
        """The key from which the game's family made this instance."""
        return keys.as_key(keys.instance_key_data(self._base_seed, instance))

    def run_key(self, instance: int = 0, seed: int = 0) -> jax.Array:
        """The key with which `sejax.train` repeats this run."""
        return keys.as_key(keys.run_key_data(self._base_seed, instance, seed))

    def __repr__(self) -> str:
        finished = f"{self.finished.sum():,} of {self.finished.size:,} finished"
        return f"<Runs of {self.learner} on {self.game}: {finished}>"
