"""Games and learners as users write them: `name:setting=value,...`, or a TOML table."""

import itertools
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sejax._support.files import as_path
from sejax._support.messages import normalise
from sejax.errors import InputError
from sejax.formats import SUFFIXES
from sejax.sweep import values

MAX_PAIRS = 10_000
OPENSPIEL = "openspiel:"
SIDES = "max_player", "min_player"
_VERSUS = re.compile(r"\s+vs\.?\s+", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    """One game or learner of a sweep, before its name has been looked up."""

    label: str  # its name in the results; empty for an object that is yet to be named
    source: Any  # a name, the Path of a game file, or the user's own object
    settings: dict[str, Any] = field(default_factory=dict)
    label_key: str | None = None  # a table's `label`, for a function with a setting of that name

    @property
    def typed(self) -> str | None:
        """The text that names it in a command, without its label. An object has none."""
        if self.sides:
            return " vs ".join(side.label for side in self.sides)
        if isinstance(self.source, str):
            return format_label(self.source, self.settings)
        return str(self.source) if isinstance(self.source, Path) else None

    @property
    def sides(self) -> list["Entry"]:
        """Both learners of `A vs B`, whose settings are named as in `max_player.bonus`; or none."""
        if not isinstance(self.source, str) or len(names := _VERSUS.split(self.source)) != 2:
            return []
        split: dict[str, dict[str, Any]] = {side: {} for side in SIDES}
        for key, value in self.settings.items():
            side, _, name = key.partition(".")
            if side not in split:
                raise InputError(f"Say which side has {key}, as in max_player.{key}.")
            split[side][name] = value
        pairs = zip(names, split.values(), strict=True)
        return [Entry(format_label(name, own), name, own) for name, own in pairs]

    def settings_for(self, function: Callable[..., Any], skip: int = 0) -> dict[str, Any]:
        """The settings as keyword arguments of a function whose first `skip` are passed apart."""
        takes_label = self.label_key and "label" in values.parameters(function)
        given = self.settings | ({"label": self.label_key} if takes_label else {})
        return values.check_settings(function, given, skip)


def parse_entries(given: Any, folder: Path = Path()) -> tuple[Entry, ...]:
    """Expand one item, a list of items or a `{label: item}` mapping. Paths start at `folder`."""
    values.check_nesting(given)
    if isinstance(given, Mapping) and not _is_table(given):
        labelled = (_labelled(str(label), _expand(item, folder)) for label, item in given.items())
        return tuple(itertools.chain(*labelled))
    entries: list[Entry] = []
    # An exact type test, because a user's object may be a named tuple.
    for item in given if type(given) in (list, tuple) else [given]:
        entries += _expand(item, folder)
        _check_size(len(entries))
    return tuple(entries)


def format_label(name: str, settings: Mapping[str, Any]) -> str:
    """The text that `parse_entries` reads as this name and these settings."""
    listed = ",".join(f"{key}={_format_value(value)}" for key, value in settings.items())
    return f"{name}:{listed}" if listed else name


def _is_table(item: Mapping[str, Any]) -> bool:
    return any(normalise(str(key)) == "name" for key in item)


def _labelled(label: str, entries: list[Entry]) -> list[Entry]:
    """The entries under this label. Each point of a grid adds the settings in which they differ."""
    if len(entries) == 1:
        return [replace(entries[0], label=label)]
    first = entries[0].settings
    varied = [key for key in first if any(x.settings[key] != first[key] for x in entries)]
    details = (", ".join(f"{k}={_format_value(x.settings[k])}" for k in varied) for x in entries)
    return [replace(x, label=f"{label} ({text})") for x, text in zip(entries, details, strict=True)]


def _expand(item: Any, folder: Path) -> list[Entry]:
    if isinstance(item, Mapping):
        settings = {normalise(str(key)): _as_python(value) for key, value in item.items()}
        name = settings.pop("name", None)
        if not isinstance(name, str):
            raise InputError(f'The table {dict(item)} needs a name, as in name = "decoy".')
        label = settings.pop("label", None)
        entries = _grid(name.strip(), settings) if settings else _expand(name, folder)
        if label is None:
            return entries
        if not isinstance(label, str) or not label.strip():
            raise InputError(f"The label of {name} must be text, not {label!r}.")
        return [replace(entry, label_key=label) for entry in _labelled(label.strip(), entries)]
    if not isinstance(item, str | Path):
        return [Entry("", item)]

    text = str(item).strip()
    named, _, label = text.partition(" as ")
    if label and isinstance(item, str) and (_is_file(named) or not _is_file(text)):
        return _labelled(label.strip(), _expand(named, folder))
    if text.lower().startswith(OPENSPIEL):
        # Our own settings follow the name and OpenSpiel's parameters, which stand in parentheses.
        own = re.compile(r"[:,]([^()]*)$").search(text, len(OPENSPIEL))
        name, tail = (text[: own.start()], own[1]) if own else (text, "")
        name = OPENSPIEL + name[len(OPENSPIEL) :].strip()
    elif isinstance(item, Path) or _is_file(text):
        return [Entry(text, folder / as_path(text))]
    elif _VERSUS.search(text):
        return _matches(text, folder)
    else:
        name, _, tail = (part.strip() for part in text.partition(":"))
    if name.endswith(".py"):
        example = f"{Path(name).stem}.{tail or 'Name'}"
        raise InputError(f"Name your own code as it is imported: {example}, not {text}.")
    settings = _parse_settings(tail, text)
    if any(map(_is_grid, settings.values())):
        return _grid(name, settings)
    return [Entry(text, name, settings)]


def _matches(text: str, folder: Path) -> list[Entry]:
    """Expand `A vs B` to each pair of points of the two grids."""
    if len(grids := [_expand(side, folder) for side in _VERSUS.split(text)]) != 2:
        raise InputError(f"{text!r} has more than two sides. Write A vs B.")
    _check_size(len(grids[0]) * len(grids[1]))
    entries = []
    for both in itertools.product(*grids):
        named = zip(SIDES, both, strict=True)
        settings = {f"{side}.{k}": v for side, own in named for k, v in own.settings.items()}
        label, name = (
            f"{a} vs {b}" for a, b in zip(*((x.label, x.source) for x in both), strict=True)
        )
        entries.append(Entry(label, name, settings))
    return entries


def _as_python(value: Any) -> Any:
    """A tuple, a range or a vector as a list, and NumPy's numbers as Python's."""
    if type(value) in (list, tuple, range):
        _check_size(len(value) if isinstance(value, range) else 0)
        return [_as_python(item) for item in value]
    if getattr(value, "dtype", None) is not None and getattr(value, "ndim", 2) < 2:
        # Through text, so that a float32 0.1 stays 0.1.
        is_real = value.dtype.kind == "f"
        return (np.asarray(value).astype(str).astype(float) if is_real else value).tolist()
    return value


def _is_file(text: str) -> bool:
    """Whether this names a game file, and not a family with a file among its settings."""
    has_settings = re.match(r"[\w.-]{2,}\s*:\s*[\w-]+\s*=", text)
    return text.lower().endswith(SUFFIXES) and not has_settings


def _grid(name: str, settings: dict[str, Any]) -> list[Entry]:
    axes = {key: value if _is_grid(value) else [value] for key, value in settings.items()}
    for key, axis in axes.items():
        if not axis:
            raise InputError(f"{name}: {key} is an empty list. Give it at least one value.")
    _check_size(math.prod(map(len, axes.values())))
    points = (dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values()))
    return [Entry(format_label(name, point), name, point) for point in points]


