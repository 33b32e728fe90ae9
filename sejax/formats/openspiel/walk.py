"""Playing an OpenSpiel game forward, one layer of states at a time, within a size limit."""

import collections
import dataclasses
import itertools
import math
import random
import sys
import time
from collections.abc import Hashable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from sejax.formats import validate
from sejax.formats.edge_list import END, Builder, EdgeList, Outcome
from sejax.formats.explorer import Watch
from sejax.formats.openspiel import simulator
from sejax.formats.openspiel.simulator import State

Bounds = tuple[float, float]  # on the return from any state

_RAISE = "or raise from_openspiel's max_transitions."
_PROBES = 20
# An unbiased estimate is this many times too high with a probability of at most its inverse.
_ESTIMATE_MARGIN = 100


class _Node(NamedTuple):
    name: str
    actions: tuple[tuple[int, ...], ...]  # each player's
    action_names: tuple[tuple[str, ...], ...]
    edges: tuple[tuple[Outcome, ...], ...]  # row by row; successors count within the next layer


def explore(source: str, game: Any, limit: int, trust_strings: bool) -> tuple[EdgeList, Bounds]:
    """List a game's edges, with a state for each step at which it can occur."""
    if not trust_strings:
        if _estimate_histories(game, limit * _ESTIMATE_MARGIN) == math.inf:
            _refuse(game, limit, _advice(game, trust_strings))
        _check_repeatable(game)
    walk = _Walk(game, limit, trust_strings, has_clock=True)
    layers, starts = walk.run(game.new_initial_state())
    totals = _totals(game, walk.endings)
    bounds = min(totals) - max(walk.paid), max(totals) - min(walk.paid)
    return _edge_list(source, *_merge(layers, starts)), bounds


def explore_without_clock(
    source: str, game: Any, limit: int, trust_strings: bool
) -> tuple[EdgeList, Bounds | None]:
    """List a game's edges, with a state for each string and mover.

    There are bounds only if the game pays at its end alone, as others need not hold if discounted.
    """
    if not trust_strings and game.get_type().information.name != "ONE_SHOT":
        raise ValueError(
            f"cannot import {game} with a discount: its rules may look at the past or a clock, "
            "which a state's string does not show. Leave the discount out, or pass "
            "trust_strings=True if the string and the player to move fix all that can follow."
        )
    walk = _Walk(game, limit, trust_strings=True, has_clock=False)
    layers, starts = walk.run(simulator.without_clock(game).new_initial_state())
    states, _, chances = zip(*starts, strict=True)
    initial = np.bincount(states, chances).tolist()
    edges = _edge_list(source, layers, np.divide(initial, sum(initial)), has_clock=False)
    if walk.pays_midway:
        return edges, None
    totals = [0.0, *_totals(game, walk.endings)]
    return edges, (min(totals), max(totals))


def repeat(source: str, game: Any, limit: int) -> tuple[EdgeList, Bounds]:
    """List the edges of a `repeated_game`, which needs only one state for each round."""
    state, rounds = game.new_initial_state(), game.max_game_length()
    legal = simulator.legal_actions(state)
    if rounds * len(legal[0]) * len(legal[1]) > limit:
        _refuse(game, limit, f"Lower num_repetitions, {_RAISE}")
    paid = {joint: simulator.after(state, *joint).returns() for joint in itertools.product(*legal)}
    _totals(game, {tuple(returns) for returns in paid.values()})
    names = tuple(simulator.action_names(state, *each) for each in enumerate(legal))
    going_on, ending = (
        tuple(((successor, returns[0], 1.0),) for returns in paid.values())
        for successor in (0, END)
    )
    actions = tuple(map(tuple, legal))
    layers = [
        [_Node(round_name(played), actions, names, going_on if played + 1 < rounds else ending)]
        for played in range(rounds)
    ]
    payoffs = [game.min_utility() / rounds, game.max_utility() / rounds]
    payoffs += [returns[0] for returns in paid.values()]
    bounds = validate.loose_bounds(min(payoffs), max(payoffs), rounds)
    return _edge_list(source, layers, [1.0]), bounds


def round_name(played: int) -> str:
    return f"Round {played}"


