"""OpenSpiel's games as tables, and policies for them as OpenSpiel's own."""

from typing import Any

from sejax import checks
from sejax.formats.openspiel import admission, merging, simulator, walk
from sejax.model.game import Game
from sejax.model.policy import Policy, check_policy

_SOURCE = "openspiel:"


def from_openspiel(
    spec: Any, *, max_transitions: int = 1_000_000, trust_strings: bool | None = None
) -> Game:
    """Import a two-player constant-sum game with perfect information or simultaneous moves.

    Player 0 is the max player, and rewards are its own. A step is one decision with the chance
    events after it. Actions keep OpenSpiel's numbers, and states are named by their strings.

    Args:
        spec: a string such as `"pig(winscore=6,horizon=5)"`, or a `pyspiel.Game`.
        max_transitions: the size limit, in moves and chance events simulated.
        trust_strings: whether the step, the player to move, the return so far and the string
            identify a state. If not, every history is played out, and two states merge only if
            all that follows them is the same. By default, true for the games known to qualify.

    Raises:
        ValueError: with the reason, if the game is unknown, of another kind, or too large.
        ImportError: if OpenSpiel is not installed.
    """
    checks.whole_number("max_transitions", max_transitions)
    source = admission.load(spec)
    admission.check_kind(source)
    if trust_strings is None:
        trust_strings = admission.has_telling_strings(source)
    try:
        layers, starts, bounds = walk.explore(source, max_transitions, trust_strings)
    except simulator.pyspiel().SpielError as error:
        raise ValueError(f"OpenSpiel failed while playing {source}: {error}") from None
    return merging.to_game(f"{_SOURCE}{source}", layers, starts, bounds)


def to_openspiel_policy(game: Game, policy: Policy, spec: Any = None) -> Any:
    """`policy` for an imported `game`, as an `open_spiel.python.policy.Policy` for both players.

    `spec` is needed only for a `pyspiel.Game` that OpenSpiel cannot load again from its string.
    """
    if game.names is None or not game.names.source.startswith(_SOURCE):
        raise ValueError("this game has no OpenSpiel names: import it with from_openspiel")
    check_policy(game, policy)
    source = admission.load(game.names.source.removeprefix(_SOURCE) if spec is None else spec)

    from sejax.formats.openspiel.playback import PlaybackPolicy  # imports OpenSpiel

    return PlaybackPolicy(source, game, policy)
