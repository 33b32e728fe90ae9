"""What both of Gambit's formats are made of: words, numbers, quoted labels and braces."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sejax._text import brief
from sejax.formats import text

# Commas only separate. A quote that is never closed is a token of its own.
_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|[{}"]|[^\s,{}"]++', re.DOTALL)
_ESCAPE = re.compile(r'\\(["\\])')
_ROUNDED = re.compile(r"\D?\d*\.(\d{2,})([eE][-+]?\d+)?", re.ASCII)
_FLOAT_ROUNDING = 1e-12  # of adding payoffs up, as a share of their size


class Payoffs(NamedTuple):
    first: float  # player 1's
    second: float
    rounding: float  # of the digits with which the two were written

    @property
    def error(self) -> float:
        """The most by which their sum may differ from the one that was meant."""
        return self.rounding + _FLOAT_ROUNDING * (abs(self.first) + abs(self.second))


class Tokens:
    """A stream of a file's tokens. `next` is the coming one, and `position` is its start."""

    def __init__(self, content: str) -> None:
        self._content, self._matches = content, _TOKEN.finditer(content)
        self.next, self.position = "", 0
        self.take()

    def take(self) -> str:
        taken, match = self.next, next(self._matches, None)
        self.next, self.position = (match[0], match.start()) if match else ("", self.position)
        return taken

    def line(self, position: int | None = None) -> int:
        return self._content.count("\n", 0, self.position if position is None else position) + 1

    def error(self, problem: str, position: int | None = None) -> ValueError:
        return ValueError(f"line {self.line(position)}: {problem}")

    def unexpected(self, wanted: str) -> ValueError:
        found = f"found {brief(self.next)}" if self.next else "the file ends. Is it cut short?"
        if self.next == '"':
            found = "a quote there is never closed"
        elif self.next.startswith(("\u201c", "\u201d", "\u201e", "'")):
            found += '. Write labels in straight double quotes, as "this"'
        return self.error(f"expected {wanted}, but {found}")

    def word(self, wanted: str, *words: str) -> str:
        if self.next.lower() not in words:
            raise self.unexpected(wanted)
        return self.take().lower()

    def skips(self, word: str) -> bool:
        return self.next == word and bool(self.take())

    def count(self, wanted: str, least: int = 0, most: int = 10**18) -> int:
        digits = self.next
        if not (digits.isascii() and digits.isdigit() and len(digits) < 20):
            raise self.unexpected(wanted)
        if not least <= int(digits) <= most:
            raise self.unexpected(wanted)
        return int(self.take())

    def number(self, wanted: str) -> float:
        if (value := text.number(self.next)) is None:
            raise self.unexpected(f"{wanted} such as 2, -0.5 or 1/3")
        self.take()
        return value

    def optional_label(self) -> str | None:
        if len(self.next) < 2 or self.next[0] != '"':
            return None
        label = self.take()[1:-1]
        return _ESCAPE.sub(r"\1", label) if "\\" in label else label

    def label(self, wanted: str) -> str:
        if (label := self.optional_label()) is None:
            raise self.unexpected(f"{wanted} in quotes")
        return label

    def labels(self, wanted: str) -> list[str]:
        self.word(f"{{ before {wanted}", "{")
        labels = []
        while not self.skips("}"):
            labels.append(self.label(f"}} or more of {wanted}"))
        return labels

    def payoffs(self, wanted: str = "") -> Payoffs:
        """Read both players' payoffs."""
        rounding = _rounding(self.next)
        first = self.number(wanted or "player 1's payoff")
        rounding += _rounding(self.next)
        return Payoffs(first, self.number(wanted or "player 2's payoff"), rounding)

    def outcome(self) -> Payoffs:
        """Read both players' payoffs, and the brace after them."""
        payoffs = self.payoffs()
        self.word("} after the two payoffs", "}")
        return payoffs


def check_constant_sum(
    sums: np.ndarray,  # [plays], of both players' payoffs
    errors: np.ndarray,  # [plays], the most that rounding can have moved each sum
    describe: Callable[[int], str],
) -> None:
    """Refuse the game unless one number is within every sum's error."""
    if not (finite := np.isfinite(sums) & np.isfinite(errors)).all():
        where = describe(int(finite.argmin()))
        raise ValueError(f"the payoffs {where} overflow: choose a larger unit")
    lowest, highest = int((sums + errors).argmin()), int((sums - errors).argmax())
    if sums[highest] - errors[highest] > sums[lowest] + errors[lowest]:
        raise ValueError(
            f"it is general-sum, and sejax needs payoffs with a constant sum. They sum to "
            f"{sums[lowest]:.12g} {describe(lowest)}, and to {sums[highest]:.12g} "
            f"{describe(highest)}."
        )


def _rounding(word: str) -> float:
    """Half a unit in the last place of a decimal.

    Fractions, whole numbers and numbers with one decimal count as exact. Otherwise a game that
    pays 0.5 and 0.6 would pass for one that pays 0.5 and 0.5.
    """
    match = _ROUNDED.fullmatch(word)
    return float(f"0.{'0' * len(match[1])}5{match[2] or ''}") if match else 0