class _Walk:
    """A breadth-first search. With a clock, each layer numbers its states from 0."""

    def __init__(self, game: Any, limit: int, trust_strings: bool, has_clock: bool) -> None:
        self.game, self.limit = game, limit
        self.trust_strings, self.has_clock = trust_strings, has_clock
        self.watch = Watch(str(game), math.inf, "Choose smaller settings.")
        self.pays_midway = game.get_type().reward_model.name != "TERMINAL"
        self.found = self.simulated = 0  # states and transitions
        self.frontier: list[tuple[State, str, float, Any]] = []  # name, return so far, actions
        self.numbers: dict[Hashable, int] = {}  # of the states that a new one may equal
        self.paid = {0.0}  # the returns so far of all states
        self.endings: set[tuple[float, ...]] = set()  # both players' final returns

    def run(self, first: State) -> tuple[list[list[_Node]], tuple[Outcome, ...]]:
        """Find the layers, and the outcomes that start an episode."""
        layers: list[list[_Node]] = []
        recent: collections.deque[Any] = collections.deque(maxlen=2)  # numbers and transitions
        with self.watch:
            starts = tuple(
                (self._discover(state, 0.0 if self.has_clock else state.returns()[0]), 0.0, chance)
                for chance, state in simulator.outcomes(first, self._count)
            )
            while self.frontier:
                frontier, self.frontier = self.frontier, []
                if self.has_clock:
                    recent.append((self.numbers, self.simulated))
                    self.numbers = {}
                layers.append([self._expand(*entry) for entry in frontier])
                if len(recent) == 2:
                    self._check_recurrence(len(layers), *recent[0])
        return layers, starts

    def _check_recurrence(self, steps: int, earlier: dict[Hashable, int], simulated: int) -> None:
        """If all states recur after two steps, predict the size at the end of the clock."""
        if earlier and earlier.keys() <= self.numbers.keys():
            rounds = (self.game.max_game_length() - steps - 2) // 2
            self._check_size(self.simulated + rounds * (self.simulated - simulated))

    def _discover(self, state: State, paid: float) -> int:
        """Add a state to the next layer unless it is known already, and return its number."""
        name = sys.intern(str(state))
        number = new = len(self.frontier) if self.has_clock else self.found
        if self.trust_strings:
            key = name, state.current_player(), paid if self.has_clock else None
            number = self.numbers.setdefault(key, new)
        if number == new:
            actions = simulator.legal_actions(state)
            # Counted before they are played, so that a large game is refused a layer sooner.
            self._count(len(actions[0]) * len(actions[1]))
            self.frontier.append((state, name, paid, actions))
            self.paid.add(paid)
            self.found += 1
        return number

    def _expand(self, state: State, name: str, paid: float, actions: Any) -> _Node:
        edges = tuple(
            tuple(
                self._outcome(reached, paid, probability)
                for probability, reached in simulator.outcomes(
                    simulator.after(state, *joint), self._count
                )
            )
            for joint in itertools.product(*actions)
        )
        if not edges or not all(edges):
            raise ValueError(f"cannot import {self.game}: this state has no way on:\n{name}")
        action_names = tuple(simulator.action_names(state, *each) for each in enumerate(actions))
        return _Node(name, tuple(map(tuple, actions)), action_names, edges)

    def _outcome(self, state: State, paid: float, probability: float) -> Outcome:
        if state.is_terminal():
            returns = tuple(state.returns())
            self.endings.add(returns)
            return END, returns[0] - paid, probability
        now_paid = state.returns()[0] if self.pays_midway else 0.0
        return self._discover(state, now_paid), now_paid - paid, probability

    def _count(self, transitions: int) -> None:
        self.simulated += transitions
        self._check_size(self.simulated)
        if time.monotonic() > self.watch.due:
            self.watch.look(self.found - len(self.frontier), self.found, self.simulated)

    def _check_size(self, transitions: int) -> None:
        if transitions > self.limit:
            _refuse(self.game, self.limit, _advice(self.game, self.trust_strings, self.has_clock))


