"""The exact solution of a known game."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._text import brief
from sejax.model.game import Game
from sejax.model.policy import Policy, as_if_jitted
from sejax.planning import gradients
from sejax.planning.dynamics import Dynamics, at_start, exact
from sejax.planning.planner import for_game
from sejax.planning.refusals import cause_of_refusal, has_nan, refuse


class Solution(NamedTuple):
    """A game's value and an equilibrium, as `solve` returns them."""

    value: Array  # [], to the max player; NaN if a Nash solve failed, or under `jit` if refused
    policy: Policy  # an equilibrium from every state


def solve(game: Game) -> Solution:
    """Compute a game's minimax value and an equilibrium.

    It works under `jit` and `vmap`. Both results are differentiable in the game's rewards and
    probabilities. The value's gradient in the rewards is how often the equilibrium plays each joint
    action.

    Args:
        game: one game.

    Returns:
        A pair `(value, policy)`. The value is the max player's expected return. The policy is an
        equilibrium from every state, and at a turn it is uniform over the best actions. With
        simultaneous moves and a discount of 1, it is only sure to be one from the start.

    Raises:
        ValueError: in a game with loops, if the value is infinite, if no policy was found to attain
            it, or if the solver cannot reach its accuracy. Under `jit` the results are NaN instead.

    Examples:
        >>> game = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]])
        >>> value, policy = sejax.solve(game)
        >>> round(float(value), 3), policy.at(game, 0, 0)[0].astype(float).round(3).tolist()
        (0.143, [0.429, 0.571])
    """
    solution, values = _solve(game)
    if has_nan(game, solution.value):
        _explain_failure(game, np.asarray(values))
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
        failed = ~jnp.isfinite(value)
        solution = jax.tree.map(lambda part: jnp.where(failed, jnp.nan, part), solution)
    return solution, lax.stop_gradient(values)


as_if_jitted(solve, _solve)


def _explain_failure(game: Game, values: np.ndarray) -> None:
    """Raise an error that says why the `[N + 1]` values give the start no finite one."""
    starts = np.flatnonzero(game.initial)
    if len(infinite := starts[np.isinf(values[starts])]):
        state, value = brief(game.states[infinite[0]]), values[infinite[0]]
        raise ValueError(
            f"with discount=1, the state {state} is worth {value}, as play from there can go on "
            "paying for ever. Give a discount below 1, such as 0.999."
        )
    refuse(game, cause_of_refusal(game))
