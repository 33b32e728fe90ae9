"""What all plots share: users' text, the frame, a logarithmic scale, and legends."""

import contextlib
import functools
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import matplotlib
import numpy as np
from matplotlib import cbook, font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import Bbox, ScaledTranslation

from sejax.report.wording import one_line

Place = Literal["auto", "below"]  # of a legend

_MOST_LINES = 3  # of one label
_NARROW = 3.5  # inches of axes, under which the type is that of a paper's column
_MARGIN, _UNDER_Y_LABELS = 0.06, 0.4  # inches
# Last Resort has a box for everything, and TeX's fonts put other signs in letters' places.
_MISLEADING_FONTS = re.compile(r"\.?Last ?Resort|cm[a-z]+10")
_LEGEND: dict[str, Any] = {
    "alignment": "left",
    "frameon": False,
    "handlelength": 2.8,
    "handletextpad": 0.5,
    "columnspacing": 0.9,
    "labelspacing": 0.35,
    "borderpad": 0,
    "borderaxespad": 0.3,
}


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


def inches(ax: Axes) -> Bbox:
    return Bbox(ax.bbox.get_points() / ax.figure.dpi)


def extent(artist: Any) -> Bbox:
    """Measure a text, a legend or an axis in inches, without drawing the figure."""
    with missing_glyphs_reported():
        box = artist.get_tightbbox(_ruler(artist.figure.dpi)) or Bbox.null()
    return Bbox(box.get_points() / artist.figure.dpi)


def set_text(text: Text, words: str, width: float, math: bool = False) -> None:
    """Show `words` as they are, in lines of at most `width` inches. Warn if no font has them.

    With `math`, what stands between dollar signs is set as mathematics, and is never broken.
    """
    words = one_line(words)
    math = math and _has_math(words)
    text.set(text=words, parse_math=math, usetex=False)
    if not words.isascii():
        _add_fallback_fonts(text)
    if (needed := extent(text).width) <= width:
        return
    for length in range(int(len(words) * width / needed), 3, -1):
        text.set_text(_wrapped(words, length, math))
        if extent(text).width <= width:
            return


@contextlib.contextmanager
def missing_glyphs_reported() -> Iterator[None]:
    """Silence Matplotlib's warning for each glyph, as `set_text` gave one for the whole label."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def style_axes(ax: Axes, x_label: str, y_label: str, title: str, math: bool) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E6E6E6", linewidth=0.6)
    ax.set_axisbelow(True)
    size, (width, height) = _font_size(ax), inches(ax).size
    ax.tick_params(which="both", labelsize=size - 1)
    for axis, label, length in (ax.xaxis, x_label, width), (ax.yaxis, y_label, height):
        axis.get_offset_text().set_fontsize(size - 1)
        axis.label.set(fontsize=size, rotation=0)  # upright while it is measured
        set_text(axis.label, label, length + 0.4, math)
    ax.yaxis.label.set_rotation(90)
    set_text(ax.set_title("", fontsize=size, y=1.02), title, width, math)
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


def add_legend(ax: Axes, entries: Sequence[Entry], title: str, place: Place) -> None:
    """Put the legend in free space, or under the axes if there is none or `place` says so."""
    below = place == "below"
    if not below and _move_to_free_space(ax, _legend(ax, entries, title, inches(ax).width, 1)):
        return
    jutting = _UNDER_Y_LABELS * below
    legend = _legend(ax, entries, title, inches(ax).width + jutting, most_columns=3)
    drop = inches(ax).y0 - extent(ax.xaxis).y0 + _MARGIN
    offset = ScaledTranslation(-jutting / 2, -drop, ax.figure.dpi_scale_trans)
    legend.set_bbox_to_anchor((0.5, 0), ax.transAxes + offset)
    if not below and ax.figure.get_layout_engine() is None:  # nothing else will make room
        box, taken = ax.get_position(), extent(legend)
        share = min((max(taken.height, -taken.y0) + _MARGIN) / inches(ax).height, 0.6)
        ax.set_position((box.x0, box.y0 + share * box.height, box.width, (1 - share) * box.height))


def share_legend(figure: Figure, room: float) -> None:
    """Replace the panels' legends by one of the figure, if they repeat and nowhere disagree."""
    legends: dict[Axes, Any] = {ax: legend for ax in figure.axes if (legend := ax.get_legend())}
    entries = [
        Entry(handle, text.get_label(), text.get_parse_math())
        for legend in legends.values()
        for handle, text in zip(legend.legend_handles, legend.get_texts(), strict=True)
    ]
    distinct = {(entry[1:], _look(entry.handle)): entry for entry in entries}
    is_one_to_one = all(len(set(side)) == len(distinct) for side in zip(*distinct, strict=True))
    if len(distinct) == len(entries) or not is_one_to_one:
        return
    titles = {ax: legend.get_title().get_label() for ax, legend in legends.items()}
    title = common.pop() if len(common := set(titles.values())) == 1 else ""
    for ax, legend in legends.items():
        legend.remove()
        if not title:  # each panel still says what its own curves and bands are
            add_legend(ax, [], titles[ax], "below")
    _legend(figure, list(distinct.values()), title, room, len(distinct))


