import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sejax import Game
from sejax.model.game import assemble
from sejax.model.layout import Layout
from tests.oracle import planning
from tests.oracle.games import random_game

quick = settings(derandomize=True, deadline=None, database=None, max_examples=40)


@st.composite
def dense_games(draw):
    """With masks, endings, a random first state, rewards by outcome, and any scale and offset."""
    seed, states = draw(st.integers(0, 10_000)), draw(st.integers(1, 4))
    dense = random_game(
        seed,
        draw(st.sampled_from(["turn_based", "simultaneous", "mixed"])),
        horizon=draw(st.integers(1, 3)),
        states=states,
        support=draw(st.integers(1, states)),
        endings=draw(st.sampled_from([0, 0.3, 1])),
        layout_seed=seed,
    )
    if draw(st.booleans()):
        dense["rewards"] = np.random.default_rng(seed).normal(size=dense["transitions"].shape)
    scale, offset = draw(st.sampled_from([1e-6, 1, 1e9])), draw(st.sampled_from([-10, 0, 10]))
    return dense | {"rewards": scale * (dense["rewards"] + offset), "return_bounds": None}


def legal(dense):
    return dense["max_mask"][..., :, None] & dense["min_mask"][..., None, :]


def chain(**changes):
    """Two steps of two states, in which every action leads to state 1."""
    transitions = np.zeros((2, 2, 2, 3, 2))
    transitions[..., 1] = 1
    dense = {
        "transitions": transitions,
        "rewards": np.full((2, 2, 2, 3), 0.5),
        "max_mask": np.ones((2, 2, 2), bool),
        "min_mask": np.ones((2, 2, 3), bool),
    }
    for name, change in changes.items():
        if isinstance(change, dict):
            dense[name] = dense[name].astype(float)
            dense[name][change["at"]] = change["to"]
        else:
            dense[name] = change
    return dense


@pytest.mark.filterwarnings("ignore:.*which drops rewards")
@quick
@given(dense_games())
def test_to_dense_gives_back_all_that_matters(dense):
    back = Game.from_dense(**dense).to_dense()
    for name in ("max_mask", "min_mask"):
        np.testing.assert_array_equal(back[name], dense[name])
    np.testing.assert_allclose(back["initial"], dense["initial"], rtol=1e-6)
    expected = dense["transitions"] * legal(dense)[..., None]
    expected[-1] = 0  # the last step ends the episode wherever it leads
    np.testing.assert_allclose(back["transitions"], expected, rtol=1e-6)

    def by_outcome(rewards):
        return np.broadcast_to(rewards.reshape(*expected.shape[:4], -1), expected.shape)

    given, returned = by_outcome(dense["rewards"]), by_outcome(back["rewards"])
    close = {"rtol": 0, "atol": 1e-6 * abs(given).max()}
    np.testing.assert_allclose(returned[expected > 0], given[expected > 0], **close)
    rows, ends = dense["transitions"], legal(dense) & ~expected.any(-1)
    final = np.where(rows.any(-1), (rows * given).sum(-1), given[..., 0])
    np.testing.assert_allclose(returned[..., 0][ends], final[ends], **close)
    assert Game.from_dense(**back).layout == Game.from_dense(**dense).layout


@pytest.mark.filterwarnings("ignore:.*which drops rewards")
@quick
@given(dense_games())
def test_default_bounds_hold_from_every_state(dense):
    low, high = map(float, Game.from_dense(**dense).return_bounds)
    slack = 1e-6 * max(-low, high)
    assert planning.induct(dense, lambda *given: given[-1].min())[:-1].min() >= low - slack
    assert planning.induct(dense, lambda *given: given[-1].max())[:-1].max() <= high + slack


def test_padding_keeps_its_rewards_as_stored_digests_include_them():
    dense = chain(transitions={"at": (0, 0, 0, 0), "to": 0.5})
    assert Game.from_dense(**dense).rewards[1].tolist() == [0.5, 0.5]
    game = Game.from_dense(**dense | {"rewards": np.broadcast_to([3, 4], (2, 2, 2, 3, 2))})
    assert (game.probabilities[1].tolist(), game.rewards[1].tolist()) == ([1, 0], [4, 3])


