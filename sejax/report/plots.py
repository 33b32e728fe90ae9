"""Plots of the learners' curves against time, and of one number against a setting."""

import itertools
import json
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator, NullLocator

from sejax._support.messages import match_name, unknown
from sejax.errors import InputError
from sejax.report import axes, wording
from sejax.report.statistics import (
    drawn_curve,
    final_values,
    known_curves,
    median_interval,
    median_time_to_solve,
)
from sejax.sweep.panel import Band, Clock
from sejax.sweep.results import Results
from sejax.sweep.runs import Runs

Pairs = Sequence[Sequence[str]]  # the labels of games and learners

_MEANS = {
    "deviation": "Mean ± standard deviation",
    "interval": "Mean and 95% t interval",
    "none": "Mean",
}
_MAX_LINES = 36
_MAX_TICKS = 13
_SIDES = "game", "learner"
_CLOCKS: dict[str, Clock] = {"episodes": "episodes", "samples": "samples"}
_LOWER_BOUND: dict[str, Any] = {"marker": "^", "markersize": 7, "mfc": "white", "linestyle": ""}

# Okabe and Ito's palette, which colour-blind readers can tell apart. Strategic learners are cool.
_COLOURS = {
    "strategic_ulcb": "#0072B2",
    "optimistic_ulcb": "#D55E00",
    "strategic_nash_q": "#009E73",
    "optimistic_nash_q": "#E69F00",
    "iql": "#CC79A7",
    "nash_vi": "#56B4E9",
    "v_learning": "#000000",
    "threshold_ulcb": "#332288",  # the palette has run out: this and those below are Tol's
}
_OTHER_COLOURS = ("#882255", "#777777", "#999933", "#117733", "#661100")
_DASHES = [(), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (8, 2), (4, 1.2, 1, 1.2, 1, 1.2), (2.2, 1)]
_DASHES += [(1, 3), (3, 3.5), (9, 1, 2, 1), (1, 1, 1, 3.5), (4, 1, 4, 1, 1, 1)]
_MARKERS = "osDvPX<>pd*h"  # a triangle that points up is kept for lower bounds
_TOLD_BY_DASHES = 3  # more patterns than this look alike in one colour


class _Subject(NamedTuple):
    """What a curve shows."""

    game: str
    learner: str
    algorithm: str


