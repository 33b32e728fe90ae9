"""What both of Gambit's formats are made of: words, numbers, quoted labels and braces."""

import re
from collections.abc import Callable

import numpy as np

from sejax.formats import text
from sejax.formats.validate import brief

# Commas only separate. A quote that is never closed is a token of its own.
_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|[{}"]|[^\s,{}"]++', re.DOTALL)
_ESCAPE = re.compile(r'\\(["\\])')


class Tokens:
    """`next` is the token not yet taken, or "" at the end, and `position` is where it starts."""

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

    def payoffs(self) -> tuple[float, float]:
        """Both players', and the brace after them."""
        pair = self.number("player 1's payoff"), self.number("player 2's payoff")
        self.word("} after the two payoffs", "}")
        return pair


def check_constant_sum(
    sums: np.ndarray,  # [plays], of both players' payoffs
    sizes: np.ndarray,  # [plays], of all that was added up for them
    describe: Callable[[int], str],
) -> None:
    if not np.isfinite(sizes).all():
        where = describe(int(np.isfinite(sizes).argmin()))
        raise ValueError(f"the payoffs {where} overflow: choose a larger unit")
    surest = int(sizes.argmin())
    if (wrong := abs(sums - sums[surest]) > 1e-12 * sizes).any():
        other = int(wrong.argmax())
        raise ValueError(
            f"it is general-sum, and sejax needs payoffs with a constant sum. They sum to "
            f"{sums[surest]:.12g} {describe(surest)}, and to {sums[other]:.12g} {describe(other)}."
        )
