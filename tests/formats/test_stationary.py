from fractions import Fraction

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import sejax
from sejax import Game
from tests.oracle import games, planning, stationary


def random_arrays(seed, by_outcome=False, horizon=None, discount=0.5):
    sizes = {"actions": (2, 3), "support": 2, "layout_seed": seed}
    arrays = games.random_game(seed, horizon=None, discount=0.5, by_outcome=by_outcome, **sizes)
    return arrays | {"horizon": horizon, "discount": discount}


def assert_same(game, other):
    assert jax.tree.structure(game) == jax.tree.structure(other)
    for table, expected in zip(jax.tree.leaves(game), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(table, expected, rtol=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 999), st.booleans(), st.sampled_from([None, 0.5]))
def test_a_horizon_agrees_with_backward_induction(seed, by_outcome, discount):
    arrays = random_arrays(seed, by_outcome, 3, discount)
    game, expected = (
        Game.from_stationary(**arrays),
        stationary.value(stationary.without_clock(arrays)),
    )
    assert planning.solve(game.to_dense()) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", [2, 3])
def test_a_discount_agrees_with_shapleys_iteration_and_survives_the_dense_form(seed):
    arrays = random_arrays(seed, by_outcome=True)
    game, expected = Game.from_stationary(**arrays), stationary.solve(arrays)
    np.testing.assert_allclose(sejax.state_values(game), expected, atol=1e-5)
    back = game.to_dense()
    np.testing.assert_allclose(stationary.solve(back)[:4], expected, atol=1e-5)
    assert Game.from_stationary(**back).discount == 0.5


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.coo_array, sparse.dok_array])
@pytest.mark.parametrize("by_outcome", [False, True])
def test_sparse_arrays_give_the_same_game(form, by_outcome):
    arrays = random_arrays(0, by_outcome, discount=0.9)
    flat = {key: form(array.reshape(-1, 4)) for key, array in arrays.items() if np.ndim(array) == 4}
    assert_same(Game.from_stationary(**arrays | flat), Game.from_stationary(**arrays))


def test_a_sparse_game_is_never_made_dense():
    states = 200_000  # 320 GB as dense float64
    ring = sparse.csr_array(
        (np.ones(states), (np.arange(states), np.arange(1, states + 1) % states))
    )
    game = Game.from_stationary(ring, np.ones((states, 1, 1)), discount=0.5)
    assert (game.num_states, game.is_stochastic, game.return_bounds) == (states, False, (2, 2))


def test_with_a_horizon_only_reachable_states_are_kept_under_their_own_numbers():
    onward = np.repeat(np.eye(5, k=2)[:, None, None], 3, axis=1)
    terminal, mask = np.arange(5) >= 3, np.tile([False, True, True], (5, 1))
    game = Game.from_stationary(onward, np.ones((5, 3, 1)), 9, terminal=terminal, max_mask=mask)
    assert (game.horizon, game.states) == (2, (0, 2))
    assert sejax.uniform_policy(game).by_name(game, 2) == ({1: 0.5, 2: 0.5}, {0: 1})


def test_fractions_lists_and_frames():
    third = Fraction(1, 3)
    game = Game.from_stationary(
        [[[[third, 2 * third]]], [[[0, 1]]]],
        [[[third]], [[0]]],
        discount=Fraction(1, 2),
        initial=pd.Series([1, 0]),
        terminal=pd.Series([False, True]),
        max_mask=pd.DataFrame([[True], [True]]),
        return_bounds=(0, third * 2),
    )
    np.testing.assert_allclose(game.probabilities[0], [2 / 3, 1 / 3])
    frame = pd.DataFrame({"a": [third, 1], "b": pd.array([2, 3], "Int64")})
    np.testing.assert_allclose(sejax.games.matrix(payoffs=frame).rewards[:4, 0], [1 / 3, 2, 1, 3])
    with pytest.raises(ValueError, match=r"payoffs\[0, 2\] is 'x'"):
        sejax.games.matrix(payoffs=frame.assign(name=["x", "y"]))


@pytest.mark.parametrize("clock", [{"horizon": 2}, {"discount": 0.5}])
def test_traced_arrays_give_the_same_game(clock):
    arrays = random_arrays(2, by_outcome=True, discount=None) | clock
    traced = {key: arrays[key] for key in ("transitions", "rewards", "initial")}
    game = jax.jit(lambda traced: Game.from_stationary(**arrays | traced))(traced)
    expected = Game.from_stationary(**arrays)
    value = planning.solve if "horizon" in clock else stationary.value
    assert value(game.to_dense()) == pytest.approx(value(expected.to_dense()), abs=1e-5)
    (low, high), (least, most) = game.return_bounds, expected.return_bounds
    assert low <= least and most <= high


@pytest.mark.parametrize(
    ("name", "index", "value", "message"),
    [
        ("transitions", (1, 0, 2), 0, r"transitions\[1, 0, 2\] is all zeros.*max_mask.*terminal"),
        ("transitions", (1, 0, 2), 0.333, "state 1 with actions 0 and 2 .*0.999.*fractions"),
        ("transitions", (1, 0, 2), (2, -1, 0), "state 1 with actions 0 and 2 .*probability -1"),
        ("transitions", (1, 0, 2, 0), np.nan, "probability nan"),
        ("transitions", None, np.ones((3, 2, 3)), r"\[S, A, B, S\].*P\[:, :, None\]"),
        ("transitions", None, sparse.eye_array(3), r"\[S \* A \* B, S\]"),
        ("rewards", (2, 1, 0), -np.inf, "state 2 with actions 1 and 0 pays -inf.*mask"),
        ("rewards", None, np.ones((3, 2)), "rewards must have shape"),
        ("max_mask", 1, False, r"state \[1\] can be reached but has no legal action.*terminal"),
        ("terminal", None, [2], r"terminal must have shape \[S\].*true for a state"),
        ("discount", None, None, "loop for ever: 0 -> 0.*make it terminal"),
    ],
)
def test_bad_input_names_its_place(name, index, value, message):
    arrays = {
        "transitions": np.full((3, 2, 3, 3), 1 / 3),
        "rewards": np.ones((3, 2, 3)),
        "max_mask": np.ones((3, 2), bool),
        "discount": 0.9,
    }
    if index is None:
        arrays[name] = value
    else:
        arrays[name][index] = value
    with pytest.raises(ValueError, match=message):
        Game.from_stationary(**arrays)
