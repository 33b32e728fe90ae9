"""OpenSpiel as a simulator of Markov games: which games qualify, and one step of their play."""

import math
import random
import sys
from collections.abc import Callable, Iterator
from typing import Any

from sejax._support.messages import did_you_mean

State = Any  # a pyspiel.State

WAIT = -1  # the only action of a player who does not move; OpenSpiel's INVALID_ACTION
WAITING = "wait"  # its name

# At a decision in these games, the mover, the string and any `horizon` fix all that can follow.
# That fails wherever a rule looks at the past, as ko and repetition do. Before adding a game, read
# its source, and add it to the test that compares this list with playing out every history.
TELLING_STRINGS = frozenset(
    {
        "breakthrough",
        "clobber",
        "connect_four",
        "dots_and_boxes",
        "gomoku",
        "goofspiel",
        "hex",
        "markov_soccer",
        "mnk",
        "nim",
        "oshi_zumo",
        "pig",
        "tic_tac_toe",
        "y",
    }
)

# OpenSpiel does not check these, and crashes on a board without cells.
_SIZES = frozenset(
    {"board_size", "columns", "diceoutcomes", "dims", "fields", "m", "n", "num_cards", "rows"}
    | {"num_cols", "num_rows", "num_repetitions"}
)
_NEVER = 2**28  # a horizon whose small multiples still fit OpenSpiel's integers


def pyspiel() -> Any:
    try:
        import pyspiel
    except ImportError as error:
        raise ImportError(
            "OpenSpiel's games need the extra sejax[openspiel]: pip install open_spiel."
        ) from error
    return pyspiel


def load(spec: Any, limit: float = math.inf) -> Any:
    """The `pyspiel.Game` that `spec` names, or is. `limit` is on its transitions."""
    spiel = pyspiel()
    if isinstance(spec, spiel.Game):
        if is_built_in(spec):
            _check_settings(spec, {**spec.get_parameters(), "name": short_name(spec)}, limit)
        return spec
    if not isinstance(spec, str):
        raise ValueError(f"give a string such as 'tic_tac_toe' or a pyspiel.Game, not {spec!r}")
    # OpenSpiel's own errors go to stderr too, and list every game, so the common ones come first.
    spec = spec.strip()
    kinds = {kind.short_name: kind for kind in spiel.registered_games()}
    name = spec.partition("(")[0]
    if name not in kinds:
        hint = did_you_mean(name, kinds) or "pyspiel.registered_names() lists its games."
        raise ValueError(f"OpenSpiel has no game {name!r}. {hint}")
    if spec.count("(") != spec.count(")"):
        raise ValueError(f"the brackets of {spec!r} do not match: write NAME(SETTING=VALUE,...)")
    known = kinds[name].parameter_specification
    try:
        settings = spiel.game_parameters_from_string(spec)
        if "discount" in settings.keys() - known:
            raise ValueError(
                f"OpenSpiel's {name} has no setting 'discount'. Pass discount= to from_openspiel, "
                "or on the command line write openspiel:NAME(...):discount=0.9"
            )
        for setting in settings.keys() - {"name", *known}:
            hint = did_you_mean(setting, known) or f"It has: {', '.join(known) or 'none'}."
            raise ValueError(f"OpenSpiel's {name} has no setting {setting!r}. {hint}")
        _check_settings(spec, settings, limit)
        return spiel.load_game(spec)
    except (RuntimeError, IndexError, MemoryError) as error:
        hint = "\nRead the file with sejax.load_game." * (name in ("efg_game", "nfg_game"))
        raise ValueError(f"OpenSpiel cannot load {spec!r}: {error}{hint}") from None


def _check_settings(spec: Any, settings: dict[str, Any], limit: float) -> None:
    """Refuse, in a game or one that it wraps, what would crash, never load or change as played."""
    name = settings.get("name")
    counts = {key: value for key, value in settings.items() if type(value) is int}
    reason = None
    if empty := [key for key in counts if key in _SIZES and counts[key] < 1]:
        reason = f"its {empty[0]} is {counts[empty[0]]}, and must be at least 1"
    elif name == "add_noise" and settings.get("epsilon") != 0:
        reason = (
            "add_noise draws each payoff when it is first asked for, so every copy is another "
            "game. Import the game within, and add noise to its rewards"
        )
    elif name == "hex" and settings.get("swap"):
        side = counts.get("board_size", 11)
        if counts.get("num_rows", side) != counts.get("num_cols", side):
            reason = "OpenSpiel's swap rule needs a square board"
    elif name == "blotto" and _allocations(counts) ** 2 > limit:  # loading it lists them all
        reason = f"{too_large(limit)}. Choose fewer coins or fields, or raise max_transitions"
    if reason:
        raise ValueError(f"cannot import {spec}: {reason}.")
    for inner in settings.values():
        if isinstance(inner, dict):
            _check_settings(spec, inner, limit)


def _allocations(blotto: dict[str, int]) -> int:
    """Count the ways to put coins on fields, as in Blotto. An astronomical count is not exact."""
    coins, fields = max(blotto.get("coins", 10), 0), blotto.get("fields", 3)
    return math.comb(coins + fields - 1, min(coins, fields - 1, 40))


def too_large(limit: float) -> str:
    return f"it is too large, with more than {limit:,} transitions"


def check_kind(game: Any) -> None:
    """Refuse anything but a two-player constant-sum Markov game with known chance."""
    kind, kinds = game.get_type(), pyspiel().GameType
    if game.num_players() != 2:
        reason = f"its number of players is {game.num_players()}, and sejax needs 2"
    elif kind.utility not in (kinds.Utility.ZERO_SUM, kinds.Utility.CONSTANT_SUM):
        reason = "it is general-sum, and sejax needs payoffs with a constant sum"
    elif kind.information == kinds.Information.IMPERFECT_INFORMATION:
        reason = "it has hidden information, and sejax needs both players to see the state"
        if kind.short_name == "turn_based_simultaneous_game":
            reason += ". Import the simultaneous game itself"
        elif kind.short_name == "efg_game":
            reason += ". If its moves are simultaneous, read the file with sejax.load_game"
    elif kind.chance_mode == kinds.ChanceMode.SAMPLED_STOCHASTIC:
        reason = "it samples its chance events, and sejax needs their probabilities"
    else:
        return
    raise ValueError(f"cannot import {game}: {reason}.")


def short_name(game: Any) -> str:
    return game.get_type().short_name


def is_built_in(game: Any) -> bool:
    return type(game).__module__.partition(".")[0] == "pyspiel"


def has_telling_strings(game: Any) -> bool:
    return is_built_in(game) and short_name(game) in TELLING_STRINGS


def is_repeated(game: Any) -> bool:
    return is_built_in(game) and short_name(game) == "repeated_game"


def without_clock(game: Any) -> Any:
    settings = game.get_parameters()
    if "horizon" not in settings:
        return game
    return pyspiel().load_game(short_name(game), settings | {"horizon": _NEVER})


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
