"""The error of solving an empirical game, against the number of samples of each joint action."""

import dataclasses

import jax
from jax import Array

import sejax


@jax.jit
def error(game: sejax.Game, key: Array, samples: int) -> Array:
    """The true NashConv of the equilibrium of a game whose chances are observed frequencies."""
    chances = game.probabilities / game.probabilities.sum(axis=1, keepdims=True)
    counts = jax.random.multinomial(key, samples, chances)
    empirical = dataclasses.replace(game, probabilities=counts / samples)
    return sejax.nash_conv(game, sejax.solve(empirical).policy)


def mean_error(samples: int) -> float:
    game, keys = sejax.games.stochastic(jax.random.key(0)), jax.random.split(jax.random.key(1), 50)
    return float(jax.vmap(error, (None, 0, None))(game, keys, samples).mean())


if __name__ == "__main__":
    for samples in (10, 100, 1_000, 10_000):
        print(f"{samples:>6} samples: NashConv {mean_error(samples):.4f}")
