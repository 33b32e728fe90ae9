"""Medians with exact intervals, and means with Student's t intervals, over instances.

Runs of one instance share their game, so it is instances that are independent, not runs.
Curves are read in blocks, so that memory does not grow with the runs.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from sejax._support.messages import unknown
from sejax.errors import InputError
from sejax.sweep.panel import BUILT_IN_CURVES, Band, Clock
from sejax.sweep.results import Results
from sejax.sweep.runs import Runs, shared_runs
from sejax.sweep.store import number_cells, text_cell, write_csv

_MOST_VALUES = 2**24  # that a median holds in memory at once


class Estimate(NamedTuple):
    """An estimate with its confidence interval. The ends are NaN if there is a single run.

    Attributes:
        value: the estimate.
        low: the interval's lower end.
        high: its upper end.

    Examples:
        >>> float(sejax.report.mean_interval([[1.0], [3.0]]).value)
        2.0
    """

    value: Any
    low: Any
    high: Any


class Median(NamedTuple):
    """A median of times to solve, or of their ratios, which unsolved runs may leave open.

    Attributes:
        value: the median, or the bound on it that `mark` names. It is NaN if the mark is `"?"`.
        low: the lower end of its interval.
        high: the upper end, which is infinite if too many runs never solved.
        mark: `">"` if the value is only a lower bound, `"<"` if an upper one, `"?"` if there is
            neither, and otherwise empty.

    Examples:
        >>> runs = sejax.load_results("results/example")["deep_sea:size=3", "strategic_ulcb"]
        >>> sejax.report.median_time_to_solve(runs).mark
        ''
    """

    value: float
    low: float
    high: float
    mark: str


class Comparison(NamedTuple):
    """One learner's time to solve against another's, on the runs that both have finished.

    Attributes:
        ratio: the first learner's mean time divided by the second's.
        faster: the number of runs that the first solved sooner.
        slower: the number that the second solved sooner.
        tied: the number that both solved at the same time.
        undecided: the number whose order is hidden, by the spacing of evaluations, a failure,
            rounding, or runs that never solved.
        censored: for each learner, the number of its runs that never solved.

    Examples:
        >>> first, second, _ = sejax.load_results("results/example")
        >>> sejax.report.compare(first, second).censored
        (0, 0)
    """

    ratio: Estimate  # of the first learner's mean time to solve to the second's
    faster: int  # runs that the first solved sooner
    slower: int
    tied: int
    undecided: int  # runs whose order is hidden: by censoring, failure, rounding or the spacing
    censored: tuple[int, int]  # each learner's runs that never solved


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


def median_interval(values: ArrayLike, *, confidence: float = 0.95) -> Estimate:
    """The median of the instances' means over their seeds, with its exact interval.

    The interval's ends are two of those values, chosen by the binomial distribution as in
    `scipy.stats.quantile_test`, so it holds whatever their distribution. If there are too few for
    that, which at 95% is below 6, it is their range. With a single instance the values are its
    seeds.

    Args:
        values: `[instance, seed, ...]`, NaN where there is no run.
        confidence: the least share of experiments in which the interval holds the true median.

    Returns:
        The median and the ends of its interval, `[...]` each.

    Examples:
        >>> [float(x) for x in sejax.report.median_interval([[n * n] for n in range(11)])]
        [25.0, 1.0, 81.0]
    """
    _check_confidence(confidence)
    ordered = np.sort(independent_values(values), axis=0)  # with NaN last
    counts = np.sum(~np.isnan(ordered), axis=0)
    outside = np.zeros_like(counts)  # values beyond each end
    for count in np.unique(counts):
        tails = special.bdtr(np.arange(count), count, 0.5)
        outside = np.where(counts == count, np.sum(tails[1:] <= (1 - confidence) / 2), outside)
    ranks = np.stack([(counts - 1) // 2, counts // 2, outside, counts - 1 - outside])
    below, above, low, high = np.take_along_axis(ordered, ranks, axis=0)
    with np.errstate(invalid="ignore"):  # between infinities
        median = np.where(below == above, below, below / 2 + above / 2)
    return Estimate(median[()], *(np.where(counts > 1, end, np.nan)[()] for end in (low, high)))


@np.errstate(invalid="ignore")  # an instance may have no run
def independent_values(values: ArrayLike) -> np.ndarray:  # [value, ...]
    """Each instance's mean over its seeds, or if only one has any runs, its seeds."""
    values = _with_seeds(values)
    present = ~np.isnan(values)
    (instances,) = np.nonzero(present.any(axis=tuple(range(1, values.ndim))))
    if len(instances) == 1:
        return values[instances[0]]
    return values.sum(1, where=present) / present.sum(1)


def mean_interval(values: ArrayLike, *, confidence: float = 0.95) -> Estimate:
    """The mean over runs, with Student's t interval over instances.

    With a single instance, the interval is over its seeds. It is too narrow for skewed values,
    unlike that of `median_interval`.

    Args:
        values: `[instance, seed, ...]`, NaN where there is no run.
        confidence: the share of experiments in which the interval should hold the true mean.

    Returns:
        The mean and the ends of its interval, `[...]` each.

    Examples:
        >>> [round(float(x), 2) for x in sejax.report.mean_interval([[1.0], [2.0], [3.0]])]
        [2.0, -0.48, 4.48]
    """
    mean, deviations = _deviations(values)
    margin = _margin(deviations, confidence)
    return Estimate(mean[()], (mean - margin)[()], (mean + margin)[()])


