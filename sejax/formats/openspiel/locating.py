"""Which node of an imported game one of OpenSpiel's states is."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from sejax.formats.openspiel import simulator, supported, walk
from sejax.formats.openspiel.simulator import WAIT, WAITING, State
from sejax.model.game import Game


class Locator:
    """Finds a state by its string if only one has it, and otherwise by following its history."""

    def __init__(self, source: Any, game: Game) -> None:
        assert game.names is not None
        self._source, self._game, self._names = source, game, game.names.states
        self._successors = np.asarray(game.successors)
        self._by_round = supported.is_repeated(source) and self._names[0] == walk.round_name(0)
        uses = Counter(self._names)
        self._nodes = {name: node for node, name in enumerate(self._names) if uses[name] == 1}

    def find(self, target: State) -> int:
        if (node := self._nodes.get(self._name(target))) is not None:
            return node
        history, reached = target.history(), self.starts()
        while True:
            on_the_way = (pair for pair in reached if _leads_to(pair[1], history))
            if (found := next(on_the_way, None)) is None:
                raise self._unknown(target)
            node, state = found
            played = history[len(state.history()) :]
            if not played:
                if str(state) != str(target):
                    raise self._unknown(target)
                return node
            legal = simulator.legal_actions(state)
            if state.is_simultaneous_node():
                joint = played[:2]
            else:
                joint = [WAIT if own == [WAIT] else played[0] for own in legal]
            if not all(action in own for action, own in zip(joint, legal, strict=True)):
                raise self._unknown(target)
            reached = self.following(node, state, *map(list.index, legal, joint))

    def starts(self) -> Iterator[tuple[int, State]]:
        candidates = np.flatnonzero(np.asarray(self._game.initial) > 0)
        return self._through_chance(candidates.tolist(), self._source.new_initial_state())

    def following(
        self, node: int, state: State, row: int, column: int
    ) -> Iterator[tuple[int, State]]:
        """The decisions that can follow a joint action, each with its node."""
        rows, columns = simulator.legal_actions(state)
        edge = self._game.layout.first_edges[node] + row * len(columns) + column
        after = simulator.after(state, rows[row], columns[column])
        return self._through_chance(self._successors[edge].tolist(), after)

    def _through_chance(self, candidates: list[int], start: State) -> Iterator[tuple[int, State]]:
        game = self._game
        named: dict[Any, list[int]] = {}
        for node in set(candidates) - {game.num_states}:
            named.setdefault(self._names[node], []).append(node)
        for place, (_, state) in enumerate(simulator.outcomes(start)):
            if state.is_terminal():
                continue
            nodes = named.get(self._name(state), [])
            if len(nodes) > 1 and game.discount is None:
                nodes = [candidates[place]]
            elif len(nodes) > 1:  # without a clock, namesakes differ in who moves
                waits = [own == [WAIT] for own in simulator.legal_actions(state)]
                nodes = [node for node in nodes if self._waits(node) == waits]
            if not nodes:
                raise self._unknown(state)
            yield nodes[0], state

    def _waits(self, node: int) -> list[bool]:
        return [own == {0: WAITING} for own in self._game.actions_at(node)]

    def _name(self, state: State) -> str:
        return walk.round_name(state.move_number()) if self._by_round else str(state)

    def _unknown(self, state: State) -> ValueError:
        return ValueError(
            f"the imported game has no such state; is it from {self._source}?\n{state}"
        )


def _leads_to(state: State, history: list[int]) -> bool:
    past = state.history()
    return history[: len(past)] == past
