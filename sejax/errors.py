"""The errors with which sejax stops with a message rather than a traceback."""

from typing import Any


class InputError(ValueError):
    """The request cannot be carried out as given. Nothing has been changed."""


class SweepError(RuntimeError):
    """A valid sweep could not go on. Its finished batches are kept."""


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("A data frame needs sejax[pandas]: pip install pandas.") from None
    return pandas
