"""Users' text in pictures: kept as text, given a font that has it, and broken to fit."""

import contextlib
import functools
import re
import warnings
from collections.abc import Iterator

from matplotlib import cbook, font_manager
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.font_manager import FontProperties
from matplotlib.ft2font import FT2Font
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from sejax.report.names import one_line

_MOST_LINES = 3


def set_text(text: Text, words: str, width: float | None = None, math: bool = False) -> None:
    """Show `words` as they are, in lines of at most `width` inches. Warn if no font has them.

    With `math`, what stands between dollar signs is set as mathematics, and is never broken.
    """
    words = one_line(words)
    math = math and _has_math(words)
    text.set(text=words, parse_math=math, usetex=False)
    if not words.isascii():
        _add_fallback_fonts(text)
    if width is None or (needed := extent(text).width) <= width:
        return
    for length in range(int(len(words) * width / needed), 3, -1):
        text.set_text(_wrapped_math(words, length) if math else _wrapped(words, length))
        if extent(text).width <= width:
            return


def extent(artist: object) -> Bbox:
    """The space that a text, a legend or an axis takes, in inches, without drawing the figure."""
    dpi = artist.figure.dpi  # type: ignore[attr-defined]
    with missing_glyphs_reported():
        box = artist.get_tightbbox(_ruler(dpi)) or Bbox.null()  # type: ignore[attr-defined]
    return Bbox(box.get_points() / dpi)


@contextlib.contextmanager
def missing_glyphs_reported() -> Iterator[None]:
    """Silence Matplotlib's warning for each glyph, as `set_text` gave one for the whole label."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


@functools.cache
def _ruler(dpi: float) -> RendererAgg:
    return RendererAgg(1, 1, dpi)


def _wrapped(words: str, length: int) -> str:
    """Wrap a label after spaces and commas. If it is too long, leave out its middle."""
    lines = [""]
    for piece in re.findall(rf"[^ ,:]{{0,{length - 1}}}(?:[,:] ?| |$)|.{{{length}}}", words):
        if len((lines[-1] + piece).rstrip()) > length:
            lines.append("")
        lines[-1] += piece
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = ["…" + words[1 - length :]]
    return "\n".join(line.strip() for line in lines)


def _wrapped_math(words: str, length: int) -> str:
    """Wrap a label at the spaces outside its formulas."""
    lines = [""]
    for piece in re.findall(r"(?:\\.|\$(?:\\.|[^$])*\$|\S)+", words):
        if lines[-1] and len(lines[-1] + piece) > length:
            lines.append("")
        lines[-1] += f"{piece} "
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
    families = list(text.get_fontfamily())
    missing = set(text.get_text())
    missing -= _covered(font_manager.findfont(text.get_fontproperties()), missing)
    for family, path in _installed_fonts() if missing else ():
        if _covered(path, missing):
            # A family's name can stand for another of its files.
            face = text.get_fontproperties().copy()
            face.set_family(family)
            if found := _covered(font_manager.findfont(face), missing):
                families.append(family)
                missing -= found
        if not missing:
            break
    text.set_fontfamily(families)
    if missing:
        warnings.warn(
            f"No installed font has {''.join(sorted(missing))!r}, so the plot shows boxes in the "
            f"label {text.get_text()!r}. Install a font for it, such as one of the Noto family.",
            stacklevel=2,
        )


def _covered(path: str, characters: set[str]) -> set[str]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):  # removed since Matplotlib listed it
        return set()
    return {character for character in characters if font.get_char_index(ord(character))}


@functools.cache
def _installed_fonts() -> list[tuple[str, str]]:
    """Each family's name and one of its files, with upright sans serifs first."""
    manager = font_manager.fontManager
    # Matplotlib lists the fonts once, and would never see one installed on our advice.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError):  # bitmaps, or a damaged file
            manager.addfont(path)

    def unusual(font: font_manager.FontEntry) -> tuple[bool, bool, bool, str]:
        regular = font.style == "normal" and font.weight in (400, FontProperties().get_weight())
        return not regular, "Mono" in font.name, "Sans" not in font.name, font.name

    files: dict[str, str] = {}
    for font in sorted(manager.ttflist, key=unusual):
        # Last Resort has a box for everything, and TeX's fonts put other signs in letters' places.
        if not re.match(r"\.?Last ?Resort|cm[a-z]+10", font.name):
            files.setdefault(font.name, font.fname)
    return list(files.items())
