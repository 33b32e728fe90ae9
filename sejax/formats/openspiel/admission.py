"""Which of OpenSpiel's games can be imported, and whose strings can be trusted."""

import difflib
from collections.abc import Iterable
from typing import Any

from sejax.formats.openspiel.simulator import pyspiel

# At a decision in these games, the step, the mover and the string fix all that can follow. That
# fails wherever a rule looks at the past, as ko and repetition do. Before adding a game, read its
# source, and add it to the test that compares this list with playing out every history.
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


def load(spec: Any) -> Any:
    """The `pyspiel.Game` that `spec` names, or is."""
    spiel = pyspiel()
    if isinstance(spec, spiel.Game):
        return spec
    if not isinstance(spec, str):
        raise ValueError(f"give a string such as 'tic_tac_toe' or a pyspiel.Game, not {spec!r}")
    # OpenSpiel's own errors go to stderr too, and list every game, so the common ones come first.
    spec = spec.strip()
    kinds = {kind.short_name: kind for kind in spiel.registered_games()}
    name = spec.partition("(")[0]
    if name not in kinds:
        hint = _nearest(name, kinds) or "pyspiel.registered_names() lists its games."
        raise ValueError(f"OpenSpiel has no game {name!r}. {hint}")
    if spec.count("(") != spec.count(")"):
        raise ValueError(f"the brackets of {spec!r} do not match: write NAME(SETTING=VALUE,...)")
    known = kinds[name].parameter_specification
    try:
        for setting in spiel.game_parameters_from_string(spec).keys() - {"name", *known}:
            hint = _nearest(setting, known) or f"It has: {', '.join(known) or 'none'}."
            raise ValueError(f"OpenSpiel's {name} has no setting {setting!r}. {hint}")
        return spiel.load_game(spec)
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"OpenSpiel cannot load {spec!r}: {error}") from None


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
    elif kind.chance_mode == kinds.ChanceMode.SAMPLED_STOCHASTIC:
        reason = "it samples its chance events, and sejax needs their probabilities"
    else:
        return
    raise ValueError(f"cannot import {game}: {reason}.")


def has_telling_strings(game: Any) -> bool:
    built_in = type(game).__module__.partition(".")[0] == "pyspiel"
    return built_in and game.get_type().short_name in TELLING_STRINGS


def _nearest(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f"Did you mean {close[0]!r}?" if close else ""
