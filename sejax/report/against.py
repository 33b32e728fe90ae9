"""One number for each game and learner, drawn against a setting of either."""

import itertools
import json
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from sejax._text import match_name
from sejax.errors import InputError, unknown
from sejax.report import axes, names
from sejax.report.curves import final_values, known_curves
from sejax.report.fonts import extent, set_text
from sejax.report.statistics import median_interval, median_time_to_solve
from sejax.report.styles import Subject, line_styles
from sejax.results import Results, Runs
from sejax.results.panel import Clock

_MAX_LINES = 36
_MAX_TICKS = 13
_SIDES = "game", "learner"
_CLOCKS: dict[str, Clock] = {"episodes": "episodes", "samples": "samples"}
_LOWER_BOUND: dict[str, Any] = {"marker": "^", "markersize": 7, "mfc": "white", "linestyle": ""}


def plot_against(
    results: Results,
    against: str,
    ax: Axes | None = None,
    *,
    pairs: axes.Pairs | None = None,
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
    chosen = axes.choose(results, pairs)
    side, setting = find_setting(results, against, pairs)
    if lacking := {getattr(r, side): None for r in chosen if setting not in _settings(r, side)}:
        message = f"The plot against {setting} leaves out what has no such setting"
        warnings.warn(f"{message}: {', '.join(lacking)}.", stacklevel=2)
    chosen = [runs for runs in chosen if setting in _settings(runs, side)]
    solved = any(np.isfinite(runs.solved_episode).any() for runs in chosen)
    y = y or ("episodes" if solved else "nash_conv")
    if y not in (known := dict.fromkeys([*_CLOCKS, *known_curves(results)])):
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
    styles = line_styles(results, list(series), marked=True)
    handles = []
    for members, style in zip(series.values(), styles, strict=True):
        members = sorted(members, key=places.__getitem__)
        x, (median, low, high, censored) = places[members], points[members].T
        handles += ax.plot(x, median, **style)
        ends, bar = np.maximum([low, high], bottom), {"color": style["color"], "linewidth": 1}
        ax.vlines(x, *ends, **bar)
        ax.scatter([x, x], ends, 25, marker="_", **bar)  # or intervals that overlap read as one
        for place, start in np.transpose([x, ends[0]])[high == np.inf]:
            line = {"arrowstyle": "->", "shrinkA": 0, "shrinkB": 0} | bar
            ax.annotate("", (place, 1), (place, start), ax.get_xaxis_transform(), "data", line)
            ax.update_datalim([(place, start)])
        if censored.any():
            ax.plot(x[censored > 0], median[censored > 0], color=style["color"], **_LOWER_BOUND)
    labels = names.legend_names([subject[:2] for subject in series])
    if points[:, 3].any():
        handles.append(Line2D([], [], color="0.3", **_LOWER_BOUND))
        labels.append("At least: some runs never solved")

    games = {subject.game for subject in series}
    title = (games.pop() if len(games) == 1 else "") if title is None else title
    y_label = f"{names.curve_name(y)} to solve" if y in _CLOCKS else f"Final {names.final_name(y)}"
    axes.dress(ax, setting, y_label, title, math)
    _slant_crowded_ticks(ax)
    if chosen:
        count = names.run_count(chosen)
        heading = (
            "One run" if count == "1 run" else f"Median and {names.interval(chosen)} of {count}"
        )
        heading += f". Solved: {names.threshold(results, chosen)}" * (y in _CLOCKS)
        axes.add_legend(ax, handles, labels, heading, legend == "below", math)
    return ax


def find_setting(results: Results, given: str, pairs: axes.Pairs | None = None) -> tuple[str, str]:
    """Whether the games or the learners have this setting, and how they spell it.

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


def _series(chosen: Sequence[Runs], side: str, setting: str) -> dict[Subject, list[int]]:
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
    series: dict[Subject, dict[str, int]] = {}
    for index, (runs, kind, own) in enumerate(zip(chosen, kinds, settings, strict=True)):
        shown = [name for name in own if (kind, name) in varied]
        label = f"{kind}:{','.join(f'{name}={own[name]}' for name in shown)}".removesuffix(":")
        subject = Subject(runs.game, runs.learner, runs.algorithm)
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
            set_text(label, text, 1.2)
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
    boxes = [extent(label) for label in ax.get_xticklabels() if label.get_text()]
    if any(left.x1 + 0.02 > right.x0 for left, right in itertools.pairwise(boxes)):
        for label in ax.get_xticklabels():
            label.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")
