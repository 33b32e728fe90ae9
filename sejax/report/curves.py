"""Curves summarised over runs, read in blocks so that memory does not grow with the runs."""

import typing
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sejax.errors import unknown
from sejax.report.statistics import mean_interval, median_interval
from sejax.results import Results, Runs
from sejax.results.panel import BUILT_IN_CURVES, Band, Clock
from sejax.results.store import number_cells, text_cell, write_csv

_MOST_VALUES = 2**24  # that a median holds in memory at once


class MeanCurve(NamedTuple):
    """A curve's mean over runs with a band around it, as `mean_curve` returns it.

    Attributes:
        x: `[point]`, the episodes or the samples.
        mean: `[point]`.
        low: `[point]`, the band's lower edge.
        high: `[point]`, its upper edge.

    Examples:
        >>> runs = sejax.load_results("results/example")["deep_sea:size=3", "strategic_ulcb"]
        >>> sejax.report.mean_curve(runs).x[:3].tolist()
        [1, 2, 3]
    """

    x: np.ndarray  # [point], like the other three
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


class MedianCurve(NamedTuple):
    """A curve's median over instances with its exact interval, as `median_curve` returns it.

    Attributes:
        x: `[point]`, the episodes or the samples.
        median: `[point]`.
        low: `[point]`, the interval's lower end.
        high: `[point]`, its upper end.

    Examples:
        >>> runs = sejax.load_results("results/example")["deep_sea:size=3", "strategic_ulcb"]
        >>> sejax.report.median_curve(runs).x[:3].tolist()
        [1, 2, 3]
    """

    x: np.ndarray  # [point], like the other three
    median: np.ndarray
    low: np.ndarray
    high: np.ndarray


class _Moments(NamedTuple):
    mean: np.ndarray  # [point], like the other three
    deviation: np.ndarray  # of the sample
    least: np.ndarray
    most: np.ndarray


