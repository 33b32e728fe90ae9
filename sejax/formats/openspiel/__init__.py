"""OpenSpiel's games as tables, and policies for them as OpenSpiel's own."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax

from sejax._support import checks
from sejax._support.messages import brief
from sejax.formats import validate
from sejax.formats.openspiel import locating, simulator, walk
from sejax.model.game import Game, assemble
from sejax.model.names import FeatureSource
from sejax.model.policy import Policy, checked_policy

_SOURCE = "openspiel:"


def from_openspiel(
    spec: Any,
    *,
    discount: Any = None,
    effective_horizon: float | None = None,
    max_transitions: int = 1_000_000,
    trust_strings: bool | None = None,
) -> Game:
    """Import a two-player constant-sum game with perfect information or simultaneous moves.

    Player 0 is the max player, and rewards are its own. A step is one decision with the chance
    events after it. Actions keep OpenSpiel's numbers, and states are named by their strings.

    Args:
        spec: a string such as `"pig(winscore=6,horizon=5)"`, or a `pyspiel.Game`.
        discount: from 0 to 1, to import the game without its clock. Its `horizon` setting is then
            ignored.
        effective_horizon: with a discount of 1, as in `Game.from_rules`.
        max_transitions: the size limit, in moves and chance events simulated.
        trust_strings: whether the step, the player to move, the return so far and the string
            identify a state; with a `discount`, the player and the string alone. If not, every
            history is played out, and two states merge only if all that follows them is the same.
            By default, true for the games known to qualify.

    Returns:
        The game. Its features are player 0's observation tensor and two flags for who moves, if
        OpenSpiel offers such a tensor.

    Raises:
        ValueError: with the reason, if the game is unknown, of another kind, or too large.
        ImportError: if OpenSpiel is not installed.

    Examples:
        >>> sejax.games.from_openspiel("tic_tac_toe").num_states
        4520
    """
    checks.whole_number("max_transitions", max_transitions)
    clock = validate.clock(None, discount, effective_horizon)
    source = simulator.load(spec, max_transitions)
    simulator.check_kind(source)
    name = f"{_SOURCE}{source}"
    is_trusted = simulator.has_telling_strings(source) if trust_strings is None else trust_strings
    settings = {
        "discount": discount,
        "max_transitions": max_transitions,
        "trust_strings": trust_strings,
    }
    features = FeatureSource(name, functools.partial(_features, spec, settings))
    with _blaming(source):
        if discount is not None:
            edges, bounds = walk.explore_without_clock(name, source, max_transitions, is_trusted)
        elif trust_strings is not False and simulator.is_repeated(source):
            edges, bounds = walk.repeat(name, source, max_transitions)
        else:
            edges, bounds = walk.explore(name, source, max_transitions, is_trusted)
    # With a clock, playback tells states that share a name apart by their place among the outcomes.
    parts = edges.to_parts(clock, bounds, merge=discount is not None)
    return assemble(**parts, feature_source=features)


def to_openspiel_policy(game: Game, policy: Policy, spec: Any = None) -> Any:
    """Convert a policy for an imported game to one that OpenSpiel's bots and evaluators take.

    Args:
        game: a game from `from_openspiel`.
        policy: a policy for it.
        spec: the `pyspiel.Game`, needed only if OpenSpiel cannot load it again from its string.

    Returns:
        An `open_spiel.python.policy.Policy` for both players.

    Examples:
        >>> game = sejax.games.from_openspiel("matrix_mp")
        >>> exported = sejax.games.to_openspiel_policy(game, sejax.uniform_policy(game))
        >>> exported.action_probabilities(exported.game.new_initial_state(), 0)
        {0: 0.5, 1: 0.5}
    """
    source = _source_of(game, spec)
    policy = checked_policy(game, policy)

    from sejax.formats.openspiel.playback import PlaybackPolicy  # imports OpenSpiel

    return PlaybackPolicy(source, game, policy)


def from_openspiel_policy(
    game: Game, policy: Any, spec: Any = None, *, strict: bool = True
) -> Policy:
    """Convert an OpenSpiel policy for both players to a `Policy` for the imported game.

    Args:
        game: a game from `from_openspiel`.
        policy: anything with OpenSpiel's method `action_probabilities`.
        spec: the `pyspiel.Game`, needed only if OpenSpiel cannot load it again from its string.
        strict: whether to refuse a policy that depends on how a state was reached. Otherwise each
            state takes the play of the first history that reaches it.

    Returns:
        The policy.

    Raises:
        ValueError: if `strict`, and the policy is found to depend on the history.

    Examples:
        >>> import pyspiel
        >>> game = sejax.games.from_openspiel("matrix_mp")
        >>> policy = sejax.games.from_openspiel_policy(game, pyspiel.UniformPolicy())
        >>> policy.at(game, 0, 0)[0].tolist()
        [0.5, 0.5]
    """
    if not hasattr(policy, "action_probabilities"):
        raise ValueError(f"give an OpenSpiel policy, not {brief(policy)}")
    source = _source_of(game, spec)
    if game.discount is not None:
        source = simulator.without_clock(source)
    return locating.tabulate(source, game, policy, strict)


def _features(spec: Any, settings: dict[str, Any], game: Game) -> Any:
    if game.names is None or checks.is_traced(game) or not game.names.source.startswith(_SOURCE):
        with jax.ensure_compile_time_eval():
            game = from_openspiel(spec, **settings)
    source = simulator.load(spec, settings["max_transitions"])
    with _blaming(source):
        if settings["discount"] is not None:
            source = simulator.without_clock(source)
        return locating.observations(source, game)


def _source_of(game: Game, spec: Any) -> Any:
    if not isinstance(game, Game) or not game.names or not game.names.source.startswith(_SOURCE):
        raise ValueError("this game has no OpenSpiel names: import it with from_openspiel")
    return simulator.load(game.names.source.removeprefix(_SOURCE) if spec is None else spec)


@contextlib.contextmanager
def _blaming(source: Any) -> Iterator[None]:
    """Turn OpenSpiel's C++ errors into one line. A game in Python keeps its traceback."""
    native = (IndexError, MemoryError, RuntimeError) if simulator.is_built_in(source) else ()
    try:
        yield
    except (simulator.pyspiel().SpielError, *native) as error:
        raise ValueError(f"OpenSpiel failed while playing {source}: {error}") from None
