"""A sweep's results: loading a folder, asking it questions, and deleting runs from it."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sejax._support.files import as_path
from sejax._support.messages import unknown
from sejax.errors import InputError, import_pandas
from sejax.sweep import store
from sejax.sweep.caveats import from_faults, list_warnings
from sejax.sweep.manifest import Manifest, read_manifest, write_manifest
from sejax.sweep.protocol import OUTCOMES, Protocol, checked_tolerance
from sejax.sweep.runs import Runs, as_index, curve_names, largest_shape, rejudged
from sejax.sweep.selection import best_learners, matching, stored_spelling

if TYPE_CHECKING:
    import pandas

    from sejax.model.game import Game

_LEADING_COLUMNS = "game", "learner", "instance", "seed", "episodes", "family", "algorithm"
_ROWS_AT_ONCE = 10_000


class Results:
    """The stored runs of a sweep, as `run_sweep` and `load_results` return them.

    `results[game, learner]` gives the `Runs` that have those two labels, and iteration gives the
    `Runs` of every pair.

    Attributes:
        folder: where the runs are stored.
        manifest: the content of the folder's `sweep.json`.
        games: the games' labels.
        learners: the learners' labels.
        episodes: `[evaluation]`, the episodes played before each evaluation.

    Examples:
        >>> results = sejax.load_results("results/example")
        >>> results["deep_sea:size=3", "strategic_ulcb"]
        <Runs of strategic_ulcb on deep_sea:size=3: 10 of 10 finished>
    """

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder = folder
        self.manifest = manifest  # the content of sweep.json
        self.chosen_by: str | None = None  # what `best` has chosen these learners by
        protocol = Protocol.from_json(manifest["protocol"])
        sound, self.damaged = store.scan_batches(folder, protocol)
        records, regret = manifest["pairs"], manifest["regret"]
        pairs = [Runs(record, protocol, sound.get(record["id"], []), regret) for record in records]
        self._set_pairs(pairs, protocol)

    def _set_pairs(self, pairs: Sequence[Runs], protocol: Protocol) -> None:
        self._protocol, self._pairs = protocol, {(runs.game, runs.learner): runs for runs in pairs}
        judging = {"tolerance": protocol.tolerance, "tolerance_of": protocol.tolerance_of}
        self.protocol: dict[str, Any] = self.manifest["protocol"] | judging
        self.games = tuple(dict.fromkeys(runs.game for runs in self))
        self.learners = tuple(dict.fromkeys(runs.learner for runs in self))
        self.episodes = protocol.schedule  # [evaluation]

    def _with_pairs(self, pairs: Sequence[Runs], protocol: Protocol | None = None) -> Results:
        changed = copy.copy(self)
        changed._set_pairs(pairs, protocol or self._protocol)
        return changed

    def select(self, games: Any = None, learners: Any = None) -> Results:
        """Keep only some games and learners. The folder does not change.

        Args:
            games: a label, or a name with any settings, such as `"tree:depth=5"`, or a list of
                those. A name matches every game that has it and those settings. By default all.
            learners: likewise.

        Raises:
            ValueError: if something matches nothing. It lists what there is.

        Examples:
            >>> results = sejax.load_results("results/example")
            >>> results.select(learners="iql").learners
            ('iql:epsilon=0.1', 'iql:epsilon=0.5')
        """
        games = matching([runs.record for runs in self], "game", games)
        pairs = [runs for runs in self if runs.game in games]
        learners = matching([runs.record for runs in pairs], "learner", learners)
        return self._with_pairs([runs for runs in pairs if runs.learner in learners])

    def with_tolerance(
        self, share: float | None = None, *, absolute: float | None = None
    ) -> Results:
        """Judge the stored curves again, as a sweep with this tolerance would have.

        The folder does not change. If the sweep stopped runs early, they may have ended before they
        reached a smaller tolerance. `warnings` then says how many.

        Args:
            share: the NashConv that counts as solved, as a share of each instance's spread. This is
                a sweep's `relative_tolerance`.
            absolute: or that NashConv itself, in the game's units, like a sweep's `tolerance`.

        Raises:
            ValueError: unless exactly one of the two is given, or if the folder is in format 1 and
                holds too little of a game of your own to tell its spread.

        Examples:
            >>> results = sejax.load_results("results/example")
            >>> float(results.with_tolerance(absolute=0.9).array("solved_episode").max())
            1.0
        """
        if share is None and absolute is None:
            raise InputError("Give a tolerance: a share of the spread, or an absolute one.")
        tolerance, kind = checked_tolerance(absolute, share)
        protocol = dataclasses.replace(self._protocol, tolerance=tolerance, tolerance_of=kind)

        @functools.cache
        def measure(game: str, instance: int) -> tuple[float, float]:
            from sejax.sweep.stored_games import measure

            return measure(self.folder, self._holding(game, instance), instance)

        judged = [rejudged(runs, protocol, functools.partial(measure, runs.game)) for runs in self]
        return self._with_pairs(judged, protocol)

    def best(self, by: str = "final_nash_conv") -> Results:
        """Keep each algorithm at its best settings. The folder does not change.

        The best has the lowest mean over the games, where each game counts alike. It was chosen on
        these runs, so it looks better than it is: report on a sweep with another base seed.

        Args:
            by: `final_` and the name of a curve or metric, or a time such as `solved_episode`. A
                run that never solved counts as the whole sweep, and one that failed as infinite.

        Raises:
            ValueError: if an algorithm's settings ran on different games, so that none is the best
                on all, or if none has a finite mean.

        Examples:
            >>> len(sejax.load_results("results/example").best(by="solved_episode").learners)
            2
        """
        winners = best_learners(list(self), by) or set(self.learners)
        chosen = self._with_pairs([runs for runs in self if runs.learner in winners])
        chosen.chosen_by = by
        return chosen

    def __getitem__(self, labels: tuple[str, str]) -> Runs:
        if not isinstance(labels, tuple) or len(labels) != 2:
            raise TypeError("Select with results[game, learner], or use results.array(name).")
        game, learner = map(stored_spelling, labels, (self.games, self.learners))
        if game not in self.games:
            raise KeyError(str(unknown("game", game, self.games)))
        if (game, learner) not in self._pairs:
            present = (runs.learner for runs in self if runs.game == game)
            raise KeyError(str(unknown("learner", learner, present)))
        return self._pairs[game, learner]

    def __contains__(self, labels: object) -> bool:
        return labels in self._pairs

    def __iter__(self) -> Iterator[Runs]:
        return iter(self._pairs.values())

    def array(self, name: str) -> np.ndarray:
        """Collect one outcome or curve of all runs in a single array.

        Args:
            name: a column of `runs.csv`, such as `"solved_episode"`, or a curve, such as
                `"nash_conv"`.

        Returns:
            `[game, learner, instance, seed]`, and for a curve one more axis, the evaluation. The
            axes follow `games`, `learners` and `episodes`. A missing run is NaN.

        Examples:
            >>> sejax.load_results("results/example").array("nash_conv").shape
            (1, 3, 10, 1, 50)
        """
        curves = curve_names(next(iter(self)))
        if name not in (known := (*OUTCOMES, "finished", "tolerance", *curves)):
            raise unknown("array", name, known)
        shape = len(self.games), len(self.learners), *largest_shape(self)
        blank = False if name in ("finished", "failed", "withheld") else np.nan
        stacked = np.full(shape + (self.episodes.shape if name in curves else ()), blank)
        for runs in self:
            part = runs.curve(name) if name in curves else getattr(runs, name)
            pair = stacked[self.games.index(runs.game), self.learners.index(runs.learner)]
            pair[: part.shape[0], : part.shape[1]] = part
        return stacked

    def to_pandas(self, *, curves: bool = False) -> pandas.DataFrame:
        """List the runs in a data frame. It needs the extra `sejax[pandas]`.

        Args:
            curves: give a row for each evaluation of each run, and not one for each run.

        Returns:
            The frame, with a column for each setting. A setting whose name is taken gets the prefix
            `game_` or `learner_`.

        Examples:
            >>> len(sejax.load_results("results/example").to_pandas())
            30
        """
        return _to_frame(list(self), curves)

    def instance(self, game: str, instance: int = 0) -> Game:
        """Rebuild a game that these runs played.

        Args:
            game: its label.
            instance: its number, from 0.

        Returns:
            The game.

        Raises:
            ValueError: for a game of your own, unless the sweep saved its policies.

        Examples:
            >>> sejax.load_results("results/example").instance("deep_sea:size=3", 0).num_states
            6
        """
        from sejax.sweep.stored_games import rebuild

        instance = as_index("instance", instance)
        if instance >= (count := max(len(runs.finished) for runs in self._playing(game))):
            raise InputError(f"{game} has the instances 0 to {count - 1:,}, not {instance:,}.")
        return rebuild(self.folder, self._holding(game, instance), instance)

    def cross_play(self, game: str, source: Any = None) -> np.ndarray:
        """Compute the exact expected return of each learner's saved policy against each other's.

        Args:
            game: the game's label.
            source: the `Game` or its family, if the folder does not hold it.

        Returns:
            `[max's learner, min's learner, instance, seed]`. Policies meet those of the same
            instance and seed, and a missing run gives NaN.

        Raises:
            ValueError: unless the sweep saved its policies.

        Examples:
            >>> sejax.load_results("results/example").cross_play("deep_sea:size=3").shape
            (3, 3, 10, 1)
        """
        from sejax.sweep.stored_games import cross_play

        if not self._protocol.save_policies:
            raise InputError("This sweep kept no policies. Use --save-policies.")
        return cross_play(self.folder, self._playing(game), source)

    @property
    def warnings(self) -> list[str]:
        """What a reader must know before trusting the numbers."""
        damage = [f"{path} is damaged. Repeat the sweep to redo it." for path in self.damaged]
        return [*damage, *list_warnings(list(self), self._protocol)]

    def __repr__(self) -> str:
        finished = sum(runs.finished.sum() for runs in self)
        return (
            f"<Results in {self.folder}: {finished:,} runs; "
            f"games {list(self.games)}; learners {list(self.learners)}>"
        )

    def _holding(self, game: str, instance: int) -> Runs:
        """Choose the pair that has finished the most runs on this instance of a game."""
        pairs = self._playing(game)
        return max(pairs, key=lambda runs: runs.finished[instance : instance + 1].sum())

    def _playing(self, game: str) -> list[Runs]:
        if game not in self.games:
            raise unknown("game", game, self.games)
        return [runs for runs in self if runs.game == game]


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Open a results folder, even one whose sweep was interrupted or is still running.

    It warns if the folder may hold runs that an earlier release got wrong.

    Args:
        folder: the `out` of a sweep. The examples use the one from `run_sweep`'s example.

    Returns:
        The results. Their curves stay on disk until they are asked for.

    Raises:
        ValueError: if it is no results folder, or if its format is newer than this release.

    Examples:
        >>> sejax.load_results("results/example").games
        ('deep_sea:size=3',)
    """
    results = read_results(folder)
    for text in from_faults(list(results)):
        warnings.warn(text, stacklevel=2)
    return results


