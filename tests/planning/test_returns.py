"""`expected_return`, `state_values`, `sample_episode`, and gradients in a policy."""

import functools

import jax
import numpy as np
import pytest

import sejax
from sejax import Game, Policy
from tests.oracle import games, planning, stationary

KEYS = jax.random.split(jax.random.key(0), 20_000)


@functools.cache
def layered():
    dense = games.random_game(0, "mixed", support=2)
    rng = np.random.default_rng(0)
    weights = rng.random((2, 2, *dense["max_mask"].shape)) * [dense["max_mask"], dense["min_mask"]]
    return dense, Game.from_dense(**dense), weights / weights.sum(-1, keepdims=True)


def plain_values(dense, max_player, min_player):
    return planning.induct(
        dense, lambda h, s, rows, cols, q: max_player[h, s, rows] @ q @ min_player[h, s, cols]
    )[:-1]


def assert_mean(episodes, expected):
    returns = np.asarray(episodes.rewards).sum(axis=1)
    assert abs(returns.mean() - expected) < 4 * returns.std() / np.sqrt(len(returns)) < 0.1


def test_sampled_episodes_have_that_mean_and_are_legal():
    dense, game, (tables, _) = layered()
    policy = Policy.from_dense(game, *tables)
    episodes = jax.jit(jax.vmap(lambda key: sejax.sample_episode(game, policy, key)))(KEYS)
    assert_mean(episodes, plain_values(dense, *tables)[0] @ dense["initial"])
    states, rows, columns, rewards, lengths = map(np.asarray, episodes)
    played, steps = np.arange(4) < lengths[:, None], np.arange(4)
    assert dense["max_mask"][steps, states, rows][played].all()
    np.testing.assert_array_equal(rewards, played * dense["rewards"][steps, states, rows, columns])


def test_a_stationary_games_episodes_are_cut_at_random_and_can_be_learned_from():
    plain = games.with_loops(0, 0.8)
    game = Game.from_stationary(**plain)
    policy, uniform = sejax.uniform_policy(game), np.full((4, 2), 0.5)
    episodes = jax.jit(jax.vmap(lambda key: sejax.sample_episode(game, policy, key)))(KEYS)
    assert_mean(episodes, stationary.returns(plain, uniform, uniform) @ plain["initial"])

    episode = jax.tree.map(lambda leaf: leaf[np.argmax(episodes.length)], episodes)
    learner = sejax.IndependentQ()
    state = learner.update(game, learner.init(game), episode)
    assert state[0].counts.sum() == episode.length > 5


def test_gradients_in_a_policy_are_finite_and_match_finite_differences():
    dense, game, (tables, other) = layered()
    policy, target = (Policy.from_dense(game, *own) for own in (tables, other))
    gradient = jax.jit(jax.grad(lambda policy: sejax.nash_conv(game, policy)))(policy)
    assert np.isfinite(gradient).all()
    ahead, behind = (
        planning.nash_conv(dense, *(tables + h * (other - tables))) for h in (1e-6, -1e-6)
    )
    slope = np.vdot(gradient, np.subtract(target, policy))
    assert slope == pytest.approx((ahead - behind) / 2e-6, abs=1e-4) and abs(slope) > 1e-2


def test_a_policy_can_be_read_at_a_traced_state():
    game = sejax.games.tree(jax.random.key(0), depth=3, actions=2)
    policy = sejax.solve(game).policy
    read = jax.jit(lambda step, state: policy.at(game, step, state))
    for step, state in (0, 0), (1, 1), (2, 3):
        np.testing.assert_array_equal(read(step, state), policy.at(game, step, state))
    for step, state in (0, 1), (3, 0), (-1, 0):
        assert np.isnan(read(step, state)).all()
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda step: game.state_name(step, 0))(0)


PLAYING = {
    "nash_conv": sejax.nash_conv,
    "best_response": lambda game, policy: sejax.best_response(game, policy).max_value,
    "expected_return": sejax.expected_return,
    "opponent": lambda game, x: sejax.expected_return(game, sejax.uniform_policy(game), opponent=x),
    "state_values": sejax.state_values,
    "action_values": sejax.action_values,
    "occupancy": sejax.occupancy,
    "sample_episode": lambda game, policy: sejax.sample_episode(game, policy, KEYS[0]).rewards[0],
    "against": lambda game, policy: sejax.games.against(game, policy).probabilities[0],
}


@pytest.mark.parametrize("name", PLAYING)
def test_a_policy_of_another_game_with_as_many_edges_is_refused(name):
    payoffs = np.arange(6.0).reshape(3, 2)
    game, other = (sejax.games.matrix(payoffs=own, repeats=2) for own in (payoffs, payoffs.T))
    with pytest.raises(ValueError, match="Pass the game that it was made for"):
        PLAYING[name](game, sejax.uniform_policy(other))
    traced = jax.jit(PLAYING[name])
    assert np.isnan(np.ravel(traced(game, sejax.uniform_policy(other)))[0])
    assert np.isfinite(traced(game, sejax.uniform_policy(game))).all()


def test_a_policy_with_weight_beyond_the_legal_actions_is_refused():
    game, other = (
        sejax.games.matrix(payoffs=np.eye(2)),
        sejax.games.matrix(payoffs=[[0], [1]], repeats=2),
    )
    with pytest.raises(ValueError, match="this one's max_player does not"):
        sejax.nash_conv(game, sejax.uniform_policy(other))
