"""Matching the names that users type, and wording the messages that they read."""

import difflib
import re
import reprlib
from collections.abc import Iterable, Sequence
from typing import Any

from sejax.errors import InputError

_MOST_NAMED = 3  # items in one sentence
_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 80
_BRIEF.maxtuple = _BRIEF.maxlist = 12
_BRIEF.maxlevel = 3


def normalise(name: str) -> str:
    """The name in lower case, with underscores for its spaces and hyphens."""
    return re.sub(r"[\s\u2010-\u2015-]", "_", name.strip()).lower()


def match_name(given: str, names: Iterable[str]) -> str | None:
    """The one of `names` that `given` spells, whatever its letter case, spaces and hyphens."""
    names = list(names)
    letters = normalise(given).replace("_", "")
    matches = (name for name in names if normalise(name).replace("_", "") == letters)
    return given if given in names else next(matches, None)


def did_you_mean(given: str, names: Iterable[str]) -> str:
    """A sentence that suggests the nearest of `names`, or "" if none is near."""
    by_lower_case = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(given.lower(), by_lower_case, n=1)
    return f"Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest known one."""
    choices = list(known)
    problem = f"Unknown {kind} {name!r}. {did_you_mean(name, choices)}".rstrip()
    return InputError(f"{problem} Choices: {', '.join(choices[:25]) or 'none'}.")


def brief(value: Any) -> str:
    """The `repr` of a user's value, shortened to fit in a message."""
    return _BRIEF.repr(value)


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def counted(number: int, noun: str) -> str:
    """A number with its noun, as in "1 run" or "2,000 batches"."""
    ending = "" if number == 1 else "es" if noun.endswith("ch") else "s"
    return f"{number:,} {noun}{ending}"


def name_some(names: Sequence[str]) -> str:
    """The names as a phrase, such as "a, b, c and 7 more"."""
    if len(names) > _MOST_NAMED + 1:
        names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def not_one(total: float) -> str:
    """The end of a sentence about probabilities whose sum is `total`, with how to mend them."""
    if abs(total - 1) > 0.05:
        return f"{total:.7g}: make them sum to 1"
    return (
        f"{total:.7g}, not 1. If they are rounded, as 0.333 is, write fractions such as 1/3, or "
        "divide them by their sum"
    )
