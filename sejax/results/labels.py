"""Matching what users type to the labels of a folder's games and learners."""

import contextlib
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

from sejax._text import normalise
from sejax.errors import InputError, unknown
from sejax.parsing import values
from sejax.parsing.entries import Entry, parse_entries

Part = Literal["game", "learner"]
Record = Mapping[str, Any]  # a pair's entry in sweep.json


def stored_spelling(label: str, known: Collection[str]) -> str:
    """The one of `known` that lists this label's settings in another order, or else the label."""
    if label in known or not isinstance(label, str):
        return label
    return next((other for other in known if _pieces(other) == _pieces(label)), label)


def matching(
    records: Sequence[Record], part: Part, wanted: Any, only_exact_if_any: bool = False
) -> set[str]:
    """The labels of the games or learners that a label, a name with settings, or a list names.

    Raises:
        InputError: if an item matches nothing. It lists what there is.
    """
    labels = list(dict.fromkeys(record[part] for record in records))
    if wanted is None:
        return set(labels)
    items = list(wanted) if isinstance(wanted, list | tuple | set) else [wanted]
    if not items:
        raise InputError(f"The list of {part}s is empty. Choices: {', '.join(labels)}.")
    found = set()
    for item in items:
        own = {item} if item in labels else set()
        if not (own and only_exact_if_any):
            with contextlib.suppress(InputError):  # a label need not read as a name
                for entry in parse_entries(item):
                    own |= {record[part] for record in records if _fits(record, part, entry)}
        if not own:
            raise unknown(part, str(item), labels)
        found |= own
    return found


def as_typed(record: Record, part: Part) -> str:
    """The text that names this game or learner in a command, with its label if it has its own."""
    typed = record.get("typed", {}).get(part) or record[part]
    return (
        typed if typed == stored_spelling(record[part], [typed]) else f"{typed} as {record[part]}"
    )


def _fits(record: Record, part: Part, wanted: Entry) -> bool:
    definition = record[f"{part}_definition"]
    typed = record.get("typed", {}).get(part) or record[part]
    names = [definition["name"], typed, typed.rpartition(":")[0], typed.partition(":")[0]]
    if " vs " in definition["name"]:  # which one side's name must not match
        names[2:] = [re.sub(r":.*?(?= vs |$)", "", typed)]
    settings = {normalise(name): value for name, value in definition["settings"].items()}
    return normalise(str(wanted.source)) in map(normalise, names) and all(
        name in settings and _is_same(settings[name], value)
        for name, value in wanted.settings.items()
    )


def _is_same(stored: Any, typed: Any) -> bool:
    if isinstance(stored, str) and isinstance(typed, str):
        return normalise(stored) == normalise(typed)
    return stored == values.parse_fraction(typed)


def _pieces(label: str) -> tuple[str, list[str]]:
    name, _, settings = label.partition(":")
    return name, sorted(piece.strip() for piece in re.split(r",(?=\s*[\w-]+\s*=)", settings))
