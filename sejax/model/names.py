"""What a game's states and actions are called outside sejax."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True, eq=False, repr=False)
class Names:
    """Read these through `Game.state_name` and `Game.action_names`.

    Names are static under `jit`, which compares them on every call. They compare by a cached
    digest, so that is cheap, and a game that is imported or loaded again does not compile again.
    """

    source: str  # where the game came from, such as "openspiel:tic_tac_toe()"
    states: tuple[str, ...]  # [N]
    max_actions: tuple[str, ...]  # one for each of the layout's `max_actions`
    min_actions: tuple[str, ...]  # and of its `min_actions`

    @cached_property
    def _digest(self) -> bytes:
        parts = self.source, self.states, self.max_actions, self.min_actions
        return hashlib.sha256(json.dumps(parts).encode()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Names) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Names(source={self.source!r})"
