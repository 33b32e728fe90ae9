"""For offline data: a policy that covers part of a game, and a learner without pessimism."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

import sejax
from sejax.learners import Bounds, Outcomes


def experts(game: sejax.Game, mistakes: float = 0.1) -> sejax.Policy:
    """Play an equilibrium, but now and then a uniformly random action."""
    both = sejax.solve(game).policy, sejax.uniform_policy(game)
    return jax.tree.map(lambda best, any_: (1 - mistakes) * best + mistakes * any_, *both)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class EmpiricalEquilibrium(sejax.StrategicULCB):
    """Solve the empirical game, with an untried joint action halfway between the return bounds."""

    def q(self, game: sejax.Game, seen: Outcomes, values: Bounds) -> Bounds:
        guess = sum(game.return_bounds) / 2
        returns = seen.mean(seen.returns(values.lower))
        q = jnp.where(seen.counts > 0, returns, guess)
        return Bounds(q, q)
