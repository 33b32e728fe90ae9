"""Whole figures: which panels they have, their layout, and their files."""

import re
import string
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from sejax._support.files import atomic_write
from sejax._support.messages import match_name
from sejax.errors import InputError
from sejax.report.axes import extent, inches, missing_glyphs_reported, set_text, share_legend
from sejax.report.plots import find_setting, plot_against, plot_curves
from sejax.report.statistics import known_curves
from sejax.sweep.results import Results

Panels = list[dict[str, Any]]

_MAX_GAMES = 12  # in the figure for a sweep without panels; curves.csv has every curve
_MAX_LEARNERS = 12
_MAX_PANELS = 36

# Sizes in inches. A cell is a plot with its labels.
_CELL_WIDTH, _LEAST_CELL_WIDTH, _MOST_WIDTH = 5.1, 2.2, 40
_LEFT, _RIGHT, _MARGIN = 0.6, 0.16, 0.06
_ASPECT, _LEAST_HEIGHT = 0.66, 1.3


def draw_figure(
    results: Results,
    panels: Sequence[dict[str, Any]] | None = None,
    *,
    width: float | None = None,
) -> Figure:
    """Draw a whole figure, with panels side by side and their legends below them.

    Panels that show the same learners in the same styles share one legend.

    Args:
        results: a folder's runs, or a selection of them.
        panels: for each panel, a dictionary with arguments of `plot_curves`, or of `plot_against`
            if it has the key `against`. By default they are the sweep file's, or else NashConv and
            each metric, game by game.
        width: the figure's width in inches.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> results = sejax.load_results("results/example")
        >>> sejax.report.draw_figure(results, [{"y": "gap"}], width=3.3).savefig("figure.pdf")
    """
    if width is not None and not _LEAST_CELL_WIDTH <= width <= _MOST_WIDTH:
        raise InputError(
            f"width is in inches, from {_LEAST_CELL_WIDTH} to {_MOST_WIDTH}, not {width:g}. "
            "One column of a paper is about 3.3."
        )
    panels = panels or choose_panels(results)[1]
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    if width is None:
        width = columns * _CELL_WIDTH
    columns = min(columns, int(width / _LEAST_CELL_WIDTH + 1e-9))
    plot_width = width / columns - _LEFT - _RIGHT

    figure = Figure(figsize=(width, max(_ASPECT * plot_width, _LEAST_HEIGHT)))
    grid = figure.add_gridspec(-(-len(panels) // columns), columns)
    for index, panel in enumerate(panels):
        ax = figure.add_subplot(grid[index])
        ax.set_position((_LEFT / width, 0, plot_width / width, 1))  # the size that text must fit
        ax.set_in_layout(True)
        plot: Callable[..., Axes] = plot_against if "against" in panel else plot_curves
        plot(results, ax=ax, **panel | {"legend": "below"})
        if len(panels) > 1:
            title = f"({string.ascii_lowercase[index % 26]}) {ax.title.get_label()}".strip()
            set_text(ax.title, title, plot_width, ax.title.get_parse_math())
    share_legend(figure, width - 2 * _RIGHT)
    _lay_out(figure, columns)
    return figure


def save_figure(figure: Figure, paths: Sequence[Path]) -> None:
    """Write a `.png` or `.pdf` to each path, whole or not at all."""
    dpi = 150 if inches(figure.axes[0]).width > 3.5 else 300  # small letters need more
    for path in paths:
        suffix = path.suffix[1:]
        options: dict[str, Any] = {"pil_kwargs": {"compress_level": 1}} if suffix == "png" else {}
        fonts = matplotlib.rc_context({"pdf.fonttype": 42})  # many venues refuse Type 3 fonts
        with atomic_write(path) as stream, missing_glyphs_reported(), fonts:
            figure.savefig(stream, format=suffix, dpi=dpi, **options)


def _lay_out(figure: Figure, columns: int) -> None:
    """Make the figure tall enough for its rows and legends, and let Matplotlib arrange them."""
    parts = (
        [inches(ax), extent(ax.title), extent(ax.get_legend() or ax.xaxis)] for ax in figure.axes
    )
    heights = [max(x.y1 for x in own) - own[-1].y0 + 2 * _MARGIN for own in parts]
    rows = (max(heights[first : first + columns]) for first in range(0, len(heights), columns))
    figure.set_figheight(sum(rows) + sum(extent(x).height + 2 * _MARGIN for x in figure.legends))
    # Once and for all, as a figure that keeps its engine is drawn twice for each file.
    with missing_glyphs_reported():
        ConstrainedLayoutEngine(h_pad=_MARGIN, w_pad=_MARGIN, hspace=0, wspace=0).execute(figure)
    for ax in figure.axes:  # long tick labels can leave the axes narrower than their title
        ax.title.set_x(min(0.5, 1 - extent(ax.title).width / inches(ax).width / 2))


def choose_panels(
    results: Results, against: str | None = None, y: str | None = None
) -> tuple[str, Panels]:
    """Choose the panels to draw, from the sweep file if it has any, and their file's name."""
    y = y and (match_name(y, [*known_curves(next(iter(results))), "episodes"]) or y)
    panels = _stored(results)
    # The labels are the same in panels that the sweep file does not list.
    math = {"math": any(panel.get("math") for panel in results.manifest["panels"])}
    if against is None:
        stem = "curves"
        if y:
            panels = [p for p in panels if "against" not in p and p.get("y", "nash_conv") == y]
        panels = panels or [panel | math for panel in _of_each_game(results, y)]
    else:
        side, setting = find_setting(results, against)
        stem = f"against-{side}.{setting}" if "." in against else f"against-{setting}"
        panels = [
            panel
            for panel in panels
            if match_name(panel.get("against", ""), [against, setting, f"{side}.{setting}"])
            and y in (None, panel.get("y"))
        ] or [{"against": against, "y": y} | math]
    return re.sub(r"[^\w.-]", "_", f"{stem}-{y}" if y else stem)[:60], panels


def _stored(results: Results) -> Panels:
    """Give the sweep file's panels, reduced to the games, learners and metrics that were run."""
    panels = []
    for panel in results.manifest["panels"]:
        pairs = [pair for pair in panel["pairs"] if tuple(pair) in results]
        if pairs and panel.get("y", "episodes") in ("episodes", *known_curves(next(iter(results)))):
            panels.append(panel | {"pairs": pairs})
    return panels


def _of_each_game(results: Results, y: str | None) -> Panels:
    """For each game, a panel of `y`, or else one of NashConv and one of each recorded metric."""
    games = results.games[:_MAX_GAMES]
    curves = (
        [y] if y else ["nash_conv", *next(iter(results)).asked_curves][: _MAX_PANELS // len(games)]
    )
    if len(games) < len(results.games):
        shown = f"The plot shows the first {len(games)} of {len(results.games):,} games"
        warnings.warn(f"{shown}. Use --against, or a sweep file's panels.", stacklevel=2)
    uneven = len(set(np.diff(results.episodes[:-1], prepend=0))) > 1
    log_x = uneven or len(results.episodes) >= 30
    panels = []
    for curve in curves:
        for game in games:
            pairs = [(game, runs.learner) for runs in results if runs.game == game]
            cut = f" ({_MAX_LEARNERS} of {len(pairs)} learners)" * (len(pairs) > _MAX_LEARNERS)
            panel = {"pairs": pairs[:_MAX_LEARNERS], "title": game + cut, "y": curve}
            # With both axes logarithmic, regret's rate of growth is its slope.
            is_regret = curve in ("regret", "exploration_regret")
            panels.append(panel | {"log_x": log_x or is_regret, "log_y": is_regret})
    return panels
