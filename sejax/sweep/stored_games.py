"""Building a sweep's games again: to look at, to measure, or to play saved policies on."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sejax._support import environment
from sejax.errors import InputError
from sejax.formats.storage import load_game
from sejax.games import FAMILIES
from sejax.model.game import Game
from sejax.planning import expected_return, scale
from sejax.sweep import manifest, store
from sejax.sweep.rounding import rounding, rounding_bound
from sejax.sweep.runs import Runs, largest_shape


def cross_play(folder: Path, pairs: Sequence[Runs], source: Any) -> np.ndarray:
    """Compute returns `[max's learner, min's learner, instance, seed]` on a shared game."""
    shape = largest_shape(pairs)
    finished = np.zeros((len(pairs), *shape), bool)
    for row, runs in zip(finished, pairs, strict=True):
        row[tuple(map(slice, runs.finished.shape))] = runs.finished
    returns = np.full((len(pairs), *finished.shape), np.nan)
    load = functools.lru_cache(maxsize=1)(load_game)
    play = jax.jit(expected_return)
    with _as_swept(pairs[0]):
        for instance in np.flatnonzero(finished.any((0, 2))).tolist():
            present = np.flatnonzero(finished[:, instance].any(1))
            game = _rebuild(folder, pairs[present[0]], instance, source, load)
            for seed in range(shape[1]):
                playing = np.flatnonzero(finished[:, instance, seed]).tolist()
                policies = {index: pairs[index].policy(instance, seed) for index in playing}
                for a, b in itertools.product(playing, repeat=2):
                    returns[a, b, instance, seed] = play(game, policies[a], policies[b])
    return returns


def rebuild(folder: Path, runs: Runs, instance: int) -> Game:
    with _as_swept(runs):
        return _rebuild(folder, runs, instance, None, load_game)


def measure(folder: Path, runs: Runs, instance: int) -> tuple[float, float]:
    """An instance's spread and rounding, for a folder that lacks them."""
    try:
        game = rebuild(folder, runs, instance)
    except InputError:
        raise InputError(
            f"{folder} is in format 1, which kept neither {runs.game} nor its spread. Give an "
            "absolute tolerance."
        ) from None
    with _as_swept(runs):
        found = scale(game)
        return float(found.spread), rounding_bound(game, found) and rounding(game, found)


def _as_swept(runs: Runs) -> contextlib.AbstractContextManager[None]:
    return environment.applied(manifest.jax_settings(runs.record))


def _rebuild(
    folder: Path, runs: Runs, instance: int, source: Any, load: Callable[[Path], Game]
) -> Game:
    if source is not None:
        return source if isinstance(source, Game) else source(runs.instance_key(instance))
    for digest in runs.game_digests[instance : instance + 1].ravel().tolist():
        if digest and (path := folder / store.game_name(digest.decode())).exists():
            return load(path)
    is_recorded = not any(str(value).startswith("<") for value in runs.game_settings.values())
    if is_recorded and runs.record["game_definition"]["digest"] is None:
        family = FAMILIES[runs.family]
        return family(runs.instance_key(instance), **runs.game_settings)
    raise InputError(
        f"{folder} does not hold instance {instance} of {runs.game}: a sweep keeps your own games "
        "only with --save-policies, and format 1 did not. Give cross_play the game or its family."
    )
