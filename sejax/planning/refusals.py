"""Turning the NaN of a game with loops into an error that names its cause."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from sejax import checks
from sejax.model.game import Game
from sejax.model.policy import Policy
from sejax.planning import stationary
from sejax.planning.accuracy import Fault
from sejax.planning.dynamics import exact

F = TypeVar("F", bound=Callable[..., Any])

_FIX = "Give a lower discount, such as 0.999."
_CAUSES = {
    Fault.SLOW: f"play ends too slowly for the result to be computed accurately. {_FIX}",
    Fault.EFFORT: f"the solver did not reach its accuracy within its limit of work. {_FIX}",
    Fault.TINY_GAIN: (
        f"a loop pays so little that this may be rounding, or make a value infinite. {_FIX}"
    ),
    Fault.UNATTAINED: (
        "no policy was found to attain the value, and with simultaneous moves there may be none. "
        + _FIX
    ),
}
_FAULTS = {own: exact(functools.partial(stationary.fault, responds=own)) for own in (False, True)}


def cause_of_refusal(game: Game, policy: Policy | None = None, responds: bool = True) -> str | None:
    """Say why a game with loops gives NaN, and what to do. This solves it again.

    Args:
        game: one game with loops.
        policy: the policy that was evaluated, or None if the game was solved.
        responds: whether best responses to the policy were computed, or only its return.

    Returns:
        The end of a sentence and one more, or None if the solver refuses nothing.
    """
    return _CAUSES.get(_fault(game, policy, responds))


def _fault(game: Game, policy: Policy | None, responds: bool) -> Fault:
    return Fault(int(_FAULTS[responds](game, policy)))


def refuse(game: Game, cause: str | None) -> None:
    """Raise an error, if there is a cause."""
    if cause is not None:
        raise ValueError(f"with discount={game.discount:.16g}, {cause}")


def has_nan(game: Game, result: Any) -> bool:
    """Whether a result for a game with loops is known to hold NaN."""
    if game.horizon is not None or checks.is_traced(*jax.tree.leaves(result)):
        return False
    return any(np.isnan(part).any() for part in jax.tree.leaves(result))


def refusing(responds: bool = False, otherwise: Fault = Fault.NONE) -> Callable[[F], F]:
    """Make a function of a game and policies raise an error where the solver refused.

    Args:
        responds: as in `cause_of_refusal`.
        otherwise: the cause of a NaN that is due neither to the policies nor to their values.
    """

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            game, *policies = inspect.signature(function).bind(*arguments, **named).args
            if has_nan(game, result := function(*arguments, **named)):
                given = [own for own in policies if own is not None]
                policy = Policy(given[0].max_player, given[-1].min_player) if given else None
                refuse(game, _CAUSES.get(_fault(game, policy, responds) or otherwise))
            return result

        return cast(F, call)

    return decorate