def time_to_solve(
    runs: Runs, clock: Clock = "episodes", *, stayed: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Read how long each run took to come within the tolerance.

    A run that never did is *censored*, and counts as all the time that it played.

    Args:
        runs: one learner's runs on one game.
        clock: count `"episodes"` or `"samples"`.
        stayed: count until the evaluation from which all later ones were solved, and not until the
            first that was.

    Returns:
        The times, and whether each is censored, both `[instance, seed]`. A time is NaN if the run
        failed or its verdict is withheld.

    Examples:
        >>> runs = sejax.load_results("results/example")["deep_sea:size=3", "strategic_ulcb"]
        >>> times, censored = sejax.report.time_to_solve(runs, "samples")
        >>> times.shape, bool(censored.any())
        ((10, 1), False)
    """
    if clock not in ("episodes", "samples"):
        raise unknown("clock", clock, ("episodes", "samples"))
    if stayed and not knows_relapses(runs):
        raise InputError(
            f"Format 1 kept too little to tell from when {runs.learner} stayed solved on "
            f"{runs.game}. Sweep into a new folder."
        )
    unit = "episode" if clock == "episodes" else "samples"
    solved = getattr(runs, f"stayed_solved_{unit}" if stayed else f"solved_{unit}")
    censored = runs.finished & ~runs.withheld & ~runs.failed & np.isnan(solved)
    return np.where(censored, getattr(runs, f"final_{unit}"), solved), censored


def earliest_time_to_solve(runs: Runs, clock: Clock, stayed: bool = False) -> np.ndarray:
    """Bound each time `[instance, seed]` from below, by the evaluation before it."""
    times, censored = time_to_solve(runs, clock, stayed=stayed)
    episodes, _ = time_to_solve(runs, "episodes", stayed=stayed)
    index = np.searchsorted(runs.episodes, np.nan_to_num(episodes))
    skipped = np.diff(runs.episodes, prepend=0)[index] - 1  # episodes without an evaluation
    is_known = censored | (skipped == 0) | np.isnan(times)
    if clock == "episodes" or is_known.all():
        return np.where(is_known, times, times - skipped)
    before = [
        np.take_along_axis(runs.curve("samples", block), index[block][..., None] - 1, axis=-1)
        for block in runs.blocks()
    ]
    return np.where(is_known, times, np.where(index > 0, np.concatenate(before)[..., 0], 0) + 1)


def median_time_to_solve(
    runs: Runs, clock: Clock = "episodes", *, stayed: bool = False, confidence: float = 0.95
) -> Median:
    """The median of `time_to_solve`, with an interval that holds whatever the runs left unknown.

    Each time lies in a bracket: after the evaluation before it, or for a run that never solved,
    anywhere beyond its end. The interval reaches from the lower limit for the brackets' lower ends
    to the upper limit for their upper ends.

    Args:
        runs: one learner's runs on one game.
        clock: count `"episodes"` or `"samples"`.
        stayed: as in `time_to_solve`.
        confidence: as in `median_interval`.

    Returns:
        The median.

    Examples:
        >>> runs = sejax.load_results("results/example")["deep_sea:size=3", "strategic_ulcb"]
        >>> median = sejax.report.median_time_to_solve(runs)
        >>> median.low <= median.value <= median.high < 50
        True
    """
    return _bracketed_median(independent_values(_brackets(runs, clock, stayed)), confidence)


def median_ratio(
    first: Runs, second: Runs, clock: Clock = "episodes", *, confidence: float = 0.95
) -> Median:
    """The median over instances of one learner's time to solve divided by another's.

    Each instance gives the ratio of the mean times over the seeds that both learners finished. It
    has a bracket, from the least to the most that the two times allow, as in
    `median_time_to_solve`.

    Args:
        first: one learner's runs.
        second: another's, on the same game.
        clock: count `"episodes"` or `"samples"`.
        confidence: as in `median_interval`.

    Returns:
        The median.

    Examples:
        >>> first, second, _ = sejax.load_results("results/example")
        >>> sejax.report.median_ratio(first, second).value <= 1
        True
    """
    shared = shared_runs([first, second])
    ours, theirs = (_brackets(runs, clock)[shared] for runs in (first, second))
    unpaired = np.isnan(ours + theirs)
    ours, theirs = (independent_values(np.where(unpaired, np.nan, x)) for x in (ours, theirs))
    return _bracketed_median(ours / theirs[:, ::-1], confidence)


def knows_relapses(runs: Runs) -> bool:
    return "stayed_solved_episode" in runs.outcomes


def compare(
    first: Runs, second: Runs, clock: Clock = "episodes", *, confidence: float = 0.95
) -> Comparison:
    """Compare two learners' mean times to solve, pairing the runs with the same instance and seed.

    A time is known only to within the spacing of evaluations. The ratio's interval allows for that,
    and two runs that solved between the same evaluations are undecided, not tied. The interval is
    approximate, and takes a run that never solved at the time that it played. `median_ratio` has an
    exact one.

    Args:
        first: one learner's runs.
        second: another's, on the same game.
        clock: count `"episodes"` or `"samples"`.
        confidence: the share of experiments in which the interval should hold the true ratio.

    Returns:
        The comparison.

    Examples:
        >>> first, second, _ = sejax.load_results("results/example")
        >>> bool(sejax.report.compare(first, second).ratio.value < 1)
        True
    """
    shared = shared_runs([first, second])
    paired = first.finished[shared] & second.finished[shared]
    a, a_censored = (array[shared] for array in time_to_solve(first, clock))
    b, b_censored = (array[shared] for array in time_to_solve(second, clock))
    a_least, b_least = (earliest_time_to_solve(runs, clock)[shared] for runs in (first, second))
    ratios = [ratio_interval(*pair, confidence) for pair in ((a, b), (a_least, b), (a, b_least))]
    _, lows, highs = np.transpose(ratios)

    a_solved, b_solved = paired & ~a_censored, paired & ~b_censored
    faster = int(np.sum(a_solved & np.where(b_censored, a <= b, a < b_least)))
    slower = int(np.sum(b_solved & np.where(a_censored, b <= a, b < a_least)))
    tied = int(np.sum(a_solved & b_solved & (a_least == b) & (b_least == a)))
    censored = int(np.sum(paired & a_censored)), int(np.sum(paired & b_censored))
    undecided = int(paired.sum()) - faster - slower - tied
    ratio = Estimate(ratios[0].value, lows.min(), highs.max())
    return Comparison(ratio, faster, slower, tied, undecided, censored)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def ratio_interval(first: ArrayLike, second: ArrayLike, confidence: float = 0.95) -> Estimate:
    """Divide two positive `[instance, seed, ...]` means, with the delta method on the logarithm."""
    mean, deviations = _deviations(np.stack([first, second], axis=-1))
    factor = np.exp(_margin((deviations / mean) @ [1, -1], confidence))
    ratio = mean[..., 0] / mean[..., 1]
    return Estimate(ratio, ratio / factor, ratio * factor)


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
    if band not in get_args(Band):
        raise unknown("band", band, get_args(Band))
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


def _brackets(runs: Runs, clock: Clock, stayed: bool = False) -> np.ndarray:
    """`[instance, seed, 3]`: the least that each time can be, the recorded one, and the most."""
    times, censored = time_to_solve(runs, clock, stayed=stayed)
    least = earliest_time_to_solve(runs, clock, stayed)
    return np.stack([least, times, np.where(censored, np.inf, times)], axis=-1)


def _bracketed_median(brackets: np.ndarray, confidence: float) -> Median:  # brackets: [value, 3]
    medians, lows, highs = median_interval(brackets[:, None], confidence=confidence)
    least, recorded, most = medians.tolist()
    value, mark = (most, "<") if least == 0 else (recorded, "")
    if most == np.inf:
        value, mark = (np.nan, "?") if least == 0 else (least, ">")
    # A single value has no interval, but it has its bracket.
    return Median(value, float(np.fmin(lows[0], least)), float(np.fmax(highs[2], most)), mark)


def _with_seeds(values: ArrayLike) -> np.ndarray:
    values = np.asarray(values, float)
    if values.ndim < 2:
        raise ValueError(f"values must have the axes [instance, seed, ...], not {values.shape}.")
    return values


def _check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence}.")


@np.errstate(invalid="ignore")  # a metric can be infinite
def _deviations(values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The mean `[...]`, and each instance's deviation from it, weighted by its runs: `[n, ...]`."""
    values = _with_seeds(values)
    present = ~np.isnan(values).any(axis=tuple(range(2, values.ndim)))
    if present.any(1).sum() < 2:
        values, present = values[present][:, None], present[present][:, None]
    if not present.any():
        return np.full(values.shape[2:], np.nan), values[:, 0]
    mean, seeds = np.asarray(values[present].mean(0)), present.sum(1)
    if (values[present] == values[present][0]).all():  # rounding must not make an interval
        mean = values[present][0].reshape(mean.shape)
    totals = np.sum(values - mean, axis=1, where=np.expand_dims(present, (*range(2, values.ndim),)))
    return mean, totals[seeds > 0] / seeds[seeds > 0].mean()


def _margin(deviations: np.ndarray, confidence: float) -> np.ndarray:
    _check_confidence(confidence)
    if (count := len(deviations)) < 2:
        return np.full(deviations.shape[1:], np.nan)
    standard_error = np.sqrt(np.square(deviations).sum(0) / (count * (count - 1)))
    return special.stdtrit(count - 1, (1 + confidence) / 2) * standard_error


def _grid(runs: Runs, y: str, x: Clock) -> np.ndarray | None:
    """Check both names, and give the numbers of samples to draw at, or None for episodes."""
    for name, value, known in ("x", x, get_args(Clock)), ("y", y, known_curves(runs)):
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
