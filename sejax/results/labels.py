"""Matching what users type to the labels of a folder's games and learners."""

import re
from collections.abc import Collection


def stored_spelling(label: str, known: Collection[str]) -> str:
    """The one of `known` that lists this label's settings in another order, or else the label."""
    if label in known or not isinstance(label, str):
        return label
    return next((other for other in known if _parts(other) == _parts(label)), label)


def _parts(label: str) -> tuple[str, list[str]]:
    name, _, settings = label.partition(":")
    return name, sorted(part.strip() for part in re.split(r",(?=\s*[\w-]+\s*=)", settings))
