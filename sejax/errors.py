"""The two ways in which a sweep stops with a message rather than a traceback."""

import difflib
import os
import traceback
from collections.abc import Iterable
from pathlib import Path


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


def as_path(given: str | os.PathLike[str]) -> Path:
    """A path that a user typed, with `~` expanded."""
    if "\0" in str(given):
        raise InputError(f"{given!r} is no path: it holds a null character.")
    try:
        return Path(given).expanduser()
    except RuntimeError:
        home = Path(given).parts[0]
        raise InputError(f"There is no home folder {home} for {given}. Give a full path.") from None


def portable(error: BaseException) -> Exception:
    """A worker's error, as the sweep's process can unpickle it without the code that raised it."""
    if type(error) in (InputError, SweepError):
        return type(error)(str(error))  # type: ignore[return-value]
    return SweepError(f"A worker failed.\n\n{''.join(traceback.format_exception(error)).strip()}")
