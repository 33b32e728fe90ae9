"""Action values, occupancies and bounds on Q, against plain NumPy."""

import dataclasses

import jax
import numpy as np
import pytest

import sejax
from sejax import Game, Policy
from tests.learners import support
from tests.oracle import games, planning, stationary


def random_policy(masks, seed):
    weights = [np.random.default_rng(seed).uniform(0.1, 1, mask.shape) * mask for mask in masks]
    return [own / own.sum(-1, keepdims=True) for own in weights]


def layered_case(seed):
    """The game, a policy, and `[H, S, A, B]`: the policy's Q, the equilibrium's, and occupancy."""
    arrays = games.random_game(seed, horizon=3, states=3, support=2)
    rows, columns = random_policy([arrays["max_mask"], arrays["min_mask"]], seed)
    joint, moves = rows[..., :, None] * columns[..., None, :], arrays["transitions"]
    q, best, visits = np.zeros((3, *joint.shape))
    values, optimal, reached = np.zeros(3), np.zeros(3), arrays["initial"]
    for step in reversed(range(3)):
        q[step], best[step] = (arrays["rewards"][step] + moves[step] @ v for v in (values, optimal))
        values = (joint[step] * q[step]).sum((1, 2))
        legal = (np.ix_(*games.legal_actions(arrays, step, state)) for state in range(3))
        optimal = np.array(
            [planning.minimax(x[at])[0] for x, at in zip(best[step], legal, strict=True)]
        )
    for step in range(3):
        visits[step] = reached[:, None, None] * joint[step]
        reached = np.einsum("sab,sabt->t", visits[step], moves[step])
    game = Game.from_dense(**arrays)
    return game, Policy.from_dense(game, rows, columns), np.stack([q, best, visits]) * (joint > 0)


def stationary_case(seed):
    arrays = stationary.random_game(seed, 0.8, support=4, ends=False)
    rows, columns = random_policy(np.ones((2, 4, 2)), seed)
    joint, moves = rows[:, :, None] * columns[:, None, :], 0.8 * arrays["transitions"]
    values = stationary.returns(arrays, rows, columns), stationary.solve(arrays)
    chain = np.einsum("sab,sabt->ts", joint, moves)
    visits = np.linalg.solve(np.eye(4) - chain, np.eye(4)[0])[:, None, None] * joint
    expected = np.stack([*(arrays["rewards"] + moves @ own for own in values), visits])
    game = Game.from_stationary(**arrays)
    return game, Policy.from_dense(game, rows, columns), expected[:, None]


@pytest.mark.parametrize("case", [layered_case, stationary_case])
def test_action_values_and_occupancy(case):
    def explained(game, policy):
        tables = sejax.action_values(game, policy), sejax.action_values(game)
        tables += (sejax.occupancy(game, policy),)
        assert {table.shape for table in tables} == {(game.num_edges,)}
        return jax.numpy.stack([*map(game.edges_to_dense, tables)])

    batch, policies, expected = support.stack(map(case, range(3)))
    np.testing.assert_allclose(jax.jit(jax.vmap(explained))(batch, policies), expected, atol=2e-5)


@pytest.mark.parametrize("discount", [None, 0.5])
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
