"""A sejax policy behind OpenSpiel's `Policy` interface."""

from typing import Any

import numpy as np
from open_spiel.python import policy as openspiel_policy

from sejax.formats.openspiel import simulator
from sejax.formats.openspiel.locating import Locator
from sejax.formats.openspiel.simulator import WAIT, State
from sejax.model.game import Game
from sejax.model.policy import Policy


class PlaybackPolicy(openspiel_policy.Policy):
    def __init__(self, source: Any, game: Game, policy: Policy) -> None:
        super().__init__(source, [0, 1])
        self._layout, self._locator = game.layout, Locator(source, game)
        self._weights = [np.asarray(table, np.float64) for table in policy]

    def action_probabilities(self, state: State, player_id: int | None = None) -> dict[int, float]:
        player = state.current_player() if player_id is None else player_id
        if state.is_terminal() or state.is_chance_node():
            raise ValueError("nobody moves at a chance node or after the end of the game")
        if player not in (0, 1):
            raise ValueError("at a simultaneous state, give player_id 0 or 1")
        actions = simulator.legal_actions(state)[player]
        if actions == [WAIT]:
            return {}
        first_edge = self._layout.first_edges[self._locator.find(state)]
        weights = self._weights[player][first_edge : first_edge + len(actions)]
        # Samplers reject float32's rounding, so these sum to 1 in float64.
        return dict(zip(actions, (weights / weights.sum()).tolist(), strict=True))