def _merge(
    layers: list[list[_Node]], starts: tuple[Outcome, ...]
) -> tuple[list[list[_Node]], list[float]]:
    """The merged layers, and the first one's probabilities.

    Deepest layer first, states merge if their names, actions and outcomes are all equal.
    """
    merged: list[list[_Node]] = [[]]
    numbers: list[int] = []  # of the next layer's states, after merging
    for layer in reversed(layers):
        distinct: dict[_Node, int] = {}
        renumbered = (
            node._replace(edges=tuple(_renumber(edge, numbers, merged[-1]) for edge in node.edges))
            for node in layer
        )
        numbers = [distinct.setdefault(node, len(distinct)) for node in renumbered]
        merged.append(list(distinct))
    first = merged.pop()
    starts = _renumber(starts, numbers, first)
    # One first state for each start, so that playback finds namesakes here by their place too.
    merged.append([first[state] for state, _, _ in starts])
    return merged[:0:-1], [chance for _, _, chance in starts]


def _renumber(
    edge: tuple[Outcome, ...], numbers: list[int], following: list[_Node]
) -> tuple[Outcome, ...]:
    """The outcomes in the merged numbering, with those that are alike added up."""
    edge = tuple((END if s == END else numbers[s], reward, chance) for s, reward, chance in edge)
    if len(edge) == 1:
        return edge
    states = {state for state, _, _ in edge} - {END}
    if len({following[state].name for state in states}) < len(states):
        return edge  # playback can tell namesakes apart only by their place among the outcomes
    chances: dict[tuple[int, float], float] = collections.defaultdict(float)
    for state, reward, chance in edge:
        chances[state, reward] += chance
    return tuple((state, reward, chance) for (state, reward), chance in sorted(chances.items()))


def _edge_list(
    source: str, layers: list[list[_Node]], initial: Any, has_clock: bool = True
) -> EdgeList:
    builder, nodes = Builder(), [node for layer in layers for node in layer]
    for layer in layers:
        first = len(builder.counts[0]) + len(layer) if has_clock else 0  # of the next layer
        for node in layer:
            builder.add_state(node.action_names)
            for edge in node.edges:
                builder.add_edge([(END if s == END else first + s, r, p) for s, r, p in edge])
    # A waiting player plays 0.
    actions = (np.array([max(a, 0) for node in nodes for a in node.actions[p]]) for p in (0, 1))
    edges = builder.finish(source, (node.name for node in nodes), initial)
    return dataclasses.replace(edges, actions=tuple(actions))


def _totals(game: Any, endings: set[tuple[float, ...]]) -> list[float]:
    """List player 0's declared and actual returns, and refuse endings whose sums differ."""
    declared = filter(math.isfinite, (game.min_utility(), game.max_utility()))
    totals, sums = [*declared, *(ending[0] for ending in endings)], list(map(sum, endings))
    size = max(map(abs, totals), default=0)
    if not all(abs(total - sums[0]) <= 1e-6 * size for total in sums):
        raise ValueError(
            f"cannot import {game}: it is general-sum despite its type, with payoffs "
            f"that sum to {min(sums):g} and to {max(sums):g}."
        )
    return totals


def _refuse(game: Any, limit: int, advice: str) -> NoReturn:
    raise ValueError(f"cannot import {game}: {simulator.too_large(limit)}. {advice}")


def _advice(game: Any, trust_strings: bool, has_clock: bool = True) -> str:
    """Say how to import a game that is too large."""
    settings = game.get_parameters()
    counts = [k for k, v in settings.items() if type(v) is int and k not in ("horizon", "players")]
    listed = f" ({', '.join(counts)})" if counts else ""
    advice = f"smaller settings{listed}, {_RAISE}"
    if has_clock and "horizon" in settings:
        advice = f"Lower its horizon from {settings['horizon']}, choose {advice}"
        if trust_strings:
            advice += (
                " Each state counts once for each step; with discount=0.999, say, it is "
                "imported without its clock and counts once."
            )
    else:
        advice = f"Choose {advice}"
    if not trust_strings:
        advice += (
            " Every history counts, as its strings are not known to identify its states; if "
            "they do, pass trust_strings=True."
        )
    return advice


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
