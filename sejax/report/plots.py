"""Plots of stored results. Nothing here touches pyplot's state unless it must make its own axes."""

import itertools
import math
import re
import string
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from sejax.report.curves import mean_curve
from sejax.results import Results, Runs
from sejax.results.panel import Band, Clock, Measure
from sejax.results.store import atomic_write

# Okabe and Ito's palette, which colour-blind readers can tell apart. Strategic learners are cool.
_LEARNERS = {
    "strategic_ulcb": ("Strategic ULCB", "#0072B2"),
    "optimistic_ulcb": ("Optimistic ULCB", "#D55E00"),
    "strategic_nash_q": ("Strategic Nash-Q", "#009E73"),
    "optimistic_nash_q": ("Optimistic Nash-Q", "#E69F00"),
    "iql": ("IQL", "#CC79A7"),
    "nash_vi": ("Nash-VI", "#56B4E9"),
    "v_learning": ("V-learning", "#000000"),
}
_OTHER_COLOURS = ("#332288", "#882255", "#777777", "#999933", "#117733")  # from Tol's muted set
_DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (8, 2), (4, 1.2, 1, 1.2, 1, 1.2))
_AXIS_LABELS = {
    "episodes": "Episodes",
    "samples": "Samples",
    "nash_conv": "NashConv",
    "lower": "Lower bound on the value",
    "upper": "Upper bound on the value",
    "target_share": "All episodes on target (share)",
    "recent_target_share": "Recent episodes on target (share)",
}
_RANGES = {"nash_conv": (0, np.inf), "target_share": (0, 1), "recent_target_share": (0, 1)}
_BAND_LABELS = {
    "deviation": "Mean ± standard deviation",
    "interval": "Mean and 95% bootstrap interval",
    "none": "Mean",
}
_MAX_PANELS = 12  # of the figure for a sweep without panels; curves.csv has every curve
_MAX_CURVES = 12
_LABEL_LENGTH = 44

# The figure is laid out by hand, in inches: a layout engine would draw everything twice.
_PLOT_WIDTH, _PLOT_HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 4.1, 2.8, 0.8, 0.25, 0.4, 0.62
_LEGEND_ROW = 0.185


def learner_colour(name: str) -> str:
    """The colour that a built-in learner has in every plot. Any other name gets grey."""
    return _LEARNERS[name][1] if name in _LEARNERS else "#777777"


def plot_curves(
    results: Results,
    ax: Axes | None = None,
    *,
    pairs: Sequence[Sequence[str]] | None = None,
    x: Clock = "episodes",
    y: Measure = "nash_conv",
    band: Band = "deviation",
    log_x: bool = False,
    x_max: float | None = None,
    title: str | None = None,
) -> Axes:
    """Draw the mean curve of each `(game, learner)` in `pairs`, by default of all.

    A learner keeps its colour, and dashes tell apart its games and settings.
    """
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    chosen = list(results) if pairs is None else [results[game, learner] for game, learner in pairs]
    chosen = [runs for runs in chosen if runs.finished.any()]
    lines, ends = [], []
    for runs, style in zip(chosen, _styles(results, chosen), strict=True):
        curve = mean_curve(runs, y, x=x, band=band)
        # One point past the limit, so that the line reaches the edge and the rest sets no scale.
        shown = np.searchsorted(curve.x, x_max or np.inf) + 1
        points, mean, low, high = (array[:shown] for array in curve)
        lines += ax.plot(points, mean, linewidth=1.6, marker="o" * (len(points) == 1), **style)
        if band != "none":
            if y in _RANGES:  # a band stays among the possible values
                low, high = np.clip([low, high], *_RANGES[y])
            ax.fill_between(points, low, high, color=style["color"], alpha=0.18, linewidth=0)
        ends += [points[0], points[-1]]

    if log_x:
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10], integer=True))
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    if ends and min(ends) < max(ends):
        ax.set_xlim(min(ends) if log_x else 0, min(x_max or np.inf, max(ends)))
    ax.set(xlabel=_AXIS_LABELS[x], ylabel=_AXIS_LABELS.get(y))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E6E6E6", linewidth=0.6)
    ax.set_axisbelow(True)
    games = {runs.game for runs in chosen}
    title = (games.pop() if len(games) == 1 else "") if title is None else title
    ax.set_title(_plain(title, 2 * _LABEL_LENGTH), fontsize=10, parse_math=False, y=1.02)
    if chosen:
        _add_legend(ax, lines, chosen, band)
    return ax