def test_memory_follows_the_legal_edges_and_the_support():
    dense = random_game(0, states=6, support=2)
    game = Game.from_dense(**dense)
    assert (game.horizon, game.num_states, game.num_edges) == (4, 24, legal(dense).sum())
    assert game.successors.shape[1] == 2 and game.is_stochastic
    assert not Game.from_dense(**random_game(0)).is_stochastic


def test_masked_entries_may_hold_anything():
    masked = {"max_mask": {"at": (0, 0, 1), "to": 0}}
    junk = {"transitions": {"at": (0, 0, 1), "to": -3}, "rewards": {"at": (0, 0, 1), "to": np.nan}}
    games = Game.from_dense(**chain(**masked)), Game.from_dense(**chain(**masked, **junk))
    jax.tree.map(np.testing.assert_array_equal, *games)


def test_unreachable_states_need_neither_actions_nor_bounded_returns():
    unreachable = {"max_mask": {"at": (1, 0), "to": 0}, "rewards": {"at": (0, 1), "to": 99}}
    game = Game.from_dense(**chain(**unreachable, return_bounds=(0.5, 1)))
    assert planning.solve(game.to_dense()) == 1


def test_states_and_actions_without_names_go_by_their_numbers():
    game = Game.from_dense(**chain(min_mask={"at": (1, 1, 1), "to": 0}))
    assert game.state_name(1, 1) == "1"
    assert game.action_names(1, 1) == ({0: "0", 1: "1"}, {0: "0", 2: "2"})
    with pytest.raises(ValueError, match="no state 2 at step 0"):
        game.state_name(0, 2)


def test_lists_and_integers_are_taken():
    game = Game.from_dense([[[[[0]], [[0]]]]], [[[[1], [3]]]])
    assert game.rewards.dtype == np.float32
    assert planning.solve(game.to_dense()) == 3


def test_a_game_does_not_change_with_the_arrays_it_came_from():
    dense = chain(initial=np.array([1, 0], np.float32))
    game = Game.from_dense(**dense)
    dense["initial"][:], dense["rewards"][:] = 9, 9
    assert (np.max(np.asarray(game.initial)), np.max(np.asarray(game.rewards))) == (1, 0.5)


def test_an_ending_by_chance_survives_the_dense_form():
    # A quarter of the time play ends at once with 8. Otherwise it pays 1, and then 2.
    successors, rewards = np.array([[2, 1], [2, 2]]), np.array([[8.0, 1], [2, 0]])
    probabilities = np.array([[0.25, 0.75], [1, 0]])
    game = assemble(Layout([1, 1], [1, 1], [1, 1]), successors, rewards, (2, 8), probabilities)
    assert planning.solve(Game.from_dense(**game.to_dense()).to_dense()) == 0.25 * 8 + 0.75 * 3


@pytest.mark.parametrize(
    "traced", [["rewards"], ["rewards", "transitions", "initial", "return_bounds"]]
)
def test_traced_arrays_give_the_same_game(traced):
    dense = random_game(1, support=2)
    build = jax.jit(lambda arrays: Game.from_dense(**dense | arrays))
    found = build({name: dense[name] for name in traced}).to_dense()
    for name, expected in Game.from_dense(**dense).to_dense().items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-6)


