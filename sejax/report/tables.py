"""Tables as plain text, Markdown or LaTeX. Whatever a label holds, it stays text."""

import itertools
import math
import re
import textwrap
import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from sejax._support.messages import unknown
from sejax.report.statistics import Estimate
from sejax.report.wording import one_line

Style = Literal["text", "markdown", "latex"]

_LATEX = {character: f"\\{character}" for character in "_%&$#{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    '"': r"\texttt{\char34}",
    "`": "{`}",  # ! and ? would join it
    "[": "{[}",  # the row's end above would take these two as its arguments
    "*": "{*}",
    "±": r"$\pm$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "∞": r"$\infty$",
    "ε": r"$\varepsilon$",
    "λ": r"$\lambda$",
    "Λ": r"$\Lambda$",
}
_LATEX |= {
    letter: f"$\\{name.lower() if letter.islower() else name.title()}$"
    for letter in "αβγδζηθικμνξπρστυφχψωΓΔΘΞΠΣΦΨΩ"
    if (name := unicodedata.name(letter).split()[-1])
}


class Number(NamedTuple):
    """A cell with an estimate, or with a number that is already text."""

    value: Estimate | str
    mark: str = ""  # "<", ">" or "?" if censoring leaves the value open
    remark: str = ""
    is_count: bool = False  # of episodes or samples, which need no decimals
    interval: tuple[str, ...] = ()  # its two ends, once the value is text


Cell = str | Number


