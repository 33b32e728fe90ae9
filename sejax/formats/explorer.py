"""A game from its rules: every state that they reach, each asked about once."""

import contextlib
import dataclasses
import itertools
import time
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
import psutil
from jax.core import Tracer

from sejax._support import checks
from sejax._support.messages import brief, format_bytes, not_one
from sejax.formats import validate
from sejax.formats.edge_list import END, Builder, EdgeList
from sejax.formats.validate import ALMOST_ZERO
from sejax.model.names import to_json

Actions = Callable[[Any], tuple[Iterable[Any], Iterable[Any]]]
Outcomes = Callable[[Any, Any, Any], Iterable[tuple[Any, Any, Any]]]

PATIENCE = 2.0  # seconds before progress is shown

_INTERVAL = 0.02  # seconds between looks at the memory
# Python hashes nested tuples by recursion, and crashes on very deep ones.
_MOST_NESTING = 200
_BYTES_PER_STATE = 1_000  # on average, of what the rules may allocate
_MOST_BITS = 10_000  # of a number in a state; Python refuses to print much longer ones
_PLAIN = (float, int)
_SEQUENCES = (list, tuple)
_WAITS = (None,)
_GROWING = (
    "If a state holds a clock, a score or a history that grows without end, leave that out or "
    "give a horizon; and equal states must compare equal. If the game is that large, raise {}."
)


def explore(
    start: Any,
    actions: Actions,
    outcomes: Outcomes,
    horizon: int | None,
    max_states: int,
    max_transitions: int,
) -> EdgeList:
    """List the states and edges that the rules reach, breadth first and up to the horizon."""
    for name, rule in (("actions", actions), ("outcomes", outcomes)):
        if not callable(rule):
            raise ValueError(f"{name} must be a function, not {brief(rule)}")
    checks.whole_number("max_states", max_states)
    checks.whole_number("max_transitions", max_transitions)
    starts = _starts(start)
    explorer = _Explorer(actions, outcomes, list(starts), max_states, max_transitions)
    explorer.run(horizon)
    return explorer.edge_list(list(starts.values()))


def _starts(start: Any) -> dict[Hashable, float]:
    if hasattr(start, "to_dict") and start.__hash__ is None:  # pandas' Series
        start = start.to_dict()
    if not isinstance(start, Mapping):
        start = {_hashable(start, "start is"): 1}
    if None in start:
        raise ValueError("start cannot be None, which stands for the end of an episode")
    chances = {state: checks.real(chance) for state, chance in start.items()}
    for state, chance in chances.items():
        if chance is None or not chance >= 0:
            raise ValueError(
                f"start gives {brief(state)} the probability {brief(start[state])}. A dictionary "
                "there means {state: probability}."
            )
    total = sum(filter(None, chances.values()))
    if abs(total - 1) > validate.ROUNDING:
        raise ValueError(f"start's probabilities sum to {not_one(total)}")
    return {state: chance / total for state, chance in chances.items() if chance}


def _hashable(state: Any, subject: str) -> Hashable:
    try:
        hash(state)
    except TypeError:
        raise ValueError(
            f"{subject} {brief(state)}, which is not hashable: make a state of tuples, strings "
            "and numbers, without lists, sets, dictionaries or arrays"
        ) from None
    return state


