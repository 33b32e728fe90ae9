"""Importing an optional package, with a message that says how to install it."""

from typing import Any


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("A data frame needs sejax[pandas]: pip install pandas.") from None
    return pandas
