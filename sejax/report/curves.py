"""Curves averaged over runs, read in blocks so that memory does not grow with the runs."""

import typing
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sejax.errors import unknown
from sejax.report.statistics import bootstrap_mean
from sejax.results import Results, Runs
from sejax.results.panel import Band, Clock, Measure
from sejax.results.tables import number_cells, text_cell, write_csv

_BLOCK_VALUES = 2**20


class MeanCurve(NamedTuple):
    x: np.ndarray  # [point], like the other three
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def mean_curve(
    runs: Runs, y: Measure = "nash_conv", *, x: Clock = "episodes", band: Band = "deviation"
) -> MeanCurve:
    """The mean over runs, with a band of one standard deviation or a 95% bootstrap interval.

    Runs reach a number of samples at different episodes, so against samples each contributes
    its latest evaluation.
    """
    for name, value, kind in (("x", x, Clock), ("y", y, Measure), ("band", band, Band)):
        if value not in typing.get_args(kind):
            raise unknown(name, value, typing.get_args(kind))
    grid = _sample_grid(runs) if x == "samples" else None
    points = runs.episodes if grid is None else grid
    if band == "interval":
        return MeanCurve(points, *bootstrap_mean(np.concatenate(list(_blocks(runs, y, grid)))))
    mean, deviation = _moments(_blocks(runs, y, grid))
    spread = deviation if band == "deviation" else 0
    return MeanCurve(points, mean, mean - spread, mean + spread)


def write_curves_csv(results: Results) -> None:
    names = ("samples", "nash_conv", "nash_conv_std", "lower", "upper", "target_share")

    def rows(runs: Runs) -> Iterator[tuple[object, ...]]:
        columns = {}
        for name in names:
            if name not in columns:
                columns[name], columns[f"{name}_std"] = _moments(_blocks(runs, name))
        cells = (number_cells(columns[name]) for name in names)
        for row in zip(runs.episodes, *cells, strict=True):
            yield text_cell(runs.game), text_cell(runs.learner), *row

    table = (row for runs in results if runs.finished.any() for row in rows(runs))
    write_csv(results.folder / "curves.csv", ("game", "learner", "episodes", *names), table)


def _blocks(runs: Runs, name: str, grid: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """[instance, seed, point] for fixed ranges of instances, however the runs were batched."""
    instances, seeds = runs.finished.shape
    step = max(1, _BLOCK_VALUES // (seeds * len(runs.episodes)))
    for start in range(0, instances, step):
        block = slice(start, start + step)
        values = runs.curve(name.removeprefix("recent_"), block)
        if name == "recent_target_share":  # since the previous evaluation
            values = np.diff(values * runs.episodes, prepend=0) / np.diff(runs.episodes, prepend=0)
        if grid is not None:
            values = _at_samples(values, runs.curve("samples", block), grid)
        values[runs.failed[block]] = np.nan  # dropping only their tails would bend the mean
        yield values


def _sample_grid(runs: Runs) -> np.ndarray:  # [point]
    """As far as every run has got. One that stopped early keeps its value, and sets no limit."""
    sound, last = runs.finished & ~runs.failed, runs.episodes[-1]
    samples, episodes = runs.final_samples[sound], runs.final_episode[sound]
    full = samples[episodes == last]
    end = full.min() if full.size else np.max(samples * last / episodes, initial=1)
    return np.ceil(runs.episodes * end / last)


def _at_samples(values: np.ndarray, samples: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Each run's latest evaluation at each point of the grid, or its first if there is none."""
    resampled = np.empty_like(values)
    for run in np.ndindex(values.shape[:2]):
        latest = np.searchsorted(samples[run], grid, side="right") - 1
        resampled[run] = values[run][np.maximum(latest, 0)]
    return resampled


def _moments(blocks: Iterator[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the sample standard deviation, merged block by block (Chan's method)."""
    count, mean, squares = 0, np.zeros(1), np.zeros(1)
    for block in blocks:
        blank = np.full(block.shape[-1], np.nan)
        values = block[~np.isnan(block).any(-1)]  # [run, point]
        if len(values):
            block_mean, share = values.mean(0), len(values) / (count + len(values))
            squares = squares + np.square(values - block_mean).sum(0)
            squares = squares + np.square(block_mean - mean) * count * share
            count, mean = count + len(values), mean + (block_mean - mean) * share
    return (mean if count else blank), (np.sqrt(squares / (count - 1)) if count > 1 else blank)
