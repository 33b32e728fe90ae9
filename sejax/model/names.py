"""What a game's states and actions are outside sejax."""

import collections
import contextlib
import functools
import hashlib
import numbers
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Names:
    """Read these through `Game.states`, `node_of`, `state_name` and `action_names`.

    Names are static under `jit`, which compares them on every call. They compare by a cached
    digest, so that is cheap, and a game that is imported or loaded again does not compile again.
    """

    source: str  # where the game came from, such as "openspiel:tic_tac_toe()"
    states: tuple[Hashable, ...]  # [N]
    max_actions: tuple[Hashable, ...]  # one for each of the layout's `max_actions`; None waits
    min_actions: tuple[Hashable, ...]  # and of its `min_actions`

    @functools.cached_property
    def _digest(self) -> bytes:
        parts = self.source, self.states, self.max_actions, self.min_actions
        return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).digest()

    @functools.cached_property
    def _nodes(self) -> dict[Hashable, list[int]]:
        nodes = collections.defaultdict(list)
        for node, state in enumerate(self.states):
            nodes[state].append(node)
        return dict(nodes)

    def nodes(self, state: Any) -> list[int]:
        """Find the nodes of a state, also under the name that a game file would give it."""
        with contextlib.suppress(KeyError, TypeError):  # a list is not hashable, but finds a tuple
            return self._nodes[state]
        return self._nodes.get(from_json(to_json(state)), [])

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Names) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Names(source={self.source!r})"


@dataclass(frozen=True)
class FeatureSource:
    """How to get a game's own features, which are computed only when they are asked for.

    Like names, it is static under `jit`. It compares by its `name`, which determines the table.
    """

    name: str
    # From the game to SciPy's sparse [N, F], or to None if it turns out to have no features.
    table: Callable[[Any], Any] = field(compare=False, repr=False)


def to_json(name: Any) -> Any:
    """A state or action as JSON's values. One of a type that is not built in becomes its text."""
    if isinstance(name, np.generic):
        name = name.item()
    if name is None or isinstance(name, bool | int | float | str):
        return name
    if isinstance(name, tuple | list):
        items = [to_json(item) for item in name]
        fields = getattr(name, "_fields", None)
        return {"record": [type(name).__name__, list(fields), items]} if fields else items
    if isinstance(name, frozenset | set):
        return {"set": sorted(map(to_json, name), key=repr)}
    if isinstance(name, bytes):
        return {"bytes": name.hex()}
    if isinstance(name, numbers.Rational):
        return {"fraction": [int(name.numerator), int(name.denominator)]}
    return str(name)


def from_json(value: Any) -> Hashable:
    match value:
        case list():
            return tuple(map(from_json, value))
        case {"record": [str(kind), list(fields), list(items)]}:
            return _record(kind, tuple(fields))(*map(from_json, items))
        case {"set": list(items)}:
            return frozenset(map(from_json, items))
        case {"bytes": str(digits)}:
            return bytes.fromhex(digits)
        case {"fraction": [int(numerator), int(denominator)]} if denominator:
            return Fraction(numerator, denominator)
        case dict():
            raise ValueError(f"{value!r:.60} is no state or action")
    return value


@functools.cache
def _record(kind: str, fields: tuple[str, ...]) -> Any:
    make: Any = collections.namedtuple
    record = make(kind, fields, rename=True)
    # The class is in no module, so a copy for another process is made from its description.
    record.__reduce__ = lambda self: (from_json, (to_json(self),))
    return record
