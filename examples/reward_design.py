"""Reward design: find the bonus for a win with rock that makes max play rock 40% of the time."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import sejax

PAYOFFS = jnp.array([[0.0, -1, 1], [1, 0, -1], [-1, 1, 0]])  # rock, paper, scissors


def rock_share(bonus: Array) -> Array:
    game = sejax.games.matrix(payoffs=PAYOFFS.at[0, 2].add(bonus))
    return sejax.solve(game).policy.at(game, step=0, state=0)[0][0]


def design(share: float = 0.4, steps: int = 200) -> Array:
    gradient = jax.jit(jax.grad(lambda bonus: (rock_share(bonus) - share) ** 2))
    optimizer, bonus = optax.adam(0.05), jnp.zeros(())
    state = optimizer.init(bonus)
    for _ in range(steps):
        change, state = optimizer.update(gradient(bonus), state)
        bonus = optax.apply_updates(bonus, change)
    return bonus


if __name__ == "__main__":
    # The bonus is negative: min answers a stronger rock with more paper, so max plays it less.
    print(f"A bonus of {design():.3f}")