def plot_curves(
    results: Results,
    ax: Axes | None = None,
    *,
    pairs: Pairs | None = None,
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
    chosen = _finished(results, pairs)
    curves = [_until(drawn_curve(runs, y, x, band), x_max) for runs in chosen]
    ax = axes.own_axes(ax)
    _scale_time(ax, curves, log_x, x_max)
    bottom = axes.use_log_y(ax, *np.hstack(curves)[1:]) if log_y and curves else -np.inf

    subjects = [_Subject(runs.game, runs.learner, runs.algorithm) for runs in chosen]
    styles = _line_styles(results, subjects, marked=len(results.episodes) == 1)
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

    axes.style_axes(ax, wording.curve_name(x), wording.curve_name(y), _title(title, subjects), math)
    if chosen:
        heading = _heading(chosen, band)
        if any((curve[1] == np.inf).any() for curve in curves):
            heading += ". Ticks at the top: infinite"
        axes.add_legend(ax, _entries(lines, subjects, math), heading, legend)
    return ax


def plot_against(
    results: Results,
    against: str,
    ax: Axes | None = None,
    *,
    pairs: Pairs | None = None,
    y: str | None = None,
    log_x: bool | None = None,
    log_y: bool | None = None,
    title: str | None = None,
    legend: axes.Place = "auto",
    math: bool = False,
) -> Axes:
    """Plot medians with their exact 95% intervals against a setting of the games or the learners.

    A hollow triangle marks a median that is only a lower bound, because too many runs never
    solved. An interval without an upper end reaches the top of the plot.

    Args:
        results: a folder's runs, or a selection of them.
        against: the setting's name. If both have it, write `game.NAME` or `learner.NAME`.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.
        pairs: the `(game, learner)` labels to draw. By default, all.
        y: `"episodes"` or `"samples"` for the time to solve, or a curve's name for its final value.
            The default is episodes, or NashConv if no run solved.
        log_x: whether the setting's axis is logarithmic. By default, if that suits its values.
        log_y: likewise for the other axis.
        title: the plot's title. By default, the game's label.
        legend: `"auto"` for a free place in the plot if there is one, or `"below"`.
        math: whether to set what stands between dollar signs in the labels as mathematics.

    Returns:
        The axes.

    Examples:
        >>> results = sejax.load_results("results/example")
        >>> ax = sejax.report.plot_against(results.select(learners="iql"), "epsilon")
        >>> ax.figure.savefig("epsilon.pdf")
    """
    chosen = _finished(results, pairs)
    side, setting = find_setting(results, against, pairs)
    if lacking := {getattr(r, side): None for r in chosen if setting not in _settings(r, side)}:
        message = f"The plot against {setting} leaves out what has no such setting"
        warnings.warn(f"{message}: {', '.join(lacking)}.", stacklevel=2)
    chosen = [runs for runs in chosen if setting in _settings(runs, side)]
    solved = any(np.isfinite(runs.solved_episode).any() for runs in chosen)
    y = y or ("episodes" if solved else "nash_conv")
    if y not in (known := dict.fromkeys([*_CLOCKS, *known_curves(next(iter(results)))])):
        raise unknown("y", y, known)

    ax = axes.own_axes(ax)
    places = _scale_setting(ax, [_settings(runs, side)[setting] for runs in chosen], log_x)
    points = np.reshape([_point(runs, y) for runs in chosen], (-1, 4))
    medians, lows, highs, _ = points.T
    if log_y is None:
        drawn = medians[np.isfinite(medians)]
        # Over a logarithmic x axis alone, growth in proportion would look explosive.
        wide = 20 if ax.get_xscale() == "linear" else 5
        log_y = bool(drawn.size) and 0 < wide * drawn.min() < drawn.max()
    bottom = axes.use_log_y(ax, medians, lows, highs) if log_y else -np.inf

    series = _series(chosen, side, setting)
    styles = _line_styles(results, list(series), marked=True)
    lines = []
    for members, style in zip(series.values(), styles, strict=True):
        members = sorted(members, key=places.__getitem__)
        x, (median, low, high, censored) = places[members], points[members].T
        lines += ax.plot(x, median, **style)
        ends, bar = np.maximum([low, high], bottom), {"color": style["color"], "linewidth": 1}
        ax.vlines(x, *ends, **bar)
        ax.scatter([x, x], ends, 25, marker="_", **bar)  # or intervals that overlap read as one
        for place, start in np.transpose([x, ends[0]])[high == np.inf]:
            line = {"arrowstyle": "->", "shrinkA": 0, "shrinkB": 0} | bar
            ax.annotate("", (place, 1), (place, start), ax.get_xaxis_transform(), "data", line)
            ax.update_datalim([(place, start)])
        if censored.any():
            ax.plot(x[censored > 0], median[censored > 0], color=style["color"], **_LOWER_BOUND)
    entries = _entries(lines, series, math)
    if points[:, 3].any():
        triangle = Line2D([], [], color="0.3", **_LOWER_BOUND)
        entries.append(axes.Entry(triangle, "At least: some runs never solved", False))

    y_label = f"{y.title()} to solve" if y in _CLOCKS else f"Final {wording.final_name(y)}"
    axes.style_axes(ax, setting, y_label, _title(title, series), math)
    _slant_crowded_ticks(ax)
    if chosen:
        heading = _heading(chosen, "median")
        heading += f". Solved: {wording.threshold(results, chosen)}" * (y in _CLOCKS)
        axes.add_legend(ax, entries, heading, legend)
    return ax


def learner_colour(name: str) -> str:
    """Give the colour that plots use for a learner, to match them in plots of your own.

    Args:
        name: a built-in learner's name in a sweep. Any other name gets grey.

    Returns:
        The colour, as hexadecimal text.

    Examples:
        >>> sejax.report.learner_colour("strategic_ulcb")
        '#0072B2'
    """
    return _COLOURS.get(name, "#777777")


def find_setting(results: Results, given: str, pairs: Pairs | None = None) -> tuple[str, str]:
    """Find whether the games or the learners have this setting, and how they spell it.

    `game.size` and `learner.size` tell apart two settings of one name.
    """
    values: dict[tuple[str, str], set[str]] = {}
    for runs in results if pairs is None else (results[game, learner] for game, learner in pairs):
        for side in _SIDES:
            for name, value in _settings(runs, side).items():
                values.setdefault((side, name), set()).add(_text(value))
    found = [key for key in values if match_name(given, [key[1], ".".join(key)])]
    varied = [key for key in values if len(values[key]) > 1]
    if not found:
        raise unknown("setting", given, dict.fromkeys(name for _, name in varied or values))
    if len(found) > 1:
        found = [key for key in found if key in varied] or found
    if len(found) > 1:
        choices = " or ".join(map(".".join, found))
        raise InputError(f"Both games and learners have a setting {given!r}. Write {choices}.")
    return found[0]


def _finished(results: Results, pairs: Pairs | None) -> list[Runs]:
    """Find the runs of each `(game, learner)` that has finished any, by default of all."""
    chosen = results if pairs is None else (results[game, learner] for game, learner in pairs)
    return [runs for runs in dict.fromkeys(chosen) if runs.finished.any()]


def _title(given: str | None, subjects: Iterable[_Subject]) -> str:
    games = {subject.game for subject in subjects}
    return (games.pop() if len(games) == 1 else "") if given is None else given


def _entries(lines: Sequence[Line2D], subjects: Iterable[_Subject], math: bool) -> list[axes.Entry]:
    labels = wording.legend_names([subject[:2] for subject in subjects])
    return [axes.Entry(line, label, math) for line, label in zip(lines, labels, strict=True)]


def _heading(chosen: Sequence[Runs], band: Band) -> str:
    """Say what the lines and their bands are, and of how many runs."""
    counts = [int(runs.finished.sum()) for runs in chosen]
    fewest, most = min(counts), max(counts)
    count = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
    statistic = _MEANS.get(band) or f"Median and {wording.interval(chosen)}"
    return "One run" if most == 1 else f"{statistic} of {count} runs"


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


def _settings(runs: Runs, side: str) -> dict[str, Any]:
    return runs.game_settings if side == "game" else runs.learner_settings


def _text(value: Any) -> str:
    if isinstance(value, float) and float(f"{value:g}") == value:
        return f"{value:g}"
    if isinstance(value, str) or value is None:
        return "none" if value is None else value
    return json.dumps(value, separators=(",", ":"))


def _point(runs: Runs, y: str) -> tuple[float, float, float, bool]:
    """The median, the ends of its interval, and whether it is only a lower bound."""
    if y not in _CLOCKS:
        return *median_interval(final_values(runs, y)), False
    value, low, high, mark = median_time_to_solve(runs, _CLOCKS[y])
    return value, low, high, bool(mark)


def _series(chosen: Sequence[Runs], side: str, setting: str) -> dict[_Subject, list[int]]:
    """Group the pairs that differ in the setting alone: each line, and its places in `chosen`."""
    kinds = [runs.family if side == "game" else runs.algorithm for runs in chosen]
    settings = [{k: _text(v) for k, v in _settings(runs, side).items()} for runs in chosen]
    first = dict(zip(reversed(kinds), reversed(settings), strict=True))
    varied = {
        (kind, name)
        for kind, own in zip(kinds, settings, strict=True)
        for name in own.keys() | first[kind].keys()
        if name != setting and own.get(name) != first[kind].get(name)
    }
    series: dict[_Subject, dict[str, int]] = {}
    for index, (runs, kind, own) in enumerate(zip(chosen, kinds, settings, strict=True)):
        shown = [name for name in own if (kind, name) in varied]
        label = f"{kind}:{','.join(f'{name}={own[name]}' for name in shown)}".removesuffix(":")
        subject = _Subject(runs.game, runs.learner, runs.algorithm)
        if own[setting] not in series.get(merged := subject._replace(**{side: label}), ()):
            subject = merged  # unless two entries have the same name and settings
        series.setdefault(subject, {})[own[setting]] = index
    if len(series) > _MAX_LINES:
        shown_part = f"The plot against {setting} shows {_MAX_LINES} of {len(series):,} lines"
        warnings.warn(f"{shown_part}. Choose among them in a sweep file's panels.", stacklevel=3)
    return {subject: list(series[subject].values()) for subject in list(series)[:_MAX_LINES]}


def _scale_setting(ax: Axes, values: Sequence[Any], log: bool | None) -> np.ndarray:
    """Scale the x axis to a setting's values, and return the place of each."""
    is_number = [type(value) in (int, float) for value in values]
    if not all(is_number) or not values:  # evenly spaced: the words, and then any numbers
        numbers = sorted(value for value, yes in zip(values, is_number, strict=True) if yes)
        words = [value for value, yes in zip(values, is_number, strict=True) if not yes]
        texts = list(dict.fromkeys(map(_text, [*words, *numbers])))
        ax.set(xticks=range(len(texts)), xlim=(-0.4, max(len(texts), 1) - 0.6))
        labels = ax.set_xticklabels(texts)
        for label, text in zip(labels, texts, strict=True):
            axes.set_text(label, text, 1.2)
        ax.set_xticklabels([label.get_text() for label in labels])  # or drawing would reset them
        return np.array([texts.index(_text(value)) for value in values])

    ticks = np.unique(values)
    positive = ticks[ticks > 0]
    if log is None:  # if the values are spread more evenly that way
        wide = ticks[0] >= 0 and len(positive) > 2 and positive[-1] >= 8 * positive[0]
        log = wide and _least_gap(np.log(positive)) > _least_gap(positive)
    if log and len(positive) == len(ticks):
        ax.set_xscale("log")
    elif log and ticks.any():  # 0 takes a place of its own
        ax.set_xscale("symlog", linthresh=abs(ticks[ticks != 0]).min(), linscale=0.5)
    apart = ticks[_well_apart(ax.xaxis.get_transform().transform(ticks))]
    if len(apart) == len(ticks) or ax.get_xscale() != "linear":
        ax.set_xticks(apart, [f"{tick:.0f}" if tick % 1 == 0 else f"{tick:.4g}" for tick in apart])
        ax.xaxis.set_minor_locator(NullLocator())
    return np.array(values, float)


def _well_apart(places: np.ndarray) -> list[int]:
    """Choose which ticks to label: the last one, and the others that have room."""
    kept = [len(places) - 1]
    for index in reversed(range(len(places) - 1)):
        if places[kept[0]] - places[index] > np.ptp(places) / _MAX_TICKS:
            kept.insert(0, index)
    return kept


def _least_gap(ticks: np.ndarray) -> float:
    """Find the least distance between neighbouring ticks, as a share of their range."""
    return np.diff(ticks).min() / np.ptp(ticks)


def _slant_crowded_ticks(ax: Axes) -> None:
    ax.autoscale_view()
    boxes = [axes.extent(label) for label in ax.get_xticklabels() if label.get_text()]
    if any(left.x1 + 0.02 > right.x0 for left, right in itertools.pairwise(boxes)):
        for label in ax.get_xticklabels():
            label.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")


def _line_styles(
    results: Results, subjects: Sequence[_Subject], marked: bool = False
) -> list[dict[str, Any]]:
    """Choose a colour for each algorithm, and dashes for its games and settings.

    Where dashes do not suffice, each variant has a marker and a shade too, from dark to light. A
    plot of one algorithm has no other use for colour, so there the shades span a whole scale.
    """
    others = dict.fromkeys(runs.algorithm for runs in results if runs.algorithm not in _COLOURS)
    palette = _COLOURS | dict(zip(others, itertools.cycle(_OTHER_COLOURS)))
    colours = [palette[subject.algorithm] for subject in subjects]
    # The last game of a grid is usually the largest, and gets the solid line.
    order = {game: place for place, game in enumerate(results.games)}
    games = list(dict.fromkeys(subject.game for subject in subjects))
    games = sorted(games, key=lambda game: order.get(game, 0))[::-1]
    learners: dict[str, dict[str, int]] = {colour: {} for colour in colours}
    variants = []
    for subject, colour in zip(subjects, colours, strict=True):
        place = learners[colour].setdefault(subject.learner, len(learners[colour]))
        variants.append(place * len(games) + games.index(subject.game))
    variants = np.unique(variants, return_inverse=True)[1].tolist()

    crowded = max(variants, default=0) >= _TOLD_BY_DASHES
    if crowded:
        colours = _shaded(colours)
    styles = []
    for colour, variant in zip(colours, variants, strict=True):
        style = {"color": colour, "dashes": _DASHES[variant % len(_DASHES)], "linewidth": 1.5}
        if crowded or marked:
            marker = _MARKERS[variant] if variant < len(_MARKERS) else f"${variant + 1}$"
            style |= {"marker": marker, "markersize": 5 if len(marker) == 1 else 8}
            style |= {"markeredgewidth": 0.3}
        styles.append(style)
    return styles


def _shaded(colours: Sequence[str]) -> list[str]:
    shaded = list(colours)
    for colour in set(colours):
        places = [place for place, other in enumerate(colours) if other == colour]
        if len(places) == len(colours):
            shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.88, len(places)))
        elif len(places) > _TOLD_BY_DASHES:
            steps = np.linspace(-0.5, 0.5, len(places))[:, None]  # toward black, then white
            shades = (1 - abs(steps)) * to_rgb(colour) + steps.clip(0)
        else:
            continue
        for place, shade in zip(places, shades, strict=True):
            shaded[place] = to_hex(shade)
    return shaded
