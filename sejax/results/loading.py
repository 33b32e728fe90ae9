"""Reading a results folder."""

from __future__ import annotations

import copy
import functools
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sejax._files import as_path
from sejax.errors import InputError, unknown
from sejax.results import rejudging
from sejax.results.batches import scan_batches
from sejax.results.frames import to_frame
from sejax.results.keys import as_index
from sejax.results.labels import matching, stored_spelling
from sejax.results.manifest import Manifest, read_manifest
from sejax.results.outcomes import OUTCOMES
from sejax.results.protocol import Protocol
from sejax.results.runs import DERIVED_CURVES, Runs
from sejax.results.store import MANIFEST
from sejax.results.tuning import best_learners
from sejax.results.warnings import from_faults, list_warnings

if TYPE_CHECKING:
    import pandas

    from sejax.model.game import Game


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
        sound, self.damaged = scan_batches(folder, protocol)
        records, regret = manifest["pairs"], manifest["regret"]
        self._show([Runs(x, protocol, sound.get(x["id"], []), regret) for x in records], protocol)

    def _show(self, pairs: Sequence[Runs], protocol: Protocol) -> None:
        self._protocol, self._pairs = protocol, {(runs.game, runs.learner): runs for runs in pairs}
        judging = {"tolerance": protocol.tolerance, "tolerance_of": protocol.tolerance_of}
        self.protocol: dict[str, Any] = self.manifest["protocol"] | judging
        self.games = tuple(dict.fromkeys(runs.game for runs in self))
        self.learners = tuple(dict.fromkeys(runs.learner for runs in self))
        self.episodes = protocol.schedule  # [evaluation]

    def _showing(self, pairs: Sequence[Runs], protocol: Protocol | None = None) -> Results:
        changed = copy.copy(self)
        changed._show(pairs, protocol or self._protocol)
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
        return self._showing([runs for runs in pairs if runs.learner in learners])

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
        protocol = rejudging.with_tolerance(self._protocol, share, absolute)

        @functools.cache
        def measure(game: str, instance: int) -> tuple[float, float]:
            from sejax.results.stored_games import measure

            return measure(self.folder, self._holding(game, instance), instance)

        judged = [rejudging.rejudged(x, protocol, functools.partial(measure, x.game)) for x in self]
        return self._showing(judged, protocol)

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
        chosen = self._showing([runs for runs in self if runs.learner in winners])
        chosen.chosen_by = by
        return chosen

    def __getitem__(self, labels: tuple[str, str]) -> Runs:
        if not isinstance(labels, tuple) or len(labels) != 2:
            raise TypeError("Select with results[game, learner], or use results.array(name).")
        game, learner = labels = (
            stored_spelling(labels[0], self.games),
            stored_spelling(labels[1], self.learners),
        )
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
        curves = dict.fromkeys((*next(iter(self)).curves, *DERIVED_CURVES))
        if name not in (known := (*OUTCOMES, "finished", "tolerance", *curves)):
            raise unknown("array", name, known)
        instances, seeds = np.max([runs.finished.shape for runs in self], axis=0)
        shape = len(self.games), len(self.learners), instances, seeds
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
        return to_frame(list(self), curves)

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
        from sejax.results.stored_games import rebuild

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
        from sejax.results.stored_games import cross_play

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
        return max(
            self._playing(game), key=lambda runs: runs.finished[instance : instance + 1].sum()
        )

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
        raise InputError(f"{path} has no {MANIFEST}. Give the folder that a sweep wrote.")
    return Results(path, manifest)
