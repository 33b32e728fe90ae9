"""An imported game's features: OpenSpiel's observation of each state, and who moves there."""

from typing import Any

import numpy as np

from sejax.formats.openspiel import simulator
from sejax.formats.openspiel.locating import Locator
from sejax.model.game import Game


def table(source: Any, game: Game) -> Any:
    """A sparse `[N, F]` table, or None if `source` offers no observation tensor."""
    from scipy import sparse

    if not source.get_type().provides_observation_tensor:
        return None
    layout, locator = game.layout, Locator(source, game)
    places, values = [np.zeros(0, int)] * layout.end, [np.zeros(0, np.float32)] * layout.end
    waiting = dict(locator.starts())
    seen, width = set(waiting), source.observation_tensor_size() + 2
    while waiting:
        node, state = waiting.popitem()
        moves = [own != [simulator.WAIT] for own in simulator.legal_actions(state)]
        row = np.array([*state.observation_tensor(0), *moves], np.float32)
        places[node], values[node] = np.flatnonzero(row), row[row != 0]
        for joint in np.ndindex(layout.rows[node], layout.columns[node]):
            for successor, reached in locator.following(node, state, *joint):
                if successor not in seen:
                    seen.add(successor)
                    waiting[successor] = reached
    firsts = np.cumsum([0, *map(len, places)])
    parts = np.concatenate(values), np.concatenate(places), firsts
    return sparse.csr_array(parts, (layout.end, width))
