"""Results as a pandas data frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sejax._optional import import_pandas
from sejax.results.outcomes import OUTCOMES
from sejax.results.runs import Runs

if TYPE_CHECKING:
    import pandas

_LEADING = ("game", "learner", "instance", "seed", "episodes", "family", "algorithm")


def to_frame(pairs: Sequence[Runs], curves: bool) -> pandas.DataFrame:
    pandas = import_pandas()
    of_games = {name for runs in pairs for name in runs.game_settings}
    of_learners = {name for runs in pairs for name in runs.learner_settings}
    taken = {*_LEADING, *OUTCOMES, *pairs[0].curves} | (of_games & of_learners)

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