class Section(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    labels: int = 1  # the columns aligned left; the rest are aligned right
    subtitle: str = ""

    @property
    def heading(self) -> str:
        return one_line(": ".join(filter(None, [self.title, self.subtitle])))


def render(sections: Sequence[Section], notes: Sequence[str], style: Style) -> str:
    """Format a table's sections and notes in one style.

    LaTeX gets a `tabular` that needs no package, and the notes are comments above it.
    """
    sections, notes = _written(sections), [note for note in notes if note]
    if style == "text":
        return "\n\n".join([*map(_text, sections), "\n".join(notes)])
    if style == "markdown":
        return "\n\n".join([*map(_markdown, sections), _markdown_text(" ".join(notes))])
    if style == "latex":
        comments = (f"% {one_line(note)}" for note in notes)
        compact = r"\begingroup\small\setlength{\tabcolsep}{4pt}%"
        return "\n".join([*comments, compact, *_latex(sections), r"\endgroup"])
    raise unknown("table style", style, ("text", "markdown", "latex"))


def _written(sections: Sequence[Section]) -> list[Section]:
    """Turn the sections' estimates into text. A column has powers of ten throughout, or none."""
    rows = [row for section in sections for row in section.rows]
    scientific = {i for row in rows for i, cell in enumerate(row) if _needs_exponent(cell)}

    def written(row: Sequence[Cell]) -> list[Cell]:
        return [_write(cell, i in scientific) for i, cell in enumerate(row)]

    return [section._replace(rows=[*map(written, section.rows)]) for section in sections]


def _needs_exponent(cell: Cell) -> bool:
    if isinstance(cell, str) or isinstance(cell.value, str) or cell.is_count:
        return False
    size = abs(cell.value.value or cell.value.high)  # a 0 is written to its interval's digits
    return 0 < size < 1e-5 or 1e10 <= size < math.inf


def _write(cell: Cell, scientific: bool) -> Cell:
    """Format a number with three digits, or with more if its interval's ends would look equal."""
    if isinstance(cell, str) or isinstance(cell.value, str):
        return cell
    value, low, high = map(float, cell.value)
    if not math.isfinite(value):
        return Number("none" if math.isnan(value) else str(value), remark=cell.remark)
    size, spread = abs(value) or high - low, high - low
    size = size if 0 < size < math.inf else 1
    digits = max(3, int(math.log10(size / spread)) + 2) if size > spread > 1e-9 * size else 3
    decimals = 0 if cell.is_count else max(digits - 1 - math.floor(math.log10(size)), 0)
    form = f"z.{digits - 1}e" if scientific else f"z,.{decimals}f"
    text, *ends = (format(x, form) if x else "0" for x in (value, low, high))
    mark_says_it = cell.mark and ends in ([text, "inf"], ["0", text])
    if math.isnan(spread) or ends[0] == ends[1] or mark_says_it:
        text = text.rstrip("0").rstrip(".") if decimals and value and not scientific else text
        return cell._replace(value=text)
    return cell._replace(value=text, interval=tuple(ends))


def _plain(cell: Any) -> str:
    if isinstance(cell, str):
        return one_line(cell)
    interval = cell.interval and "[{}, {}]".format(*cell.interval)
    number = " ".join(filter(None, [cell.mark, cell.value, interval]))
    return f"{number}, {cell.remark}" if cell.remark else number


def _aligned(rows: Sequence[Sequence[str]], labels: int) -> list[list[str]]:
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def padded(column: int, cell: str) -> str:
        padding = " " * (widths[column] - _width(cell))
        return cell + padding if column < labels else padding + cell

    return [[padded(*item) for item in enumerate(row)] for row in rows]


def _width(text: str) -> int:
    """Count the terminal columns that text takes: two for a Chinese character, say."""
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(unicodedata.category(character) == "Mn" for character in text)


def _text(section: Section) -> str:
    rows = [list(map(_plain, row)) for row in (section.header, *section.rows)]
    return "\n  ".join([section.heading, *map("  ".join, _aligned(rows, section.labels))])


def _markdown(section: Section) -> str:
    rows = [
        [_markdown_text(cell) if isinstance(cell, str) else _plain(cell) for cell in row]
        for row in (section.header, *section.rows)
    ]
    header, *rows = _aligned(rows, section.labels)
    rule = [
        "-" * max(_width(cell) - 1, 2) + ("-" if column < section.labels else ":")
        for column, cell in enumerate(header)
    ]
    lines = (f"| {' | '.join(row)} |" for row in (header, rule, *rows))
    return "\n".join([f"### {_markdown_text(section.heading)}", "", *lines])


def _markdown_text(text: str) -> str:
    return re.sub(r"[][\\`*_<>|&$~#]", r"\\\g<0>", one_line(text))


def _latex(sections: Sequence[Section]) -> list[str]:
    """Format sections as LaTeX. Those with one header share a `tabular`, so columns line up."""
    lines: list[str] = []
    for (header, labels), alike in itertools.groupby(sections, lambda x: (x.header, x.labels)):
        columns = "l" * labels + "r" * (len(header) - labels)
        heads = [_wrapped(text, 10, "b", side) for text, side in zip(header, columns, strict=True)]
        across = rf"\multicolumn{{{len(header)}}}{{@{{}}l@{{}}}}"
        lines += [rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}", r"\hline", _latex_row(heads)]
        for title, _, rows, _, subtitle in alike:
            lines += [r"\hline", _latex_row([rf"{across}{{\textit{{{_latex_text(title)}}}}}"])]
            if subtitle:
                lines += [_latex_row([rf"{across}{{\scriptsize {_latex_text(subtitle)}}}"])]
            lines += [_latex_row(list(map(_latex_cell, row))) for row in rows]
        lines += [r"\hline", r"\end{tabular}", ""]
    # TeX's first encoding has the accented letters of western Europe, and little else.
    if foreign := sorted(set(re.findall(r"[^\0-\xff]|[«»ÐðÞþ]", "".join(lines)))):
        warnings.warn(
            f"pdfLaTeX may not know {''.join(foreign)!r}. If so, use XeLaTeX or LuaLaTeX with a "
            "font that has them.",
            stacklevel=4,
        )
    return lines[:-1]


def _latex_row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _wrapped(text: str, width: int, level: str, side: str) -> str:
    """Format text for LaTeX, on several lines if it is wider than so many letters."""
    lines = textwrap.wrap(one_line(text), width, break_long_words=False, break_on_hyphens=False)
    return _stacked([*map(_latex_text, lines)], level, side) if lines[1:] else _latex_text(text)


def _latex_cell(cell: Any) -> str:
    """An estimate, with its interval in small type below it."""
    if isinstance(cell, str):
        return _wrapped(cell, 28, "t", "l")
    value = _latex_number(cell.value)
    lines = [f"{_latex_text(cell.mark)}\\,{value}" if cell.mark else value]
    if cell.interval:
        lines.append(r"\scriptsize [{}, {}]".format(*map(_latex_number, cell.interval)))
    if cell.remark:
        lines.append(rf"\scriptsize {_latex_text(cell.remark)}")
    return _stacked(lines, "t", "r") if len(lines) > 1 else lines[0]


def _stacked(lines: Sequence[str], level: str, side: str) -> str:
    body = r"\\ ".join(lines)
    return rf"\begin{{tabular}}[{level}]{{@{{}}{side}@{{}}}}{body}\end{{tabular}}"


def _latex_number(number: str) -> str:
    digits, _, exponent = number.partition("e")
    if re.fullmatch(r"[-+]\d+", exponent):
        return rf"${digits}{{\times}}10^{{{int(exponent)}}}$"
    return number.replace("-", "$-$").replace("inf", r"$\infty$")


def _latex_text(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in one_line(text))
    return re.sub(r"([-'])(?=\1)", r"\1{}", escaped).replace("$$", "${}$")  # no ligatures
