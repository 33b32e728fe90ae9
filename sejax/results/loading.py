"""Reading a results folder."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sejax.errors import InputError, unknown
from sejax.results import store
from sejax.results.runs import OUTCOMES, Runs
from sejax.results.store import CURVES

if TYPE_CHECKING:
    import pandas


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
