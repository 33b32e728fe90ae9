"""An OpenSpiel game without its clock, as rules whose states are its strings and movers."""

import dataclasses
import math
from typing import Any

import numpy as np

from sejax.formats import rules
from sejax.formats.edge_list import EdgeList
from sejax.formats.openspiel import simulator, supported, walk
from sejax.formats.openspiel.simulator import State
from sejax.model.names import Names

_Key = tuple[str, int]

_NEVER = 2**28  # a horizon whose small multiples still fit OpenSpiel's integers


def without_clock(game: Any) -> Any:
    settings = game.get_parameters()
    if "horizon" not in settings:
        return game
    return simulator.pyspiel().load_game(supported.short_name(game), settings | {"horizon": _NEVER})


def explore(
    source: str, game: Any, limit: int, trust_strings: bool
) -> tuple[EdgeList, tuple[float, float] | None]:
    """The edges, and return bounds if the game declares any that hold with a discount."""
    if not trust_strings and game.get_type().information.name != "ONE_SHOT":
        raise ValueError(
            f"cannot import {game} with a discount: its rules may look at the past or a clock, "
            "which a state's string does not show. Leave the discount out, or pass "
            "trust_strings=True if the string and the player to move fix all that can follow."
        )
    played = _Rules(game, limit)
    # A state may have as many transitions as the limit, and `played` keeps their count.
    edges = rules.explore(
        played.start, played.actions, played.outcomes, None, limit + 1, 2 * limit, str(game)
    )
    assert edges.names is not None
    # A waiting player plays 0.
    numbers = np.array(edges.names.max_actions).clip(0), np.array(edges.names.min_actions).clip(0)
    states = tuple(key[0] for key in edges.names.states)  # type: ignore[index]
    names = Names(source, states, *map(tuple, played.action_names))
    bounds = None
    if game.get_type().reward_model.name == "TERMINAL":
        walk.check_sums(game, played.endings)
        declared = filter(math.isfinite, (game.min_utility(), game.max_utility()))
        totals = [0.0, *declared, *(ending[0] for ending in played.endings)]
        bounds = min(totals), max(totals)
    return dataclasses.replace(edges, names=names, actions=numbers), bounds


class _Rules:
    """An OpenSpiel game as the two functions that `rules.explore` takes.

    Relies on `rules.explore` asking for one state's actions, and then for all its outcomes.
    """

    def __init__(self, game: Any, limit: int) -> None:
        self.game, self.limit, self.simulated = game, limit, 0
        self.states: dict[_Key, State] = {}  # None once a state has had its turn
        self.current: State = None
        self.action_names: tuple[list[str], list[str]] = [], []
        self.endings: set[tuple[float, ...]] = set()
        self.start: dict[_Key, float] = {}
        first = without_clock(game).new_initial_state()
        for chance, state in simulator.outcomes(first, self._count):
            key = self._key(state)
            self.start[key] = self.start.get(key, 0) + chance

    def actions(self, key: _Key) -> tuple[list[int], list[int]]:
        self.current, self.states[key] = self.states[key], None
        legal = simulator.legal_actions(self.current)
        self._count(len(legal[0]) * len(legal[1]))
        for player, names in enumerate(self.action_names):
            names += simulator.action_names(self.current, player, legal[player])
        return legal

    def outcomes(self, key: _Key, *joint: int) -> list[tuple[float, _Key | None, float]]:
        paid, found = self.current.returns()[0], []
        for chance, state in simulator.outcomes(simulator.after(self.current, *joint), self._count):
            returns = state.returns()
            if state.is_terminal():
                self.endings.add(tuple(returns))
            following = None if state.is_terminal() else self._key(state)
            found.append((chance, following, returns[0] - paid))
        return found

    def _key(self, state: State) -> _Key:
        key = str(state), int(state.current_player())
        self.states.setdefault(key, state)
        return key

    def _count(self, transitions: int) -> None:
        self.simulated += transitions
        if self.simulated > self.limit:
            walk.refuse(self.game, self.limit, f"Choose {walk.smaller_settings(self.game)}")
