"""Reading a results folder. Curves stay on disk until they are asked for."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sejax.sweep import keys, store
from sejax.sweep.errors import InputError, unknown
from sejax.sweep.store import CURVES

if TYPE_CHECKING:
    import jax
    import pandas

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


class Results:
    """A sweep's runs. `results[game, learner]` selects by label, and iteration gives each pair."""

    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self.folder = folder
        self.manifest = manifest  # the content of sweep.json
        sound, self.damaged = store.scan_batches(folder)
        pairs = (Runs(p, manifest["protocol"], sound.get(p["id"], [])) for p in manifest["pairs"])
        self._pairs = {(runs.game, runs.learner): runs for runs in pairs}
        self.games = tuple(dict.fromkeys(runs.game for runs in self))
        self.learners = tuple(dict.fromkeys(runs.learner for runs in self))
        self.episodes = next(iter(self)).episodes  # [evaluation]

    def __getitem__(self, labels: tuple[str, str]) -> Runs:
        if not isinstance(labels, tuple) or len(labels) != 2:
            raise TypeError("Select with results[game, learner], or use results.array(name).")
        game, learner = labels
        if game not in self.games:
            raise KeyError(str(unknown("game", game, self.games)))
        if labels not in self._pairs:
            present = (runs.learner for runs in self if runs.game == game)
            raise KeyError(str(unknown("learner", learner, present)))
        return self._pairs[labels]

    def __contains__(self, labels: object) -> bool:
        return labels in self._pairs

    def __iter__(self) -> Iterator[Runs]:
        return iter(self._pairs.values())

    def array(self, name: str) -> np.ndarray:
        """An outcome as [game, learner, instance, seed], or a curve with a last axis, evaluation.

        The first two axes follow `games` and `learners`, and the last follows `episodes`.
        """
        if name not in (known := (*OUTCOMES, "finished", *CURVES)):
            raise unknown("array", name, known)
        instances, seeds = np.max([runs.finished.shape for runs in self], axis=0)
        shape = len(self.games), len(self.learners), instances, seeds
        blank = False if name in ("finished", "failed") else np.nan
        stacked = np.full(shape + (self.episodes.shape if name in CURVES else ()), blank)
        for runs in self:
            part = runs.curve(name) if name in CURVES else getattr(runs, name)
            pair = stacked[self.games.index(runs.game), self.learners.index(runs.learner)]
            pair[: part.shape[0], : part.shape[1]] = part
        return stacked

    def to_pandas(self, *, curves: bool = False) -> pandas.DataFrame:
        """A row for each finished run, or with `curves` for each of its evaluations."""
        try:
            import pandas
        except ImportError:
            raise ImportError("A data frame needs sejax[pandas]: pip install pandas.") from None
        frames = []
        for runs in self:
            instance, seed = np.nonzero(runs.finished)
            repeats = len(self.episodes) if curves else 1
            columns: dict[str, Any] = {"game": runs.game, "learner": runs.learner}
            columns |= {"instance": instance.repeat(repeats), "seed": seed.repeat(repeats)}
            if curves:
                columns["episodes"] = np.tile(self.episodes, len(instance))
                columns |= {name: runs.curve(name)[runs.finished].ravel() for name in CURVES}
            else:
                columns |= {name: getattr(runs, name)[runs.finished] for name in OUTCOMES}
            frames.append(pandas.DataFrame(columns))
        return pandas.concat(frames, ignore_index=True)

    @property
    def warnings(self) -> list[str]:
        """What a reader must know before trusting the numbers."""
        found = [f"{path} is damaged. Repeat the sweep to redo it." for path in self.damaged]
        for runs in self:
            if runs.caveat:
                found.append(runs.caveat)
            if runs.failed.any():
                found.append(
                    f"A Nash solve failed in {runs.failed.sum():,} of the runs of {runs.learner} "
                    f"on {runs.game}. They are marked as failed, and their curves end in NaN."
                )
        return found

    def __repr__(self) -> str:
        finished = sum(runs.finished.sum() for runs in self)
        return (
            f"<Results in {self.folder}: {finished:,} runs; "
            f"games {list(self.games)}; learners {list(self.learners)}>"
        )


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Open a results folder, even one whose sweep was interrupted or is still running."""
    path = Path(folder).expanduser()
    manifest = store.read_manifest(path)
    if manifest is None:
        raise InputError(f"{path} has no {store.MANIFEST}. Give the folder that a sweep wrote.")
    try:
        return Results(path, manifest)
    except (KeyError, TypeError, StopIteration) as error:
        raise InputError(f"{path / store.MANIFEST} is damaged ({error!r}). Restore it.") from None