def read_results(folder: str | os.PathLike[str]) -> Results:
    """Open a results folder in silence, for callers that show `Results.warnings` themselves."""
    path = as_path(folder)
    manifest = read_manifest(path)
    if manifest is None:
        raise InputError(f"{path} has no {store.MANIFEST}. Give the folder that a sweep wrote.")
    return Results(path, manifest)


def remove_runs(folder: Path, games: Any, learners: Any) -> list[Runs]:
    """Delete the runs of these learners on these games, and return what was deleted.

    A text that is one of the folder's labels names that entry alone, not all with its name.
    """
    if games is None and learners is None:
        raise InputError("Say what to remove, with --learner, --game or both.")
    read_results(folder)  # before the lock, which would make a folder that is not there
    with store.locked(folder):
        results = read_results(folder)
        records = results.manifest["pairs"]
        games = matching(records, "game", games, only_exact_if_any=True)
        played = [record for record in records if record["game"] in games]
        learners = matching(played, "learner", learners, only_exact_if_any=True)
        removed = [runs for runs in results if runs.game in games and runs.learner in learners]
        kept = [runs.record for runs in results if runs not in removed]

        # The batches go first. Were they left without their entry, a later sweep with the same
        # labels would take them for its own, unchecked.
        unused = {runs.record["id"] for runs in removed} - {record["id"] for record in kept}
        for path in sorted(store.batch_files(folder)):
            if store.BATCH_NAME.fullmatch(path.name) and path.name[:12] in unused:
                path.unlink()
        for name in store.DERIVED_FILES:
            (folder / name).unlink(missing_ok=True)
        if kept:
            write_manifest(folder, results.manifest | {"pairs": kept})
            write_runs_csv(read_results(folder))
        else:
            with contextlib.suppress(OSError):
                (folder / store.BATCHES).rmdir()
            (folder / store.MANIFEST).unlink()
    return removed


