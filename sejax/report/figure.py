"""Whole figures of panels, and their files."""

import math
import string
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox

from sejax._files import atomic_write
from sejax.errors import InputError
from sejax.report.against import plot_against
from sejax.report.axes import hang_below, inches, share_legend
from sejax.report.fonts import extent, missing_glyphs_reported, set_text
from sejax.report.panels import choose_panels
from sejax.report.plots import plot_curves
from sejax.results import Results

# The figure is laid out by hand, in inches: a layout engine would draw everything twice.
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
    _check_width(width)
    panels = panels or choose_panels(results)[1]
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    if width is None:
        width = columns * _CELL_WIDTH
    columns = min(columns, int(width / _LEAST_CELL_WIDTH + 1e-9))
    cell = width / columns
    plot_width = cell - _LEFT - _RIGHT

    figure = Figure(figsize=(width, max(_ASPECT * plot_width, _LEAST_HEIGHT)))
    for index, panel in enumerate(panels):
        ax = figure.add_axes((_LEFT / width, 0, plot_width / width, 1))
        plot: Callable[..., Axes] = plot_against if "against" in panel else plot_curves
        plot(results, ax=ax, **panel | {"legend": "below"})
        if len(panels) > 1:
            title = f"({string.ascii_lowercase[index % 26]}) {ax.title.get_label()}".strip()
            set_text(ax.title, title, plot_width, ax.title.get_parse_math())
    _arrange(figure, columns, share_legend(figure, width - 2 * _RIGHT))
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


def _check_width(width: float | None) -> None:
    if width is not None and not _LEAST_CELL_WIDTH <= width <= _MOST_WIDTH:
        raise InputError(
            f"width is in inches, from {_LEAST_CELL_WIDTH} to {_MOST_WIDTH}, not {width:g}. "
            "One column of a paper is about 3.3."
        )


def _arrange(figure: Figure, columns: int, shared: Legend | None) -> None:
    """Move the axes into rows, with room around each for what was written there."""
    width, plot_height = figure.get_size_inches()
    cell = width / columns
    left, below, above = np.transpose([_surroundings(ax) for ax in figure.axes])
    left = max(left.max(), _LEFT - 0.15)
    rows = [
        slice(row * columns, (row + 1) * columns) for row in range(math.ceil(len(below) / columns))
    ]
    foot = extent(shared).height + 3 * _MARGIN if shared else 0
    top = height = foot + sum(above[row].max() + plot_height + below[row].max() for row in rows)
    if shared:
        shared.set(loc="lower center")
    figure.set_size_inches(width, height)
    for row in rows:
        top -= above[row].max() + plot_height
        for column, ax in enumerate(figure.axes[row]):
            box = column * cell + left, top, cell - left - _RIGHT, plot_height
            ax.set_position(Bbox.from_bounds(*np.divide(box, [width, height] * 2)))
            # Long tick labels narrow the axes, and the title and legend were fitted before.
            ax.title.set_x(0.5 - max(left - _LEFT, 0) / 2 / box[2])
            if legend := ax.get_legend():
                hang_below(ax, legend)
        top -= below[row].max()


def _surroundings(ax: Axes) -> np.ndarray:
    """The inches that labels and the legend take to the left of the axes, below and above."""
    box, y_axis = inches(ax), extent(ax.yaxis)
    left, bottom = min(y_axis.x0, extent(ax.xaxis).x0), extent(ax.get_legend() or ax.xaxis).y0
    top = max(y_axis.y1, extent(ax.title).y1 if ax.get_title() else box.y1)
    return np.array([box.x0 - left, box.y0 - bottom, top - box.y1]) + _MARGIN
