"""Action values, occupancies and bounds on Q, against plain NumPy."""

import dataclasses

import jax
import numpy as np
import pytest

import sejax
from sejax import Game, Policy
from tests.learners import support
from tests.oracle import games, planning, stationary


def case(seed, **kind):
    """The game, a policy, and `[S, A, B]`: the policy's Q, the equilibrium's, and occupancy."""
    arrays = games.random_game(seed, states=3, support=2, endings=0, **kind)
    game = (Game.from_dense if kind["horizon"] else Game.from_stationary)(**arrays)
    plain, tables = stationary.without_clock(arrays), games.random_policy(arrays, seed)
    rows, columns = (table.reshape(-1, 3) for table in tables)
    values = stationary.returns(plain, rows, columns), stationary.solve(plain)
    legal = plain["max_mask"][:, :, None] & plain["min_mask"][:, None, :]
    expected = [stationary.action_values(plain, own) * legal for own in values]
    expected.append(stationary.occupancy(plain, rows, columns))
    return game, Policy.from_dense(game, *tables), np.stack(expected)


@pytest.mark.parametrize("kind", [{"horizon": 3}, {"horizon": None, "discount": 0.8}])
@pytest.mark.slow
def test_action_values_and_occupancy_in_a_batch(kind):
    def explained(game, policy):
        tables = sejax.action_values(game, policy), sejax.action_values(game)
        tables += (sejax.occupancy(game, policy),)
        assert {table.shape for table in tables} == {(game.num_edges,)}
        return jax.numpy.stack([*map(game.edges_to_dense, tables)]).reshape(3, -1, 3, 3)

    batch, policies, expected = support.stack(case(seed, **kind) for seed in range(3))
    np.testing.assert_allclose(jax.jit(jax.vmap(explained))(batch, policies), expected, atol=2e-5)


@pytest.mark.parametrize("discount", [None, pytest.param(0.5, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", [sejax.StrategicULCB, sejax.StrategicNashQ, sejax.NashVI])
def test_q_bounds_start_wide_and_hold_the_true_q(kind, discount):
    def outcomes(state, action, _):
        return [(1, state + 1 if state < 2 else None, action * (state + 1) / 4)]

    game = Game.from_rules(0, lambda state: ([0, 1], []), outcomes, discount=discount)
    learner, weight = kind(), discount or 1
    later = np.array([weight * (0.5 + weight * 0.75), weight * 0.75, 0])
    q = (np.outer([0.25, 0.5, 0.75], [0, 1]) + later[:, None]).ravel()
    first = np.array(learner.q_bounds(game, learner.init(game)))
    np.testing.assert_array_equal(first, np.outer(game.return_bounds, np.ones(6)))

    def bounds(key):
        return learner.q_bounds(game, sejax.train(learner, game, key, episodes=400).state)

    lower, upper = jax.jit(jax.vmap(bounds))(support.keys(3))
    assert lower.dtype == np.float32
    assert (lower <= q + 1e-6).all() and (q <= upper + 1e-6).all()
    np.testing.assert_allclose(
        [lower[:, 1::2], upper[:, 1::2]], np.tile(q[1::2], (2, 3, 1)), atol=1e-3
    )


def test_a_learner_without_bounds_says_so():
    with pytest.raises(NotImplementedError, match="IndependentQ keeps no bounds"):
        sejax.IndependentQ().q_bounds(None, None)


def test_a_frame_names_each_edge():
    def outcomes(state, a, b):
        return [(1, ("late", 1) if state == "early" and a == "on" else None, len(a))]

    game = Game.from_rules(
        "early", lambda s: (["on", "off"], ["x", "y"] * (s == "early")), outcomes
    )
    frame = game.to_pandas(q=sejax.action_values(game), padded=game.edge_table(7))
    assert frame.columns.tolist() == ["step", "state", "max_action", "min_action", "q", "padded"]
    assert frame.values[[1, 2, 5]].tolist() == [
        [0, "early", "on", "y", 5, 7],
        [0, "early", "off", "x", 3, 7],
        [1, ("late", 1), "off", None, 3, 7],
    ]
    for columns in {"q": np.zeros(5)}, {"q": np.zeros((2, 6))}, {"step": np.zeros(6)}:
        with pytest.raises(ValueError, match="each"):
            game.to_pandas(**columns)


def test_a_frame_and_a_dense_table_agree_on_a_game_with_gaps():
    arrays = games.random_game(0)
    game = Game.from_dense(**arrays)
    frame = game.to_pandas(reward=game.rewards[:, 0])
    places = tuple(frame.iloc[:, :4].to_numpy().T)
    np.testing.assert_array_equal(frame.reward, arrays["rewards"][places])
    np.testing.assert_array_equal(frame.reward, game.edges_to_dense(game.rewards)[places][:, 0])


def test_replacing_a_games_arrays_gives_the_game_with_those():
    first, second = (sejax.games.stochastic(jax.random.key(seed), 3, 2) for seed in range(2))
    mixed = dataclasses.replace(first, rewards=second.rewards, probabilities=second.probabilities)
    assert sejax.solve(mixed).value == pytest.approx(planning.solve(mixed.to_dense()), abs=1e-6)