def _is_grid(value: Any) -> bool:
    """Whether this lists alternatives. A list of lists is one value, a matrix."""
    return isinstance(value, list) and not (value and _is_grid(value[0]))


def _check_size(size: int) -> None:
    if size > MAX_PAIRS:
        raise InputError(
            f"The grid has at least {size:,} points, and the limit is {MAX_PAIRS:,}. "
            "Split it into several sweeps."
        )


def _parse_settings(tail: str, whole: str) -> dict[str, Any]:
    if tail.count("[") != tail.count("]"):
        raise InputError(f"The brackets in {whole!r:.200} do not match.")
    depths = itertools.accumulate({"[": 1, "]": -1}.get(mark, 0) for mark in tail)
    if max(depths, default=0) > values.MAX_NESTING:
        raise values.too_deep()
    settings = {}
    for assignment in _split(tail):
        key, _, value = assignment.partition("=")
        if not key.strip() or not value.strip():
            raise InputError(
                f"Cannot read {assignment!r} in {whole!r}. Write NAME:setting=value,setting=value, "
                "with a grid of values in brackets: setting=[1,2]."
            )
        if normalise(key) in settings:
            raise InputError(f"{whole!r} sets {key.strip()} twice. Keep one.")
        settings[normalise(key)] = _parse_value(value.strip())
    return settings


def _split(text: str) -> Iterator[str]:
    """The pieces between the commas that stand outside brackets."""
    depth = start = 0
    for mark in re.finditer(r"[][,]|\Z", text):
        depth += {"[": 1, "]": -1}.get(mark[0], 0)
        if depth == 0 and mark[0] in (",", ""):
            if piece := text[start : mark.start()].strip():
                yield piece
            start = mark.end()


def _parse_value(text: str) -> Any:
    if text.startswith("[") and text.endswith("]"):
        return [_parse_value(piece) for piece in _split(text[1:-1])]
    return values.parse_scalar(text)


def _format_value(value: Any) -> str:
    if isinstance(value, str):
        return value
    return json.dumps(value, separators=(",", ":"), default=str)
