"""Playing an OpenSpiel game forward, one layer of states at a time, within a size limit."""

import itertools
import math
import random
import sys
import time
from collections.abc import Hashable
from typing import Any, NamedTuple, NoReturn

from sejax.formats import validate
from sejax.formats.edge_list import END
from sejax.formats.openspiel import simulator, supported
from sejax.formats.openspiel.simulator import State
from sejax.formats.watch import Watch

Outcome = tuple[int, float, float]  # the state in the next layer, the reward, the probability

_PROBES = 20
# An unbiased estimate is this many times too high with a probability of at most its inverse.
_ESTIMATE_MARGIN = 100


class Node(NamedTuple):
    name: str
    actions: tuple[tuple[int, ...], ...]  # each player's
    action_names: tuple[tuple[str, ...], ...]
    edges: tuple[tuple[Outcome, ...], ...]  # for each joint action, row by row


Layers = tuple[list[list[Node]], tuple[Outcome, ...], tuple[float, float]]


def explore(game: Any, limit: int, trust_strings: bool) -> Layers:
    """The layers, the outcomes that start an episode, and bounds on the return from any state."""
    with Watch(str(game), math.inf, "Choose smaller settings.") as watch:
        walk = _Walk(game, limit, trust_strings, watch)
        if not trust_strings:
            if _estimate_histories(game, limit * _ESTIMATE_MARGIN) == math.inf:
                walk.refuse()
            _check_repeatable(game)
        starts = tuple(
            (walk.discover(state, 0.0), 0.0, probability)
            for probability, state in simulator.outcomes(game.new_initial_state(), walk.count)
        )
        layers: list[list[Node]] = []
        while walk.frontier:
            layers.append(walk.expand_layer(len(layers)))
    return layers, starts, walk.return_bounds()


def repeat(game: Any, limit: int) -> Layers:
    """Build the layers of a `repeated_game`, which needs only one state for each round."""
    state, rounds = game.new_initial_state(), game.max_game_length()
    legal = simulator.legal_actions(state)
    if rounds * len(legal[0]) * len(legal[1]) > limit:
        refuse(game, limit, "Lower num_repetitions")
    paid = {joint: simulator.after(state, *joint).returns() for joint in itertools.product(*legal)}
    check_sums(game, {tuple(returns) for returns in paid.values()})
    names = tuple(simulator.action_names(state, *each) for each in enumerate(legal))
    going_on, ending = (
        tuple(((successor, returns[0], 1.0),) for returns in paid.values())
        for successor in (0, END)
    )
    actions = tuple(map(tuple, legal))
    layers = [
        [Node(round_name(played), actions, names, going_on if played + 1 < rounds else ending)]
        for played in range(rounds)
    ]
    payoffs = [game.min_utility() / rounds, game.max_utility() / rounds]
    payoffs += [returns[0] for returns in paid.values()]
    return layers, ((0, 0.0, 1.0),), validate.loose_bounds(min(payoffs), max(payoffs), rounds)


def round_name(played: int) -> str:
    return f"Round {played}"


def refuse(game: Any, limit: int, advice: str, more: str = "") -> NoReturn:
    raise ValueError(
        f"cannot import {game}: {supported.too_large(limit)}. {advice}, or raise "
        f"from_openspiel's max_transitions.{more}"
    )


def smaller_settings(game: Any) -> str:
    counts = [key for key, value in game.get_parameters().items() if type(value) is int]
    listed = ", ".join(key for key in counts if key not in ("horizon", "players"))
    return "smaller settings" + f" ({listed})" * bool(listed)


def check_sums(game: Any, endings: set[tuple[float, ...]]) -> None:
    sums = [sum(ending) for ending in endings]
    declared = filter(math.isfinite, (game.min_utility(), game.max_utility()))
    size = max(map(abs, [0, *declared, *(ending[0] for ending in endings)]))
    if not all(abs(total - sums[0]) <= 1e-6 * size for total in sums):
        raise ValueError(
            f"cannot import {game}: it is general-sum despite its type, with payoffs "
            f"that sum to {min(sums):g} and to {max(sums):g}."
        )