class _Explorer(Builder):
    def __init__(
        self,
        actions: Actions,
        outcomes: Outcomes,
        starts: list[Hashable],
        max_states: int,
        max_transitions: int,
    ) -> None:
        super().__init__()
        self.actions, self.outcomes = actions, outcomes
        self.max_states, self.max_transitions = max_states, max_transitions
        self.states = starts
        self.numbers = {None: END} | {state: number for number, state in enumerate(starts)}
        # The traced probabilities and the traced rewards, by outcome.
        self.traced: tuple[dict[int, Any], dict[int, Any]] = {}, {}

    def run(self, horizon: int | None) -> None:
        step, layer_end = 1, len(self.states)
        allowance = max(self.max_states, checks.MOST_STATES) * _BYTES_PER_STATE
        allowance += (
            max(self.max_transitions - checks.MOST_TRANSITIONS, 0) * checks.BYTES_PER_OUTCOME
        )
        with Watch("the rules", allowance, _GROWING.format("max_states")) as watch:
            for number, state in enumerate(self.states):  # which grow meanwhile
                if number == layer_end:
                    step, layer_end = step + 1, len(self.states)
                if time.monotonic() > watch.due:
                    watch.look(number, len(self.states), len(self.successors))
                    self._check_latest()
                for a, b in itertools.product(*self._legal(state)):
                    self._ask_outcomes(state, a, b, is_last=step == horizon)
                if len(self.states) > self.max_states:
                    raise self._too_large(f"{self.max_states:,} states", "max_states")

    def _legal(self, state: Hashable) -> tuple[tuple[Any, ...], ...]:
        try:
            pair = self.actions(state)
        except Exception as error:
            error.add_note(f"sejax had called actions({brief(state)})")
            raise
        is_plain = type(pair) is tuple and len(pair) == 2
        if not (is_plain and type(pair[0]) in _SEQUENCES and type(pair[1]) in _SEQUENCES):
            pair = self._two_lists(state, pair)
        # Copies, as the rules may change their lists.
        legal = tuple(pair[0]) or _WAITS, tuple(pair[1]) or _WAITS
        if len(self.successors) + len(legal[0]) * len(legal[1]) > self.max_transitions:
            raise self._too_many_transitions()
        for own in legal:
            if len(own) > 1:
                _check_distinct(state, own)
        self.add_state(legal)
        return legal

    def _two_lists(self, state: Hashable, pair: Any) -> tuple[list[Any], list[Any]]:
        both = tuple(itertools.islice(pair, 3)) if _iterable(pair) else ()
        if len(both) != 2 or any(isinstance(own, str) or not _iterable(own) for own in both):
            raise ValueError(
                f"actions({brief(state)}) returned {brief(pair)}. Return two lists: the max "
                "player's actions and the min player's, with [] for one who waits."
            )
        return self._listed(both[0]), self._listed(both[1])

    def _listed(self, items: Iterable[Any]) -> list[Any]:
        if isinstance(items, set | frozenset):  # whose order differs between processes
            plain = all(isinstance(item, _PLAIN) for item in items)
            return sorted(items, key=None if plain else lambda item: repr(to_json(item)))
        listed = list(itertools.islice(items, self.max_transitions + 1))
        if len(listed) > self.max_transitions:
            raise self._too_many_transitions()
        return listed

    def _set_aside(self, probability: Any, reward: Any) -> tuple[Any, Any]:
        """Store the next outcome's traced numbers, and return placeholders for them."""
        pair = [probability, reward]
        if isinstance(probability, Tracer) or not ALMOST_ZERO <= probability <= 0:
            for which, traced in enumerate(self.traced):
                if isinstance(pair[which], Tracer) and jnp.shape(pair[which]) == ():
                    traced[len(self.successors)], pair[which] = pair[which], 1
        return pair[0], pair[1]

    def _ask_outcomes(self, state: Hashable, a: Any, b: Any, is_last: bool) -> None:
        numbers, successors = self.numbers, self.successors
        before = len(successors)
        try:
            listed = self.outcomes(state, a, b)
            if type(listed) is not list and _iterable(listed):
                listed = listed if isinstance(listed, dict) else self._listed(listed)
        except Exception as error:
            error.add_note(f"sejax had called {_call(state, a, b)}")
            raise
        outcome = None
        if isinstance(listed, dict):
            raise _malformed(_call(state, a, b), listed, outcome)
        try:
            for outcome in listed:
                probability, following, reward = outcome
                if type(probability) not in _PLAIN or type(reward) not in _PLAIN:
                    probability, reward = self._set_aside(probability, reward)
                if ALMOST_ZERO <= probability <= 0:
                    continue
                number = numbers.get(following)
                if is_last:
                    number = END
                elif number is None:
                    number = numbers[following] = len(self.states)
                    self.states.append(following)
                self.probabilities.append(probability)
                self.rewards.append(reward)
                successors.append(number)
        except (TypeError, ValueError, OverflowError):
            raise _malformed(_call(state, a, b), listed, outcome) from None
        if len(successors) == before:
            raise ValueError(
                f"{_call(state, a, b)} returned no possible outcome. To end the episode there, "
                "return [(1, None, reward)]."
            )
        if len(successors) > self.max_transitions:
            raise self._too_many_transitions()
        self.supports.append(len(successors) - before)

    def _check_latest(self) -> None:
        """Refuse a state that has grown so that hashing it would soon hang or crash."""
        level, problem = [self.states[-1]], f"is nested more than {_MOST_NESTING} deep"
        for _ in range(_MOST_NESTING):
            exact = (item for item in level if isinstance(item, int | Fraction))
            if any((n.numerator * n.denominator).bit_length() > _MOST_BITS for n in exact):
                problem = f"holds a number of more than {_MOST_BITS:,} bits"
                break
            inner = (item for each in level if isinstance(each, tuple | frozenset) for item in each)
            if not (level := list({id(item): item for item in inner}.values())):
                return
        raise ValueError(
            f"the rules reach a state that {problem}. Leave what grows out of the state, or give "
            "a horizon."
        )

    def _too_many_transitions(self) -> ValueError:
        return self._too_large(f"{self.max_transitions:,} transitions", "max_transitions")

    def _too_large(self, size: str, setting: str) -> ValueError:
        return ValueError(
            f"the rules reach more than {size}; the latest state is {brief(self.states[-1])}. "
            + _GROWING.format(setting)
        )

    def edge_list(self, initial: list[float]) -> EdgeList:
        self._check_latest()
        edges = self.finish("rules", self.states, initial)
        chances, rewards = map(_with_traced, (edges.probabilities, edges.rewards), self.traced)
        return dataclasses.replace(edges, probabilities=chances, rewards=rewards)


