"""Matching OpenSpiel's states with an imported game's nodes, to read features and policies."""

import itertools
import random
from collections import Counter, deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from sejax.formats.openspiel import simulator, walk
from sejax.formats.openspiel.simulator import WAIT, WAITING, State
from sejax.model.game import Game
from sejax.model.policy import Policy, from_weights

# Random episodes, which find a dependence on the distant past, and the most steps of each.
_EPISODES, _STEPS = 200, 100
_SAME = 1e-6


class Locator:
    """Finds a state by its string if only one has it, and otherwise by following its history."""

    def __init__(self, source: Any, game: Game) -> None:
        assert game.names is not None
        self._source, self._game, self._names = source, game, game.names.states
        self._successors = np.asarray(game.successors)
        self._by_round = simulator.is_repeated(source) and self._names[0] == walk.round_name(0)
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
            reached = self._following(node, state, *map(list.index, legal, joint))

    def arrivals(self) -> Iterator[tuple[int, State]]:
        """Yield the node and the state at each start and at the end of each edge, breadth first."""
        seen, queue = set(), deque([self.starts()])
        while queue:
            for node, state in queue.popleft():
                yield node, state
                if node not in seen:
                    seen.add(node)
                    queue.append(self.successors(node, state))

    def random_play(self, generator: random.Random) -> Iterator[tuple[int, State]]:
        """Yield the nodes and the states of one random episode."""
        layout, options = self._game.layout, list(self.starts())
        while options:
            node, state = generator.choice(options)
            yield node, state
            joint = tuple(map(generator.randrange, (layout.rows[node], layout.columns[node])))
            options = list(self._following(node, state, *joint))

    def successors(self, node: int, state: State) -> Iterator[tuple[int, State]]:
        for joint in np.ndindex(self._game.layout.rows[node], self._game.layout.columns[node]):
            yield from self._following(node, state, *joint)

    def starts(self) -> Iterator[tuple[int, State]]:
        candidates = np.flatnonzero(np.asarray(self._game.initial) > 0)
        return self._through_chance(candidates.tolist(), self._source.new_initial_state())

    def _following(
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


def observations(source: Any, game: Game) -> Any:
    """Tabulate player 0's observations and who moves as a sparse `[N, F]`, if `source` has any."""
    from scipy import sparse

    if not source.get_type().provides_observation_tensor:
        return None
    nodes, locator = game.num_states, Locator(source, game)
    places, values = [np.zeros(0, int)] * nodes, [np.zeros(0, np.float32)] * nodes
    waiting = dict(locator.starts())
    seen = set(waiting)
    # An observation may show the history, as in dots_and_boxes, so this order fixes the features.
    while waiting:
        node, state = waiting.popitem()
        moves = [own != [WAIT] for own in simulator.legal_actions(state)]
        row = np.array([*state.observation_tensor(0), *moves], np.float32)
        places[node], values[node] = np.flatnonzero(row), row[row != 0]
        for successor, reached in locator.successors(node, state):
            if successor not in seen:
                seen.add(successor)
                waiting[successor] = reached
    parts = np.concatenate(values), np.concatenate(places), np.cumsum([0, *map(len, places)])
    return sparse.csr_array(parts, (nodes, source.observation_tensor_size() + 2))


def tabulate(source: Any, game: Game, policy: Any, strict: bool) -> Policy:
    """Ask an OpenSpiel policy for its probabilities at every state of the imported game.

    If `strict`, the policy is also asked at the end of every other edge into a state.
    """
    locator, layout = Locator(source, game), game.layout
    plays: dict[int, list[list[float]]] = {}
    generator = random.Random(0)
    episodes = (locator.random_play(generator) for _ in range(_EPISODES * strict))
    visits = itertools.chain(locator.arrivals(), *(itertools.islice(e, _STEPS) for e in episodes))
    for node, state in visits:
        if node not in plays:
            plays[node] = _ask(policy, state)
        elif strict:
            first, again = (itertools.chain(*play) for play in (plays[node], _ask(policy, state)))
            if any(abs(a - b) > _SAME for a, b in zip(first, again, strict=True)):
                raise ValueError(
                    f"the policy depends on how a state was reached, here by {state.history()}, "
                    "and a Policy cannot. Pass strict=False to use each state's first history, "
                    f"which is another policy. The state is:\n{state}"
                )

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