def median_curve(runs: Runs, y: str = "nash_conv", *, x: Clock = "episodes") -> MedianCurve:
    """Compute `median_interval` at each point of a curve, to plot it in your own way.

    Args:
        runs: one learner's runs on one game.
        y: the name of a curve or a metric.
        x: `"episodes"` or `"samples"`. Against samples, each run contributes its latest evaluation.

    Returns:
        The median and its 95% interval. That holds at each point, and not at all of them at once.

    Examples:
        >>> runs = sejax.load_results("results/example")["deep_sea:size=3", "strategic_ulcb"]
        >>> float(sejax.report.median_curve(runs, "nash_conv").median[-1])
        0.0
    """
    grid = _grid(runs, y, x)
    step = max(_MOST_VALUES // runs.finished.size, 1)
    parts = []
    for start in range(0, len(runs.episodes), step):
        blocks = (block[..., start : start + step].copy() for block in _blocks(runs, y, grid))
        parts.append(median_interval(np.concatenate(list(blocks))))
    return MedianCurve(runs.episodes if grid is None else grid, *np.hstack(parts))


def mean_curve(
    runs: Runs, y: str = "nash_conv", *, x: Clock = "episodes", band: Band = "deviation"
) -> MeanCurve:
    """Average a curve over runs, to plot it in your own way.

    Args:
        runs: one learner's runs on one game.
        y: the name of a curve or a metric.
        x: `"episodes"` or `"samples"`. Against samples, each run contributes its latest evaluation.
        band: one standard `"deviation"`, Student's 95% `"interval"`, or `"none"`.

    Returns:
        The mean and its band.

    Examples:
        >>> runs = sejax.load_results("results/example")["deep_sea:size=3", "strategic_ulcb"]
        >>> float(sejax.report.mean_curve(runs, "nash_conv").mean[-1])
        0.0
    """
    return _mean_curve(runs, y, x, band)[0]


def drawn_curve(runs: Runs, y: str, x: Clock, band: Band) -> np.ndarray:  # [4, point]
    """Compute a plot's points, its line and its band, cut to the range of the runs."""
    if band == "median":
        return np.array(median_curve(runs, y, x=x))
    if band not in typing.get_args(Band):
        raise unknown("band", band, typing.get_args(Band))
    (points, mean, low, high), moments = _mean_curve(runs, y, x, band)
    return np.array([points, mean, *np.clip([low, high], moments.least, moments.most)])


def known_curves(runs: Runs) -> list[str]:
    """List all that can be drawn: the built-in curves and the user's metrics."""
    return list(dict.fromkeys([*BUILT_IN_CURVES, *runs.curves]))


def final_values(runs: Runs, y: str) -> np.ndarray:  # [instance, seed]
    """`runs.final`, also for what only the plots derive."""
    if y != "recent_target_share":
        return runs.final(y)
    return np.concatenate([block[..., -1].copy() for block in _blocks(runs, y)])


def write_curves_csv(results: Results) -> None:
    names = ["samples", "nash_conv", "nash_conv_std", "lower", "upper", "target_share"]
    names += next(iter(results)).asked_curves

    def rows(runs: Runs) -> Iterator[tuple[object, ...]]:
        moments = {name: _moments(_blocks(runs, name)) for name in runs.curves}
        columns = {name: moment.mean for name, moment in moments.items()}
        columns["nash_conv_std"] = moments["nash_conv"].deviation
        cells = (number_cells(columns[name]) for name in names)
        for row in zip(runs.episodes, *cells, strict=True):
            yield text_cell(runs.game), text_cell(runs.learner), *row

    table = (row for runs in results if runs.finished.any() for row in rows(runs))
    header = "game", "learner", "episodes", *map(text_cell, names)
    write_csv(results.folder / "curves.csv", header, table)


def _grid(runs: Runs, y: str, x: Clock) -> np.ndarray | None:
    """Check both names, and give the numbers of samples to draw at, or None for episodes."""
    for name, value, known in ("x", x, typing.get_args(Clock)), ("y", y, known_curves(runs)):
        if value not in known:
            raise unknown(name, value, known)
    if x == "episodes":
        return None
    # The grid ends at a number of samples that all runs have reached, but for early stops.
    sound, last = runs.finished & ~runs.failed, runs.episodes[-1]
    samples, episodes = runs.final_samples[sound], runs.final_episode[sound]
    full = samples[episodes == last]
    end = full.min() if full.size else np.max(samples * last / episodes, initial=1)
    return np.ceil(runs.episodes * end / last)


def _mean_curve(runs: Runs, y: str, x: Clock, band: Band) -> tuple[MeanCurve, _Moments]:
    grid = _grid(runs, y, x)
    if band not in (known := ("deviation", "interval", "none")):
        raise unknown("band", band, known)
    moments = _moments(_blocks(runs, y, grid))
    spread = moments.deviation if band == "deviation" else 0
    low, high = moments.mean - spread, moments.mean + spread
    if band == "interval":
        values = np.concatenate(list(_blocks(runs, y, grid)))
        whole = np.isfinite(values[runs.finished & ~runs.failed]).all(0)  # a metric can have gaps
        low[:], high[:] = np.nan, np.nan
        if whole.any():
            _, low[whole], high[whole] = mean_interval(values[..., whole])
    return MeanCurve(runs.episodes if grid is None else grid, moments.mean, low, high), moments


def _blocks(runs: Runs, name: str, grid: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """Yield a curve's `[instance, seed, point]` values, for a range of instances at a time."""
    for block in runs.blocks():
        values = runs.curve("target_share" if name == "recent_target_share" else name, block)
        if name == "recent_target_share":  # since the previous evaluation
            values = np.diff(values * runs.episodes, prepend=0) / np.diff(runs.episodes, prepend=0)
            values = values.clip(0, 1)  # the stored shares are rounded
        if grid is not None:
            values = _at_samples(values, runs.curve("samples", block), grid)
        values[runs.failed[block]] = np.nan  # dropping only their tails would bend the mean
        yield values


def _at_samples(values: np.ndarray, samples: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Each run's latest evaluation at each point of the grid, or its first if there is none."""
    resampled = np.empty_like(values)
    for run in np.ndindex(values.shape[:2]):
        latest = np.searchsorted(samples[run], grid, side="right") - 1
        resampled[run] = values[run][np.maximum(latest, 0)]
    return resampled


@np.errstate(invalid="ignore")  # a metric can be infinite
def _moments(blocks: Iterator[np.ndarray]) -> _Moments:
    """Compute each point's count, mean and variance over runs, block by block (Chan's method)."""
    count, mean, squares = np.zeros((3, 1))
    least = most = np.full(1, np.nan)
    for block in blocks:
        values = block.reshape(-1, block.shape[-1])  # [run, point]
        present = ~np.isnan(values)
        added = present.sum(0)
        block_mean = values.sum(0, where=present) / np.maximum(added, 1)
        share = added / np.maximum(count + added, 1)
        squares = squares + np.square(values - block_mean).sum(0, where=present)
        squares = squares + np.square(block_mean - mean) * count * share
        count, mean = count + added, mean + (block_mean - mean) * share
        least, most = np.fmin(least, np.fmin.reduce(values)), np.fmax(most, np.fmax.reduce(values))
    mean = np.where(np.isinf(least) | np.isinf(most), least + most, mean)  # merging gave NaN
    deviation = np.sqrt(squares / np.where(count > 1, count - 1, np.nan))
    return _Moments(np.where(count > 0, mean, np.nan), deviation, least, most)
