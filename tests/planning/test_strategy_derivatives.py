"""Derivatives of equilibrium strategies, against finite differences."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies

import sejax
from sejax import Game, nash
from tests.oracle import games, planning


def test_a_slope_that_is_known_in_closed_form():
    payoffs = np.array([[3.0, -1], [-2, 1]])

    def in_a_game(payoffs):
        return sejax.solve(sejax.games.matrix(payoffs=payoffs)).policy.max_player[0]

    for first in in_a_game, lambda payoffs: nash.zero_sum(payoffs).row[0]:
        assert jax.jit(jax.grad(first))(payoffs)[0, 0] == pytest.approx(-3 / 49, rel=1e-5)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_huge_payoff_hides_no_slope(jacobian):
    differentiated = jax.jit(jacobian(lambda payoffs: nash.zero_sum(payoffs)[:2]))
    for large in 1e6, 1e20:
        # Each action's probability is in proportion to the inverse of its payoff.
        diagonal = np.array([1, 2, large], np.float32)
        chances = 1 / diagonal.astype(float) / (1 / diagonal.astype(float)).sum()
        expected = chances * (chances[0] - [1, 0, 0])
        for found in jax.device_get(differentiated(np.diag(diagonal))):
            assert found[:, 0, 0] == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.slow
def test_a_discount_near_one_costs_the_slope_no_digits():
    """Two matrix games take turns whatever is played, so each has its own strategies' slopes."""
    payoffs = np.array([[[3, -1], [-2, 1]], [[7, 3], [2, 5]]], np.float32)
    moves = np.broadcast_to(np.eye(2)[::-1, None, None], (2, 2, 2, 2))

    def first(payoffs):
        game = Game.from_stationary(moves, payoffs, discount=0.999999)
        return sejax.solve(game).policy.max_player[0]

    expected = np.array([[[-3, 3], [-4, 4]], np.zeros((2, 2))]) / 49
    for jacobian in jax.jacfwd, jax.jacrev:
        assert jax.jit(jacobian(first))(payoffs) == pytest.approx(expected, abs=1e-6)


@jax.jit
def slopes(payoffs, direction):
    return jax.jvp(lambda payoffs: nash.zero_sum(payoffs)[:2], (payoffs,), (direction,))[1]


@settings(max_examples=30)
@given(seed=strategies.integers(0, 10**6), unit=strategies.sampled_from([1e-6, 1, 1e6]))
def test_random_matrices_against_highs(seed, unit):
    payoffs, direction = np.random.default_rng(seed).normal(size=(2, 4, 5))
    ahead, behind = (planning.minimax(payoffs + h * direction)[1:] for h in (1e-5, -1e-5))
    for found, *ends in zip(slopes(unit * payoffs, unit * direction), ahead, behind, strict=True):
        assert found == pytest.approx(np.subtract(*ends) / 2e-5, rel=1e-2, abs=1e-3)


@pytest.mark.slow
def test_degenerate_games_have_finite_derivatives():
    repeated, penalised = [[1, 0, 1], [0, 1, 0], [1, 0, 1]], [[1, 1, 0], [1, 1, 2], [0, 0, -1e30]]

    def in_a_game(payoffs):
        return sejax.solve(sejax.games.matrix(payoffs=payoffs)).policy.min_player[:3]

    for strategy in in_a_game, lambda payoffs: nash.zero_sum(payoffs).row:
        differentiated = jax.jit(jax.jacrev(strategy))
        for payoffs in np.array([np.zeros((3, 3)), repeated, penalised], np.float32):
            found = np.asarray(differentiated(payoffs))
            assert np.isfinite(found).all() and abs(found.sum(0)).max() < 1e-5


@functools.cache
def layered(seed):
    return Game.from_dense(**games.random_game(seed, horizon=3, states=3, support=2))


def looping(seed):
    return Game.from_stationary(**games.with_loops(seed, 0.9, actions=3))


@pytest.mark.parametrize("make", [layered, looping])
@pytest.mark.slow
def test_games_in_their_rewards_and_chances(make):
    with jax.enable_x64(True):
        game, rng = make(1), np.random.default_rng(0)
        game = dataclasses.replace(game, rewards=game.rewards.astype(float))
        paid, shifted = rng.normal(size=(2, *game.rewards.shape))
        weights = rng.normal(size=(2, game.layout.padded_edges))

        def policy(step):
            chances = game.probabilities.astype(float) * (1 + step * shifted)
            moved = dataclasses.replace(
                game, rewards=game.rewards + step * paid, probabilities=chances
            )
            return jax.numpy.stack(sejax.solve(moved).policy)

        expected = np.asarray(policy(1e-4) - policy(-1e-4)) / 2e-4
        assert abs(expected).max() > 0.1
        assert jax.jit(jax.jacfwd(policy))(0.0) == pytest.approx(expected, rel=1e-3, abs=1e-4)
        backward = jax.grad(lambda step: (weights * policy(step)).sum())(0.0)
        assert backward == pytest.approx((weights * expected).sum(), rel=1e-3)
