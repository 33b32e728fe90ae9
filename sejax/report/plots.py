"""Curves against time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from sejax.report import axes, names
from sejax.report.curves import drawn_curve
from sejax.report.styles import Subject, line_styles
from sejax.results import Results
from sejax.results.panel import Band, Clock

_BANDS = {
    "deviation": "Mean ± standard deviation of {}",
    "interval": "Mean and 95% t interval of {}",
    "none": "Mean of {}",
}


def plot_curves(
    results: Results,
    ax: Axes | None = None,
    *,
    pairs: axes.Pairs | None = None,
    x: Clock = "episodes",
    y: str = "nash_conv",
    band: Band | None = None,
    log_x: bool = False,
    log_y: bool = False,
    x_max: float | None = None,
    title: str | None = None,
    legend: axes.Place = "auto",
    math: bool = False,
) -> Axes:
    """Plot each learner's median or mean curve over time.

    Args:
        results: a folder's runs, or a selection of them.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.
        pairs: the `(game, learner)` labels to draw. By default, all.
        x: `"episodes"` or `"samples"`.
        y: the name of a curve or a metric.
        band: by default `"median"`, for the median and its exact 95% interval. The others draw the
            mean, with one standard `"deviation"`, Student's 95% `"interval"`, or `"none"`. A band
            never leaves the range of the runs.
        log_x: whether the time axis is logarithmic.
        log_y: whether the other axis is.
        x_max: where the time axis ends.
        title: the plot's title. By default, the game's label.
        legend: `"auto"` for a free place in the plot if there is one, or `"below"`.
        math: whether to set what stands between dollar signs in the labels as mathematics.

    Returns:
        The axes.

    Examples:
        >>> results = sejax.load_results("results/example")
        >>> sejax.report.plot_curves(results, log_x=True).figure.savefig("curves.pdf")
    """
    band = band or "median"
    chosen = axes.choose(results, pairs)
    curves = [_until(drawn_curve(runs, y, x, band), x_max) for runs in chosen]
    ax = axes.own_axes(ax)
    _scale_time(ax, curves, log_x, x_max)
    bottom = axes.use_log_y(ax, *np.hstack(curves)[1:]) if log_y and curves else -np.inf

    subjects = [Subject(runs.game, runs.learner, runs.algorithm) for runs in chosen]
    styles = line_styles(results, subjects, marked=len(results.episodes) == 1)
    lines = []
    for index, ((times, line, *ends), style) in enumerate(zip(curves, styles, strict=True)):
        if "marker" in style and len(times) > 1:  # staggered, to show curves that coincide
            style["markevery"] = (0.16 * index / len(curves), 0.16)
        lines += ax.plot(times, line, **style)
        if band != "none":
            low, high = np.maximum(ends, bottom)
            ax.fill_between(times, low, high, color=style["color"], alpha=0.16, linewidth=0)
        if (infinite := times[line == np.inf]).size:
            on_top = {"transform": ax.get_xaxis_transform(), "color": style["color"]}
            ax.plot(infinite, np.full(infinite.shape, 0.98 - 0.025 * index), "|", **on_top)

    games = {runs.game for runs in chosen}
    title = (games.pop() if len(games) == 1 else "") if title is None else title
    axes.dress(ax, names.curve_name(x), names.curve_name(y), title, math)
    if chosen:
        count = names.run_count(chosen)
        wording = _BANDS.get(band) or f"Median and {names.interval(chosen)} of {{}}"
        heading = "One run" if count == "1 run" else wording.format(count)
        if any((curve[1] == np.inf).any() for curve in curves):
            heading += ". Ticks at the top: infinite"
        labels = names.legend_names([subject[:2] for subject in subjects])
        axes.add_legend(ax, lines, labels, heading, legend == "below", math)
    return ax


def _until(curve: np.ndarray, x_max: float | None) -> np.ndarray:  # [4, point]
    """Cut a curve one point past `x_max`, so that its line still reaches the plot's edge."""
    return curve[:, : np.searchsorted(curve[0], x_max or np.inf) + 1]


def _scale_time(ax: Axes, curves: Sequence[np.ndarray], log: bool, x_max: float | None) -> None:
    first = min((curve[0, 0] for curve in curves), default=1)
    last = min(x_max or np.inf, max((curve[0, -1] for curve in curves), default=1))
    if log:
        ax.set_xscale("log")
    else:
        ticks = int(np.clip(1.6 * axes.inches(ax).width, 3, 6))
        ax.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10], integer=True))
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    if first < last:
        ax.set_xlim(first if log else 0, last)
