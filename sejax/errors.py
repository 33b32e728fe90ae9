"""The two ways in which a sweep stops with a message rather than a traceback."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The request cannot be carried out as given. Nothing has been changed."""


class SweepError(RuntimeError):
    """A valid sweep could not go on. Its finished batches are kept."""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest known one."""
    choices = list(known)
    nearest = difflib.get_close_matches(name, choices, n=1)
    guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(choices[:25]) or "none"
    return InputError(f"Unknown {kind} {name!r}.{guess} Choices: {listed}.")
