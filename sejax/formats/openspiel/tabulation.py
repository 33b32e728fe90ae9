"""An OpenSpiel policy, read into a `Policy` by asking it at every state."""

import itertools
import random
from typing import Any

import numpy as np

from sejax.formats.openspiel import simulator
from sejax.formats.openspiel.locating import Locator
from sejax.formats.openspiel.simulator import State
from sejax.model.game import Game
from sejax.model.policy import Policy, from_weights

# Random episodes, which find a dependence on the distant past, and the most steps of each.
_EPISODES, _STEPS = 200, 100
_SAME = 1e-6


def tabulate(source: Any, game: Game, policy: Any, strict: bool) -> Policy:
    """Ask an OpenSpiel policy for its probabilities at every state of the imported game.

    If `strict`, the policy is also asked at the end of every other edge into a state.
    """
    locator, layout = Locator(source, game), game.layout
    plays: dict[int, list[list[float]]] = {}
    queue: list[tuple[int, State]] = []

    def visit(node: int, state: State) -> None:
        if node not in plays:
            plays[node] = _ask(policy, state)
            queue.append((node, state))
        elif strict:
            first, again = (itertools.chain(*play) for play in (plays[node], _ask(policy, state)))
            if any(abs(a - b) > _SAME for a, b in zip(first, again, strict=True)):
                raise ValueError(
                    f"the policy depends on how a state was reached, here by {state.history()}, "
                    "and a Policy cannot. Pass strict=False to use each state's first history, "
                    f"which is another policy. The state is:\n{state}"
                )

    for start in locator.starts():
        visit(*start)
    while queue:
        layer, queue = queue, []
        for node, state in layer:
            for joint in np.ndindex(layout.rows[node], layout.columns[node]):
                for reached in locator.following(node, state, *joint):
                    visit(*reached)
    generator = random.Random(0)
    for _ in range(_EPISODES * strict):
        options = list(locator.starts())
        for _ in range(_STEPS):
            if not options:
                break
            node, state = generator.choice(options)
            visit(node, state)
            joint = tuple(map(generator.randrange, (layout.rows[node], layout.columns[node])))
            options = list(locator.following(node, state, *joint))

    def table(player: int) -> Any:
        counts = (layout.rows, layout.columns)[player]
        # A game that is over before anyone moves has a state at which nobody was asked.
        weights = [w for node in range(layout.end) for w in plays.get(node, [[1], [1]])[player]]
        nodes = np.repeat(np.arange(layout.end), counts)
        return from_weights(
            game,
            player,
            np.array(weights, float),
            lambda at: f"player {player}'s policy at {game.states[nodes[at]]!r}",
        )

    return Policy(table(0), table(1))


def _ask(policy: Any, state: State) -> list[list[float]]:
    """Each player's probabilities for its legal actions."""
    both = []
    for player, legal in enumerate(simulator.legal_actions(state)):
        if len(legal) == 1:
            both.append([1.0])
            continue
        if not state.is_simultaneous_node():
            chances = policy.action_probabilities(state)
        elif isinstance(policy, simulator.pyspiel().Policy):
            chances = dict(policy.get_state_policy(state, player))
        else:
            chances = policy.action_probabilities(state, player)
        both.append([float(chances.get(action, 0)) for action in legal])
    return both