def _iterable(value: Any) -> bool:
    return hasattr(value, "__iter__")


def _with_traced(values: np.ndarray, traced: dict[int, Any]) -> Any:
    if not traced:
        return values
    return (
        jnp.asarray(values).at[np.array(list(traced))].set(jnp.array(list(traced.values()), float))
    )


def _check_distinct(state: Hashable, actions: tuple[Any, ...]) -> None:
    """Refuse repeated or unhashable actions, as a policy is read by action from a dictionary."""
    try:
        if len(set(actions)) == len(actions):
            return
        problem = "lists an action twice: list each once"
    except TypeError:
        problem = "has an action that is not hashable: use tuples, not lists"
    raise ValueError(f"actions({brief(state)}), which gave {brief(actions)}, {problem}")


def _call(state: Hashable, a: Any, b: Any) -> str:
    return f"outcomes({brief(state)}, {brief(a)}, {brief(b)})"


def _pays_each_player(rewards: Any) -> bool:
    """Whether what follows an outcome's next state is two numbers, alone or in one collection."""
    if len(rewards) == 1:
        rewards = rewards[0].values() if isinstance(rewards[0], Mapping) else rewards[0]
    if getattr(rewards, "shape", None) == () or not isinstance(rewards, Collection):
        return False
    is_number = (isinstance(x, Tracer) or checks.real(x) is not None for x in rewards)
    return len(rewards) == 2 and all(is_number) and bool not in map(type, rewards)


def _malformed(call: str, listed: Any, outcome: Any) -> ValueError:
    if isinstance(outcome, tuple | list) and _pays_each_player(outcome[2:]):
        return ValueError(
            f"{call} has the outcome {brief(outcome)}, with a reward for each player. Games are "
            "zero-sum: give one number, the max player's reward, which the min player pays."
        )
    if not isinstance(outcome, tuple | list) or len(outcome) != 3:
        return ValueError(
            f"{call} returned {brief(listed)}. Return a list of (probability, next state or "
            "None, reward), even for one outcome."
        )
    _hashable(outcome[1], f"{call} leads to")
    return ValueError(
        f"{call} has the outcome {brief(outcome)}, whose probability or reward is not a finite "
        "number. The order is (probability, next state or None, reward)."
    )


class Watch(contextlib.AbstractContextManager["Watch"]):
    """A guard on a long import's progress and memory. Call `look` whenever it is `due`."""

    def __init__(self, subject: str, allowance: float, fix: str) -> None:
        self._subject, self._allowance, self._fix = subject, allowance, fix
        self._process, self._bar = psutil.Process(), None
        self._memory, self._began = self._process.memory_info().rss, time.monotonic()
        self.due = self._began

    def look(self, done: int, found: int, outcomes: int) -> None:
        """Show the progress of an import, and refuse it if it has taken too much memory."""
        description = f"the game of {self._subject}, with {found:,} states so far,"
        checks.game_fits(description, found, outcomes, self._fix)
        grown = self._process.memory_info().rss - self._memory
        checks.fits_in_memory(description, grown, self._fix)
        if grown > self._allowance:
            limit = format_bytes(self._allowance)
            raise ValueError(f"{description} takes more than {limit}. {self._fix}")
        now = time.monotonic()
        if self._bar is None and now > self._began + PATIENCE:
            from tqdm import tqdm

            title = f"Exploring {self._subject}"
            self._bar = tqdm(desc=title, unit=" states", initial=done, leave=False, mininterval=1)
        if self._bar is not None:
            self._bar.set_postfix_str(f"{found - done:,} waiting", refresh=False)
            self._bar.update(done - self._bar.n)
        self.due = now + _INTERVAL

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            self._bar.close()