@functools.cache
def _ruler(dpi: float) -> RendererAgg:
    return RendererAgg(1, 1, dpi)


def _wrapped(words: str, length: int, math: bool) -> str:
    """Wrap a label after spaces and commas, outside formulas. Very long text loses its middle."""
    plain = rf"[^ ,:]{{0,{length - 1}}}(?:[,:] ?| |$)|.{{{length}}}"
    lines = [""]
    for piece in re.findall(r"(?:\\.|\$(?:\\.|[^$])*\$|\S)+ ?" if math else plain, words):
        if lines[-1] and len((lines[-1] + piece).rstrip()) > length:
            lines.append("")
        lines[-1] += piece
    if len(lines) > _MOST_LINES and not math:
        lines[_MOST_LINES - 1 :] = ["…" + words[1 - length :]]
    return "\n".join(line.strip() for line in lines)


def _has_math(words: str) -> bool:
    """Whether a label has formulas. If Matplotlib cannot set them, warn, as it stays text."""
    if not cbook.is_math_text(words):
        return False
    try:
        MathTextParser("path").parse(words)
    except (ValueError, RecursionError):
        warnings.warn(
            f"The label {words} is shown as text, as Matplotlib cannot read its mathematics. "
            "Correct what stands between its dollar signs.",
            stacklevel=3,
        )
        return False
    return True


def _add_fallback_fonts(text: Text) -> None:
    """Give Matplotlib a family to fall back on for each character that the text's font lacks."""
    font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    families = {c: _family_with(c) for c in text.get_text() if not font.get_char_index(ord(c))}
    text.set_fontfamily([*text.get_fontfamily(), *dict.fromkeys(filter(None, families.values()))])
    if missing := "".join(sorted(c for c, family in families.items() if not family)):
        warnings.warn(
            f"No installed font has {missing!r}, so the plot shows boxes in the label "
            f"{text.get_text()!r}. Install a font for it, such as one of the Noto family, and "
            f"delete Matplotlib's list of fonts in {matplotlib.get_cachedir()}.",
            stacklevel=2,
        )


@functools.cache
def _family_with(character: str) -> str | None:
    fonts = font_manager.fontManager.ttflist
    for font in sorted(fonts, key=lambda x: ("Mono" in x.name, "Sans" not in x.name, x.name)):
        if (font.style, font.weight) == ("normal", 400) and not _MISLEADING_FONTS.match(font.name):
            with contextlib.suppress(OSError, RuntimeError):  # removed since Matplotlib listed it
                if font_manager.get_font(font.fname).get_char_index(ord(character)):
                    return font.name
    return None


def _font_size(ax: Axes) -> float:
    return 8.5 if inches(ax).width < _NARROW else 10


def _look(line: Any) -> tuple[Any, ...]:
    """What tells a line from others. `get_linestyle` is "--" for every pattern of dashes."""
    dashes = getattr(line, "_unscaled_dash_pattern", id(line))
    return line.get_color(), line.get_marker(), line.get_linestyle(), str(dashes)


def _legend(
    owner: Axes | Figure, entries: Sequence[Entry], title: str, room: float, most_columns: int
) -> Legend:
    """Make a legend with as many columns as fit in `room` inches."""
    if isinstance(owner, Figure):
        size, place = 0.85 * _font_size(owner.axes[0]), "outside lower center"
    else:
        size, place = 0.85 * _font_size(owner), "upper center"
    em = size / 72  # inches
    options: Any = _LEGEND | {
        "loc": place,
        "title": title,
        "fontsize": size,
        "title_fontsize": size,
    }

    def build(columns: int) -> Legend:
        # The labels come afterwards, as Matplotlib skips "_name".
        handles = [entry.handle for entry in entries]
        legend = owner.legend(handles, ["curve"] * len(entries), ncols=columns, **options)
        set_text(legend.get_title(), title, room)
        legend.get_title().set_label(title)
        for text, entry in zip(legend.get_texts(), entries, strict=True):
            set_text(text, entry.label, room - 3.6 * em, entry.math)
            text.set_label(entry.label)
        return legend

    legend = build(1)
    widest = max((extent(text).width for text in legend.get_texts()), default=0)
    if (columns := min(int(room / (widest + 4.2 * em)), len(entries), most_columns)) > 1:
        legend.remove()
        return build(columns)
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