class _Walk:
    def __init__(self, game: Any, limit: int, trust_strings: bool, watch: Watch) -> None:
        self.watch, self.found = watch, 0
        self.game, self.limit, self.trust_strings = game, limit, trust_strings
        self.pays_midway = game.get_type().reward_model.name != "TERMINAL"
        self.simulated = self.last_simulated = 0  # so far, and before the last layer
        self.frontier: list[tuple[State, str, float, Any]] = []  # name, return so far, actions
        self.numbers: dict[Hashable, int] = {}  # of the frontier's states, if strings are trusted
        self.last_numbers: dict[Hashable, int] = {}  # of the layer before
        self.paid = {0.0}  # the returns so far of all states
        self.endings: set[tuple[float, ...]] = set()  # both players' final returns

    def discover(self, state: State, paid: float) -> int:
        """Add a state to the next layer unless it is there already, and return its number."""
        name, number = sys.intern(str(state)), len(self.frontier)
        if self.trust_strings:
            number = self.numbers.setdefault((name, state.current_player(), paid), number)
        if number == len(self.frontier):
            actions = simulator.legal_actions(state)
            # Counted before they are played, so that a large game is refused a layer sooner.
            self.count(len(actions[0]) * len(actions[1]))
            self.frontier.append((state, name, paid, actions))
            self.paid.add(paid)
            self.found += 1
        return number

    def expand_layer(self, step: int) -> list[Node]:
        frontier, earlier = self.frontier, self.last_numbers
        two_steps_ago, self.last_simulated = self.last_simulated, self.simulated
        self.frontier, self.numbers, self.last_numbers = [], {}, self.numbers
        layer = [self._expand(*entry) for entry in frontier]
        if earlier and earlier.keys() <= self.numbers.keys():
            # All states recur after two steps, so they will until the game's clock runs out.
            rounds = (self.game.max_game_length() - step - 3) // 2
            if self.simulated + rounds * (self.simulated - two_steps_ago) > self.limit:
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
        action_names = tuple(simulator.action_names(state, *each) for each in enumerate(actions))
        return Node(name, tuple(map(tuple, actions)), action_names, edges)

    def _outcome(self, state: State, paid: float, probability: float) -> Outcome:
        if state.is_terminal():
            returns = tuple(state.returns())
            self.endings.add(returns)
            return END, returns[0] - paid, probability
        now_paid = state.returns()[0] if self.pays_midway else 0.0
        return self.discover(state, now_paid), now_paid - paid, probability

    def return_bounds(self) -> tuple[float, float]:
        """Derive return bounds from the game's declared utilities and its endings."""
        declared = filter(math.isfinite, (self.game.min_utility(), self.game.max_utility()))
        totals = [*declared, *(ending[0] for ending in self.endings)]
        check_sums(self.game, self.endings)
        return min(totals) - max(self.paid), max(totals) - min(self.paid)

    def count(self, transitions: int) -> None:
        self.simulated += transitions
        if self.simulated > self.limit:
            self.refuse()
        if time.monotonic() > self.watch.due:
            self.watch.look(self.found - len(self.frontier), self.found, self.simulated)

    def refuse(self) -> NoReturn:
        advice, more = f"Choose {smaller_settings(self.game)}", ""
        if "horizon" in self.game.get_parameters():
            horizon = self.game.get_parameters()["horizon"]
            advice = f"Lower its horizon from {horizon}, choose {smaller_settings(self.game)}"
            if self.trust_strings:
                more = (
                    " Each state counts once for each step; with discount=0.999, say, it is "
                    "imported without its clock and counts once."
                )
        if not self.trust_strings:
            more = (
                " Every history counts, as its strings are not known to identify its states; if "
                "they do, pass trust_strings=True."
            )
        refuse(self.game, self.limit, advice, more)


def _estimate_histories(game: Any, most: float) -> float:
    """Knuth's estimate of the size of the game tree from random play, or infinity past `most`."""
    generator, estimate = random.Random(0), 0.0
    for _ in range(_PROBES):
        width = 1 / _PROBES
        for _, ways in simulator.random_episode(game, generator):
            width *= ways
            estimate += width
            if estimate > most:
                return math.inf
    return estimate


def _check_repeatable(game: Any) -> None:
    """Refuse a game that is found to hold chance of its own, whatever its type says."""
    for seed in range(_PROBES):
        first, second = (
            [(ways, ways or state.returns()) for state, ways in episode]
            for episode in (simulator.random_episode(game, random.Random(seed)) for _ in range(2))
        )
        if first != second:
            raise ValueError(
                f"cannot import {game}: the same moves, played twice, ended differently. sejax "
                "needs all chance in chance nodes, with its probabilities."
            )
