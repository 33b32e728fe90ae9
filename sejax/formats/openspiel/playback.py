"""A sejax policy behind OpenSpiel's `Policy` interface."""

from collections import Counter
from typing import Any

import numpy as np
from open_spiel.python import policy as openspiel_policy

from sejax.formats.openspiel import simulator
from sejax.formats.openspiel.simulator import WAIT, State
from sejax.model.game import Game
from sejax.model.policy import Policy


class PlaybackPolicy(openspiel_policy.Policy):
    """Finds a state by its string if only one has it, and otherwise by following its history."""

    def __init__(self, source: Any, game: Game, policy: Policy) -> None:
        super().__init__(source, [0, 1])
        assert game.names is not None
        self._layout, self._names = game.layout, game.names.states
        self._successors = np.asarray(game.successors)
        self._weights = [np.asarray(table, np.float64) for table in policy]
        uses = Counter(self._names)
        self._nodes = {name: node for node, name in enumerate(self._names) if uses[name] == 1}

    def action_probabilities(self, state: State, player_id: int | None = None) -> dict[int, float]:
        player = state.current_player() if player_id is None else player_id
        if state.is_terminal() or state.is_chance_node():
            raise ValueError("nobody moves at a chance node or after the end of the game")
        if player not in (0, 1):
            raise ValueError("at a simultaneous state, give player_id 0 or 1")
        actions = simulator.legal_actions(state)[player]
        if actions == [WAIT]:
            return {}
        node = self._nodes.get(str(state))
        first_edge = self._layout.first_edges[self._follow(state) if node is None else node]
        weights = self._weights[player][first_edge : first_edge + len(actions)]
        # Samplers reject float32's rounding, so these sum to 1 in float64.
        return dict(zip(actions, (weights / weights.sum()).tolist(), strict=True))

    def _follow(self, target: State) -> int:
        layout, history = self._layout, target.history()
        candidates, state = np.arange(layout.layer_sizes[0]), self.game.new_initial_state()
        while True:
            node, state = self._through_chance(candidates, state, history)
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
            row, column = (own.index(action) for own, action in zip(legal, joint, strict=True))
            candidates = self._successors[layout.first_edges[node] + row * len(legal[1]) + column]
            state = simulator.after(state, *joint)

    def _through_chance(
        self, candidates: np.ndarray, start: State, history: list[int]
    ) -> tuple[int, State]:
        """The next decision along `history`, and which of the `candidates` it is."""
        state = start
        while state.is_chance_node():
            state = state.child(history[len(state.history())])
        name, end = str(state), self._layout.end
        named = {node for node in candidates.tolist() if node != end and self._names[node] == name}
        if not named:
            raise self._unknown(state)
        if len(named) == 1:
            return named.pop(), state
        siblings = [reached.history() for _, reached in simulator.outcomes(start)]
        return int(candidates[siblings.index(state.history())]), state

    def _unknown(self, state: State) -> ValueError:
        return ValueError(f"the imported game has no such state; is it from {self.game}?\n{state}")
