"""OpenSpiel's states, seen as the steps of a Markov game."""

import random
import sys
from collections.abc import Callable, Iterator
from typing import Any

State = Any  # a pyspiel.State

WAIT = -1  # the only action of a player who does not move; OpenSpiel's INVALID_ACTION
WAITING = "wait"  # its name


def pyspiel() -> Any:
    try:
        import pyspiel
    except ImportError as error:
        raise ImportError(
            "OpenSpiel's games need the extra sejax[openspiel]: pip install open_spiel."
        ) from error
    return pyspiel


def legal_actions(state: State) -> tuple[list[int], list[int]]:
    """Each player's actions at a state that is not chance's."""
    mover = state.current_player()
    if mover >= 0:
        own = _distinct(state, state.legal_actions())
        return (own, [WAIT]) if mover == 0 else ([WAIT], own)
    if state.is_terminal():
        return [WAIT], [WAIT]
    rows, columns = (_distinct(state, state.legal_actions(player)) for player in (0, 1))
    return rows or [WAIT], columns or [WAIT]


def _distinct(state: State, actions: list[int]) -> list[int]:
    """Sort the actions, and refuse two with one number, as only the first could be played."""
    if len(set(actions)) < len(actions):
        raise ValueError(
            f"cannot import {state.get_game()}: its actions have repeated numbers, {actions}, as "
            "OpenSpiel gives to equal or blank labels. Label them, or read a Gambit file with "
            f"sejax.load_game. The state is:\n{state}"
        )
    return sorted(actions)


def action_names(state: State, player: int, actions: list[int]) -> tuple[str, ...]:
    return tuple(
        WAITING if action == WAIT else sys.intern(state.action_to_string(player, action))
        for action in actions
    )


def random_episode(game: Any, generator: random.Random) -> Iterator[tuple[State, int]]:
    """Play at random, and yield each state with its number of moves or chance events."""
    state = game.new_initial_state()
    while True:
        if state.is_chance_node():
            choices = [action for action, chance in state.chance_outcomes() if chance > 0], [WAIT]
        else:
            choices = legal_actions(state)
        ways = 0 if state.is_terminal() else len(choices[0]) * len(choices[1])
        yield state, ways
        if not ways:
            return
        state = after(state, *map(generator.choice, choices))


def after(state: State, max_action: int, min_action: int) -> State:
    """The state after both players' actions, before any chance."""
    if state.is_simultaneous_node():
        child = state.clone()
        child.apply_actions([max_action, min_action])
        return child
    action = max(max_action, min_action)
    return state if action == WAIT else state.child(action)


def outcomes(
    state: State, on_events: Callable[[int], None] = lambda count: None
) -> Iterator[tuple[float, State]]:
    """Each decision or ending that chance can lead to from `state`, with its probability.

    The order is fixed. `on_events` hears of each chance node's size, and may raise to stop.
    """
    pending = [(1.0, state)]
    while pending:
        reach, state = pending.pop()
        if state.is_chance_node():
            events = state.chance_outcomes()
            _distinct(state, [action for action, _ in events])
            events = [event for event in reversed(events) if event[1] > 0]
            on_events(len(events))
            pending += [(reach * chance, state.child(action)) for action, chance in events]
        else:
            yield reach, state