def draw_figure(results: Results) -> Figure:
    """The panels of the sweep's file, or else one panel of NashConv for each game."""
    panels = _panels(results)
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    legend = _LEGEND_ROW * (max(len(panel["pairs"]) for panel in panels) + 1.5)
    cell_width, cell_height = _LEFT + _PLOT_WIDTH + _RIGHT, _TOP + _PLOT_HEIGHT + _BOTTOM + legend
    width, height = columns * cell_width, rows * cell_height
    figure = Figure(figsize=(width, height))
    for index, panel in enumerate(panels):
        row, column = divmod(index, columns)
        left = (column * cell_width + _LEFT) / width
        bottom = 1 - (row * cell_height + _TOP + _PLOT_HEIGHT) / height
        ax = figure.add_axes((left, bottom, _PLOT_WIDTH / width, _PLOT_HEIGHT / height))
        plot_curves(results, ax, **panel)
        letter = f"({string.ascii_lowercase[index % 26]}) " if len(panels) > 1 else ""
        ax.title.set_text(_plain(letter + ax.get_title(), _LABEL_LENGTH + 10))
        if box := ax.get_legend():  # below the axes, where it can hide no curve
            box.set_loc("upper left")
            box.set_bbox_to_anchor((0, -(_BOTTOM - 0.12) / _PLOT_HEIGHT))
    return figure


def save_figure(results: Results, formats: Sequence[str] = ("png", "pdf")) -> list[Path]:
    """Write `draw_figure`'s picture into the results folder, and return the files."""
    figure = draw_figure(results)
    paths = [results.folder / f"curves.{suffix}" for suffix in formats]
    for path, suffix in zip(paths, formats, strict=True):
        options: dict[str, Any] = {"pil_kwargs": {"compress_level": 1}} if suffix == "png" else {}
        with atomic_write(path) as stream, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # it is drawn as a box
            with matplotlib.rc_context({"pdf.fonttype": 42}):  # many venues refuse Type 3 fonts
                figure.savefig(stream, format=suffix, dpi=150, **options)
    return paths


def _panels(results: Results) -> list[dict[str, Any]]:
    """Flags can replace a file's games and learners, so a panel keeps the curves that exist."""
    panels = [
        panel | {"pairs": pairs}
        for panel in results.manifest["panels"]
        if (pairs := [pair for pair in panel["pairs"] if tuple(pair) in results])
    ]
    if panels:
        return panels
    for game in results.games[:_MAX_PANELS]:
        pairs = [(game, runs.learner) for runs in results if runs.game == game]
        shown = f" ({_MAX_CURVES} of {len(pairs)} learners)" if len(pairs) > _MAX_CURVES else ""
        log_x = len(results.episodes) >= 30
        panels.append({"pairs": pairs[:_MAX_CURVES], "title": game + shown, "log_x": log_x})
    return panels


def _styles(results: Results, chosen: Sequence[Runs]) -> list[dict[str, Any]]:
    others = dict.fromkeys(runs.algorithm for runs in results if runs.algorithm not in _LEARNERS)
    colours = dict(zip(others, itertools.cycle(_OTHER_COLOURS)))
    # The last game of a grid is usually the largest, and gets the solid line.
    games = sorted({runs.game for runs in chosen}, key=results.games.index, reverse=True)
    styles = []
    for runs in chosen:
        variants = list(dict.fromkeys(r.learner for r in chosen if r.algorithm == runs.algorithm))
        dashes = variants.index(runs.learner) * len(games) + games.index(runs.game)
        colour = colours.get(runs.algorithm) or learner_colour(runs.algorithm)
        styles.append({"color": colour, "dashes": _DASHES[dashes % len(_DASHES)]})
    return styles


def _add_legend(ax: Axes, lines: Sequence[Any], chosen: Sequence[Runs], band: Band) -> None:
    fewest, most = (pick(int(runs.finished.sum()) for runs in chosen) for pick in (min, max))
    count = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
    legend = ax.legend(
        lines,
        ["curve"] * len(lines),  # the labels come below, as Matplotlib skips "_name"
        title=f"{_BAND_LABELS[band]} of {count} runs" if most > 1 else "One run",
        alignment="left",
        fontsize=8.5,
        title_fontsize=8.5,
        frameon=False,
        handlelength=2.6,
        labelspacing=0.4,
    )
    for text, runs in zip(legend.get_texts(), chosen, strict=True):
        text.set(text=_plain(_label(runs, chosen), _LABEL_LENGTH + 10), parse_math=False)


def _label(runs: Runs, chosen: Sequence[Runs]) -> str:
    """The learner, and as much of the game as differs within the plot."""
    name, _, settings = runs.learner.partition(":")
    parts = [_LEARNERS[name][0], settings] if name in _LEARNERS else [runs.learner]
    games = {other.game for other in chosen}
    if len(games) > 1:
        if len({game.partition(":")[0] for game in games}) == 1:
            pieces = {game: re.split(r",(?=\s*\w+\s*=)", game.partition(":")[2]) for game in games}
            common = set.intersection(*map(set, pieces.values()))
            parts += [piece for piece in pieces[runs.game] if piece not in common]
        else:
            parts.append(runs.game)
    return ", ".join(filter(None, parts))


def _plain(text: str, length: int) -> str:
    """One printable line, shortened in the middle, as names often differ only at their ends."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"
