"""What all plots share: the frame, a logarithmic scale, and a legend that covers nothing."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import Bbox, ScaledTranslation

from sejax.report.fonts import extent, set_text
from sejax.results import Results, Runs

Pairs = Sequence[Sequence[str]]
Place = Literal["auto", "below"]  # of a legend

_NARROW = 3.5  # inches of axes, under which the type is that of a paper's column
_MARGIN, _UNDER_Y_LABELS = 0.06, 0.4  # inches


class Entry(NamedTuple):
    """A line of a legend."""

    handle: Any  # a Line2D
    label: str
    math: bool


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


def dress(ax: Axes, x_label: str, y_label: str, title: str, math: bool) -> None:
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
        set_text(axis.label, label, length + 0.4, math)
    ax.yaxis.label.set_rotation(90)
    set_text(ax.set_title("", fontsize=size, y=1.02), title, inches(ax).width, math)
    ax.title.set_label(title)  # a text's label keeps its words as they were before wrapping


def use_log_y(ax: Axes, values: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> float:
    """Scale the axis to the positive values, and return its bottom, where bands must end.

    A band that nears 0 would otherwise stretch the axis without limit. A value of 0 leaves the
    plot through its bottom edge.
    """
    positive = values[(values > 0) & np.isfinite(values)]
    if not positive.size:
        if np.isfinite(values).any():
            warnings.warn("No point is above 0, so the y axis stays linear.", stacklevel=3)
        return -np.inf
    if (values < 0).any():
        warnings.warn("A logarithmic y axis leaves out the points below 0.", stacklevel=3)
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
    ax: Axes, handles: Sequence[Artist], labels: Sequence[str], title: str, below: bool, math: bool
) -> None:
    """Put the legend in free space, or under the axes if there is none or `below` says so."""
    room = inches(ax).width + _UNDER_Y_LABELS * below
    entries = [Entry(*entry, math) for entry in zip(handles, labels, strict=True)]
    legend = _legend(ax, ax, entries, title, room, columns=1)
    if not below and _move_to_free_space(ax, legend):
        return
    if (columns := min(_columns_within(ax, legend, room), 3)) > 1:
        legend = _legend(ax, ax, entries, title, room, columns)
    hang_below(ax, legend)
    if not below and ax.figure.get_layout_engine() is None:  # nothing else will make room
        box, taken = ax.get_position(), extent(legend)
        share = min((max(taken.height, -taken.y0) + _MARGIN) / inches(ax).height, 0.6)
        ax.set_position((box.x0, box.y0 + share * box.height, box.width, (1 - share) * box.height))


def share_legend(figure: Figure, room: float) -> Legend | None:
    """Replace the panels' legends by one of the figure, if they repeat and nowhere disagree."""
    legends = {ax: legend for ax in figure.axes if (legend := ax.get_legend())}
    entries = [
        Entry(handle, text.get_label(), text.get_parse_math())  # type: ignore[arg-type]
        for legend in legends.values()
        for handle, text in zip(legend.legend_handles, legend.get_texts(), strict=True)
    ]
    distinct = {(entry[1:], _look(entry.handle)): entry for entry in entries}
    is_one_to_one = all(len(set(side)) == len(distinct) for side in zip(*distinct, strict=True))
    if len(distinct) == len(entries) or not is_one_to_one:
        return None
    titles = {ax: str(legend.get_title().get_label()) for ax, legend in legends.items()}
    title = common.pop() if len(common := set(titles.values())) == 1 else ""
    for ax, legend in legends.items():
        legend.remove()
        if not title:  # each panel still says what its own curves and bands are
            hang_below(ax, _legend(ax, ax, [], titles[ax], inches(ax).width + _UNDER_Y_LABELS, 1))
    ax, entries = next(iter(legends)), list(distinct.values())
    narrow = _legend(figure, ax, entries, title, room, columns=1)
    columns = max(_columns_within(ax, narrow, room), 1)
    narrow.remove()
    return _legend(figure, ax, entries, title, room, columns)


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


def _look(line: Any) -> tuple[Any, ...]:
    """What tells a line from others. `get_linestyle` is "--" for every pattern of dashes."""
    dashes = getattr(line, "_unscaled_dash_pattern", id(line))
    return line.get_color(), line.get_marker(), line.get_linestyle(), str(dashes)


def _columns_within(ax: Axes, legend: Legend, room: float) -> int:
    widths = [extent(text).width for text in legend.get_texts()]
    return min(int(room / (max(widths) + 4.2 * _em(ax))), len(widths))


def _legend(
    owner: Axes | Figure,
    ax: Axes,  # whose size decides that of the letters
    entries: Sequence[Entry],
    title: str,
    room: float,
    columns: int,
) -> Legend:
    legend = owner.legend(
        [entry.handle for entry in entries],
        ["curve"] * len(entries),  # the labels come below, as Matplotlib skips "_name"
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
    legend.get_title().set_label(title)
    for text, entry in zip(legend.get_texts(), entries, strict=True):
        set_text(text, entry.label, room - 3.6 * _em(ax), entry.math)
        text.set_label(entry.label)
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
