"""Regularised policy optimisation on soccer: magnetic mirror descent (Sokota et al. 2023).

Both players follow their exact action values, and a falling temperature pulls them toward uniform
play. Without that pull they would circle the equilibrium.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

import sejax


def optimise(game: sejax.Game, steps: int = 1_000) -> sejax.Policy:
    """`game` is stationary, and each of its states has all actions."""
    optimizer = optax.sgd(learning_rate=2.0)

    def as_policy(logits: Any) -> sejax.Policy:
        return sejax.Policy.from_dense(game, *map(jax.nn.softmax, logits))

    def update(carry: Any, step: Array) -> tuple[Any, None]:
        logits, state = carry
        q = game.edges_to_dense(sejax.action_values(game, as_policy(logits)))[0]  # [S, A, B]
        rows, columns = map(jax.nn.softmax, logits)
        gains = jnp.einsum("sab,sb->sa", q, columns), -jnp.einsum("sab,sa->sb", q, rows)
        temperature = 0.3 / jnp.sqrt(step + 1)
        gradient = jax.tree.map(lambda own, gain: temperature * own - gain, logits, gains)
        changes, state = optimizer.update(gradient, state)
        return (optax.apply_updates(logits, changes), state), None

    logits = tuple(jnp.zeros((game.num_states, count)) for count in game.layout.action_counts)
    (logits, _), _ = jax.lax.scan(update, (logits, optimizer.init(logits)), jnp.arange(steps))
    return as_policy(logits)


if __name__ == "__main__":
    soccer = sejax.games.soccer()
    print(f"NashConv {sejax.nash_conv(soccer, optimise(soccer)):.3f}")
