"""What all plots share: the frame, a logarithmic scale, and a legend that covers nothing."""

import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import Bbox, ScaledTranslation

from sejax.report.fonts import extent, set_text
from sejax.results import Results, Runs

Pairs = Sequence[Sequence[str]]
Place = Literal["auto", "below"]  # of a legend

_NARROW = 3.5  # inches of axes, under which the type is that of a paper's column
_MARGIN, _UNDER_Y_LABELS = 0.06, 0.4  # inches


def own_axes(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """Return the given axes, or make new ones with pyplot."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    return ax


def choose(results: Results, pairs: Pairs | None) -> list[Runs]:
    """The runs of each `(game, learner)` that has finished any, by default of all."""
    labels = [(runs.game, runs.learner) for runs in results] if pairs is None else pairs
    chosen = dict.fromkeys(results[game, learner] for game, learner in labels)
    return [runs for runs in chosen if runs.finished.any()]


def inches(ax: Axes) -> Bbox:
    return Bbox(ax.bbox.get_points() / ax.figure.dpi)


def dress(ax: Axes, x_label: str, y_label: str, title: str) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E6E6E6", linewidth=0.6)
    ax.set_axisbelow(True)
    size = _font_size(ax)
    ax.tick_params(which="both", labelsize=size - 1)
    for axis, label, length in zip(
        (ax.xaxis, ax.yaxis), (x_label, y_label), inches(ax).size, strict=True
    ):
        axis.get_offset_text().set_fontsize(size - 1)
        axis.label.set(fontsize=size, rotation=0)  # upright while it is measured
        set_text(axis.label, label, length + 0.4)
    ax.yaxis.label.set_rotation(90)
    set_text(ax.set_title("", fontsize=size, y=1.02), title, inches(ax).width)


def use_log_y(ax: Axes, means: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> float:
    """Scale the axis to the positive means, and return its bottom, where bands must end.

    A band that nears 0 would otherwise stretch the axis without limit. A mean of 0 leaves the
    plot through its bottom edge.
    """
    positive = means[(means > 0) & np.isfinite(means)]
    if not positive.size:
        if np.isfinite(means).any():
            warnings.warn("No mean is above 0, so the y axis stays linear.", stacklevel=3)
        return -np.inf
    if (means < 0).any():
        warnings.warn("A logarithmic y axis leaves out the means below 0.", stacklevel=3)
    bottom = np.min(lows[lows >= positive.min() / 3], initial=positive.min())
    top = np.max(highs[np.isfinite(highs)], initial=positive.max())
    margin = max((top / bottom) ** 0.05, 1.1)
    ax.set_yscale("log")
    ax.set_ylim(bottom / margin, top * margin)
    if top < 100 * bottom:  # too few powers of ten to read a value by
        few = LogLocator(subs=(1, 2, 5), numticks=9) if top > 4 * bottom else MaxNLocator(4)
        ax.yaxis.set(major_locator=few, major_formatter="{x:,g}", minor_formatter=NullFormatter())
    return bottom / margin


def add_legend(
    ax: Axes, handles: Sequence[Artist], labels: Sequence[str], title: str, below: bool
) -> None:
    """Put the legend in free space, or under the axes if there is none or `below` says so."""
    room = inches(ax).width + _UNDER_Y_LABELS * below
    legend = _legend(ax, handles, labels, title, room, columns=1)
    if not below and _move_to_free_space(ax, legend):
        return
    widest = max(extent(text).width for text in legend.get_texts())
    if (columns := min(int(room / (widest + 4.2 * _em(ax))), len(handles), 3)) > 1:
        legend = _legend(ax, handles, labels, title, room, columns)
    hang_below(ax, legend)
    if not below and ax.figure.get_layout_engine() is None:  # nothing else will make room
        box, taken = ax.get_position(), extent(legend)
        share = min((max(taken.height, -taken.y0) + _MARGIN) / inches(ax).height, 0.6)
        ax.set_position((box.x0, box.y0 + share * box.height, box.width, (1 - share) * box.height))


def hang_below(ax: Axes, legend: Legend) -> None:
    """Fix the legend under the x axis's labels. If wider than the axes, it juts to the left."""
    drop = inches(ax).y0 - extent(ax.xaxis).y0 + _MARGIN
    outdent = max(extent(legend).width - inches(ax).width, 0)
    offset = ScaledTranslation(-outdent, -drop, ax.figure.dpi_scale_trans)
    legend.set(loc="upper left")
    legend.set_bbox_to_anchor((0, 0), ax.transAxes + offset)


def _font_size(ax: Axes) -> float:
    return 8.5 if inches(ax).width < _NARROW else 10


def _em(ax: Axes) -> float:
    """The size of the legend's letters, in inches."""
    return _font_size(ax) * 0.85 / 72


def _legend(
    ax: Axes,
    handles: Sequence[Artist],
    labels: Sequence[str],
    title: str,
    room: float,
    columns: int,
) -> Legend:
    legend = ax.legend(
        handles,
        ["curve"] * len(handles),  # the labels come below, as Matplotlib skips "_name"
        title=title,
        loc="upper left",
        ncols=columns,
        alignment="left",
        fontsize=72 * _em(ax),
        title_fontsize=72 * _em(ax),
        frameon=False,
        handlelength=2.8,
        handletextpad=0.5,
        columnspacing=0.9,
        labelspacing=0.35,
        borderpad=0,
        borderaxespad=0.3,
    )
    set_text(legend.get_title(), title, room)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        set_text(text, label, room - 3.6 * _em(ax))
    return legend


def _move_to_free_space(ax: Axes, legend: Legend) -> bool:
    ax.autoscale_view()
    to_inches = ax.figure.dpi_scale_trans.inverted()
    drawn = [(line.get_path(), line.get_transform(), False) for line in ax.lines]
    drawn += [(path, c.get_transform(), True) for c in ax.collections for path in c.get_paths()]
    paths = [((to + to_inches).transform_path(path), filled) for path, to, filled in drawn]
    for place in ("upper right", "upper left", "lower left", "lower right", "center right"):
        legend.set(loc=place)
        box = extent(legend)
        fits = box.width < 0.9 * inches(ax).width and box.height < 0.9 * inches(ax).height
        # A layout engine may yet move the curves a little.
        box = box.padded(0.06 * inches(ax).height)
        if fits and not any(path.intersects_bbox(box, filled) for path, filled in paths):
            return True
    return False
