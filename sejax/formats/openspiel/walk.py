"""Playing an OpenSpiel game forward, one layer of states at a time, within a size limit."""

import itertools
import math
import random
import sys
from collections.abc import Hashable
from typing import Any, NamedTuple, NoReturn

from sejax.formats.openspiel import simulator
from sejax.formats.openspiel.simulator import WAIT, State

END = -1  # the successor that ends the episode

Outcome = tuple[int, float, float]  # the state in the next layer, the reward, the probability

_PROBES = 20
# An unbiased estimate is this many times too high with a probability of at most its inverse.
_ESTIMATE_MARGIN = 100


class Node(NamedTuple):
    name: str
    actions: tuple[tuple[int, ...], ...]  # each player's
    action_names: tuple[tuple[str, ...], ...]
    edges: tuple[tuple[Outcome, ...], ...]  # for each joint action, row by row


def explore(
    game: Any, limit: int, trust_strings: bool
) -> tuple[list[list[Node]], tuple[Outcome, ...], tuple[float, float]]:
    """The layers, the outcomes that start an episode, and bounds on the return from any state."""
    walk = _Walk(game, limit, trust_strings)
    if not trust_strings and _estimate_histories(game, limit * _ESTIMATE_MARGIN) == math.inf:
        walk.refuse()
    starts = tuple(
        (walk.discover(state, 0.0), 0.0, probability)
        for probability, state in simulator.outcomes(game.new_initial_state(), walk.count)
    )
    layers: list[list[Node]] = []
    while walk.frontier:
        layers.append(walk.expand_layer(len(layers)))
    return layers, starts, walk.return_bounds()


class _Walk:
    def __init__(self, game: Any, limit: int, trust_strings: bool) -> None:
        self.game, self.limit, self.trust_strings = game, limit, trust_strings
        self.pays_midway = game.get_type().reward_model.name != "TERMINAL"
        self.simulated = 0
        self.frontier: list[tuple[State, str, float, Any]] = []  # name, return so far, actions
        self.numbers: dict[Hashable, int] = {}  # of the frontier's states, if strings are trusted
        self.last_numbers: dict[Hashable, int] = {}  # of the layer before
        self.paid = {0.0}  # the returns so far of all states
        self.endings: set[tuple[float, ...]] = set()  # both players' final returns

    def discover(self, state: State, paid: float) -> int:
        """The number of `state` in the next layer."""
        name, number = sys.intern(str(state)), len(self.frontier)
        if self.trust_strings:
            number = self.numbers.setdefault((name, state.current_player(), paid), number)
        if number == len(self.frontier):
            actions = simulator.legal_actions(state)
            # Counted before they are played, so that a large game is refused a layer sooner.
            self.count(len(actions[0]) * len(actions[1]))
            self.frontier.append((state, name, paid, actions))
            self.paid.add(paid)
        return number

    def expand_layer(self, step: int) -> list[Node]:
        frontier, earlier, simulated = self.frontier, self.last_numbers, self.simulated
        self.frontier, self.numbers, self.last_numbers = [], {}, self.numbers
        layer = [self._expand(*entry) for entry in frontier]
        if earlier and earlier.keys() <= self.numbers.keys():
            # All states recur after two steps, so they will until the game's clock runs out.
            rounds = (self.game.max_game_length() - step - 3) // 2
            if self.simulated + rounds * (self.simulated - simulated) > self.limit:
                self.refuse()
        return layer

    def _expand(self, state: State, name: str, paid: float, actions: Any) -> Node:
        edges = tuple(
            tuple(
                self._outcome(reached, paid, probability)
                for probability, reached in simulator.outcomes(
                    simulator.after(state, *joint), self.count
                )
            )
            for joint in itertools.product(*actions)
        )
        if not edges or not all(edges):
            raise ValueError(f"cannot import {self.game}: this state has no way on:\n{name}")
        action_names = tuple(
            tuple(
                "wait" if a == WAIT else sys.intern(state.action_to_string(player, a)) for a in own
            )
            for player, own in enumerate(actions)
        )
        return Node(name, tuple(map(tuple, actions)), action_names, edges)

    def _outcome(self, state: State, paid: float, probability: float) -> Outcome:
        if state.is_terminal():
            returns = tuple(state.returns())
            self.endings.add(returns)
            return END, returns[0] - paid, probability
        now_paid = state.returns()[0] if self.pays_midway else 0.0
        return self.discover(state, now_paid), now_paid - paid, probability

    def return_bounds(self) -> tuple[float, float]:
        """From the utilities that the game declares, widened if its endings exceed them."""
        declared = filter(math.isfinite, (self.game.min_utility(), self.game.max_utility()))
        totals = [*declared, *(ending[0] for ending in self.endings)]
        sums = [sum(ending) for ending in self.endings]
        if not all(abs(total - sums[0]) <= 1e-6 * max(map(abs, totals)) for total in sums):
            raise ValueError(
                f"cannot import {self.game}: it is general-sum despite its type, with payoffs "
                f"that sum to {min(sums):g} and to {max(sums):g}."
            )
        return min(totals) - max(self.paid), max(totals) - min(self.paid)

    def count(self, transitions: int) -> None:
        self.simulated += transitions
        if self.simulated > self.limit:
            self.refuse()

    def refuse(self) -> NoReturn:
        message = (
            f"cannot import {self.game}: it is too large, with more than {self.limit:,} "
            "transitions. Choose smaller settings, or raise from_openspiel's max_transitions."
        )
        if not self.trust_strings:
            message += (
                " Every history counts, as its strings are not known to identify its states; if "
                "they do, pass trust_strings=True."
            )
        raise ValueError(message)


def _estimate_histories(game: Any, most: float) -> float:
    """Knuth's estimate of the size of the game tree from random play, or infinity past `most`."""
    generator, estimate = random.Random(0), 0.0
    for _ in range(_PROBES):
        state, width = game.new_initial_state(), 1 / _PROBES
        while not state.is_terminal():
            if state.is_chance_node():
                events = [action for action, chance in state.chance_outcomes() if chance > 0]
                choices = [events, [WAIT]]
            else:
                choices = list(simulator.legal_actions(state))
            width *= len(choices[0]) * len(choices[1])
            estimate += width
            if estimate > most:
                return math.inf
            if not width:
                break
            state = simulator.after(state, *map(generator.choice, choices))
    return estimate
