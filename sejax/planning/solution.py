"""The exact solution of a known game."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax import checks
from sejax._text import brief
from sejax.model.game import Game
from sejax.model.policy import Policy
from sejax.planning import gradients
from sejax.planning.dynamics import Dynamics, at_start, exact
from sejax.planning.planner import for_game


class Solution(NamedTuple):
    value: Array  # [], to the max player; NaN if a Nash solve failed or values did not converge
    policy: Policy  # an equilibrium from every state


def solve(game: Game) -> Solution:
    """The game's value, which is differentiable in the game, and an equilibrium."""
    solution, values = _solve(game)
    if game.horizon is None and not checks.is_traced(values):
        _explain_failure(game, np.asarray(values)[:-1])
    return solution


@exact
def equilibrium(game: Game) -> tuple[Array, Array, Policy]:
    """Compute the value at the start, the `[N + 1]` values by node, and the policy."""
    values, policy = for_game(game).equilibrium(game, Dynamics.of(game))
    return at_start(game, values), values, policy


@jax.jit
def _solve(game: Game) -> tuple[Solution, Array]:
    value, values, policy = equilibrium(game)
    value = gradients.attach_start(value, values, game, policy)
    solution = Solution(value, gradients.attach_equilibrium(policy, values, game))
    if game.horizon is None:
        failed = ~jnp.isfinite(values).all()
        solution = jax.tree.map(lambda part: jnp.where(failed, jnp.nan, part), solution)
    return solution, lax.stop_gradient(values)


def _explain_failure(game: Game, values: np.ndarray) -> None:
    """Raise an error if a game without a discount was not solved. With one, warn."""
    if np.isfinite(values).all():
        return
    if game.discount != 1:
        problem = "solve could not reach its accuracy, and gives NaN. Try a lower discount."
        warnings.warn(problem, RuntimeWarning, stacklevel=3)
        return
    if np.isinf(values).any():
        node = int(np.isinf(values).argmax())
        problem = f"is worth {values[node]}, as play from there can go on paying for ever"
    else:
        node = int(np.isnan(values).argmax())
        problem = "has no value that a policy was found to attain"
    raise ValueError(
        f"with discount=1, the state {brief(game.states[node])} {problem}. Give a discount "
        "below 1, such as 0.999."
    )