def write_runs_csv(results: Results) -> None:
    header = ("game", "learner", "instance", "seed", *OUTCOMES)
    rows = (row for runs in results for row in _csv_rows(runs))
    store.write_csv(results.folder / "runs.csv", header, rows)


def _csv_rows(runs: Runs) -> Iterator[Sequence[Any]]:
    labels = store.text_cell(runs.game), store.text_cell(runs.learner)
    finished = np.argwhere(runs.finished)
    for start in range(0, len(finished), _ROWS_AT_ONCE):
        instance, seed = finished[start : start + _ROWS_AT_ONCE].T
        outcomes = (store.number_cells(getattr(runs, name)[instance, seed]) for name in OUTCOMES)
        for row in zip(instance.tolist(), seed.tolist(), *outcomes, strict=True):
            yield labels + row


def _to_frame(pairs: Sequence[Runs], curves: bool) -> pandas.DataFrame:
    pandas = import_pandas()
    of_games = {name for runs in pairs for name in runs.game_settings}
    of_learners = {name for runs in pairs for name in runs.learner_settings}
    taken = {*_LEADING_COLUMNS, *OUTCOMES, *pairs[0].curves} | (of_games & of_learners)

    frames = []
    for runs in pairs:
        instance, seed = np.nonzero(runs.finished)
        repeats = len(runs.episodes) if curves else 1
        columns: dict[str, Any] = {"game": runs.game, "learner": runs.learner}
        columns |= {"instance": instance.repeat(repeats), "seed": seed.repeat(repeats)}
        if curves:
            columns["episodes"] = np.tile(runs.episodes, len(instance))
            columns |= {name: runs.curve(name)[runs.finished].ravel() for name in runs.curves}
        else:
            columns |= {name: getattr(runs, name)[runs.finished] for name in OUTCOMES}
        columns |= {"family": runs.family, "algorithm": runs.algorithm}
        for owner, settings in ("game", runs.game_settings), ("learner", runs.learner_settings):
            for name, value in settings.items():
                cell = np.nan if value is None else _hashable(value)
                column = f"{owner}_{name}" if name in taken else name
                columns[column] = pandas.Series([cell]).repeat(len(instance) * repeats).array
        frames.append(pandas.DataFrame(columns))
    return pandas.concat(frames, ignore_index=True)


def _hashable(value: Any) -> Any:
    """Turn nested lists into tuples, so that a frame can be grouped by a matrix setting."""
    if isinstance(value, dict):
        return tuple((key, _hashable(item)) for key, item in value.items())
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