def test_what_tracing_rules_out_is_refused():
    dense = chain()
    with pytest.raises(ValueError, match=r"max_mask .* cannot be traced"):
        jax.eval_shape(lambda mask: Game.from_dense(**chain(max_mask=mask)), dense["max_mask"])
    with pytest.raises(ValueError, match="rewards must have shape"):
        jax.eval_shape(lambda rewards: Game.from_dense(**chain(rewards=rewards)), jnp.zeros(3))
    game = Game.from_dense(**dense)
    with pytest.raises(ValueError, match="outside jit"):
        jax.eval_shape(Game.to_dense, game)
    with pytest.raises(ValueError, match="not a batch"):
        dataclasses.replace(game, rewards=np.stack([game.rewards] * 2)).to_dense()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("rewards", {"at": (1, 0, 1, 2), "to": np.nan}, "rewards[1, 0, 1, 2] is NaN"),
        ("rewards", {"at": (1, 0, 1, 2), "to": -np.inf}, "rewards[1, 0, 1, 2] is -inf"),
        ("rewards", {"at": (1, 0, 1, 2), "to": 1e38}, "rewards[1, 0, 1, 2] is 1e+38, so returns"),
        ("rewards", np.zeros((2, 2, 3, 2)), "[H, S, A, B] = (2, 2, 2, 3), not (2, 2, 3, 2)"),
        ("rewards", [[1], [1, 2]], "rewards is ragged"),
        ("rewards", np.zeros((2, 2, 2, 3), complex), "rewards must hold real numbers"),
        ("transitions", {"at": (0, 1, 0, 2, 1), "to": np.nan}, "transitions[0, 1, 0, 2, 1] is NaN"),
        ("transitions", {"at": (0, 1, 0, 2, 1), "to": 0.9}, "transitions[0, 1, 0, 2] sums to 0.9"),
        ("transitions", {"at": (0, 1, 0, 2), "to": (-1, 2)}, "transitions[0, 1, 0, 2, 0] is -1"),
        ("transitions", np.zeros((2, 2, 2, 3, 3)), "[H, S, A, B, S], not (2, 2, 2, 3, 3)"),
        ("transitions", np.zeros((0, 2, 2, 3, 2)), "[H, S, A, B, S], not (0, 2, 2, 3, 2)"),
        ("max_mask", {"at": (1, 1), "to": 0}, "[1, 1] is reachable but has no legal action"),
        ("min_mask", {"at": (0, 0), "to": 0}, "[0, 0] is reachable but has no legal action"),
        ("min_mask", {"at": (0, 1, 2), "to": np.nan}, "min_mask[0, 1, 2] is nan"),
        ("min_mask", np.ones((2, 2, 2)), "min_mask must have shape [H, S, B] = (2, 2, 3)"),
        ("initial", 2, "initial is 2: give a state from 0 to 1"),
        ("initial", -1, "initial is -1"),
        ("initial", [0.5, 0.4], "initial sums to 0.9"),
        ("initial", [1, np.nan], "initial[1] is NaN"),
        ("initial", [2, -1], "initial[1] is -1"),
        ("initial", [1, 0, 0], "initial must have shape"),
        ("return_bounds", (0, 0.9), "[0, 0] can return 1, outside return_bounds (0, 0.9)"),
        ("return_bounds", (0.75, 1), "[1, 1] can return 0.5, outside"),
        ("return_bounds", (1, 0), "the lower first"),
        ("return_bounds", (0, np.inf), "must be finite"),
        ("return_bounds", (0, 1e300), "return_bounds[1] is 1e+300"),
        ("return_bounds", 1, "return_bounds must have shape"),
    ],
)
def test_bad_input_is_named_with_its_index(name, change, message):
    with pytest.raises(ValueError) as raised:
        Game.from_dense(**chain(**{name: change}))
    assert message in str(raised.value)


def test_x64_keeps_rewards_that_float32_cannot():
    with jax.enable_x64(True):
        game = Game.from_dense(**chain(rewards={"at": (0, 0, 0, 0), "to": 1e300}))
        assert game.to_dense()["rewards"][0, 0, 0, 0] == 1e300


def test_a_dense_form_too_large_for_memory_is_refused():
    states = 1_000_000
    layout = Layout([states], np.ones(states), np.ones(states))
    game = assemble(layout, np.full(states, states), np.zeros(states), (0, 1))
    with pytest.raises(ValueError, match="too large for memory"):
        game.to_dense()
