"""OpenSpiel's states, seen as the steps of a Markov game."""

from collections.abc import Callable, Iterator
from typing import Any

State = Any  # a pyspiel.State

WAIT = -1  # the only action of a player who does not move; OpenSpiel's INVALID_ACTION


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
        return (state.legal_actions(), [WAIT]) if mover == 0 else ([WAIT], state.legal_actions())
    if state.is_terminal():
        return [WAIT], [WAIT]
    return state.legal_actions(0) or [WAIT], state.legal_actions(1) or [WAIT]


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
            events = [event for event in reversed(state.chance_outcomes()) if event[1] > 0]
            on_events(len(events))
            pending += [(reach * chance, state.child(action)) for action, chance in events]
        else:
            yield reach, state
