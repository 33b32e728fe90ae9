"""The two ways in which a sweep stops with a message rather than a traceback."""

from collections.abc import Iterable

from sejax._text import did_you_mean


class InputError(ValueError):
    """The request cannot be carried out as given. Nothing has been changed."""


class SweepError(RuntimeError):
    """A valid sweep could not go on. Its finished batches are kept."""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest known one."""
    choices = list(known)
    problem = f"Unknown {kind} {name!r}. {did_you_mean(name, choices)}".rstrip()
    return InputError(f"{problem} Choices: {', '.join(choices[:25]) or 'none'}.")
