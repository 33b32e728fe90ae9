"""Policies, and the units and gradient of `solve`, against dense backward induction on HiGHS."""

import jax
import numpy as np
import pytest

import sejax
from sejax import Game, Policy
from tests.oracle import planning
from tests.oracle.games import random_game, random_policy

pytestmark = pytest.mark.filterwarnings("ignore:transitions.* is all zeros")  # rewards are random

# Each kind is one layout, so it compiles once.
KINDS = {
    "turn_based": {"moves": "turn_based"},
    "simultaneous": {"moves": "simultaneous", "states": 3, "support": 3},
    "mixed": {"moves": "mixed", "support": 2},
}


def instance(kind):
    dense = random_game(0, **KINDS[kind])
    return dense, Game.from_dense(**dense)


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e9, 0), (1, -100), (1e20, 3)])
def test_results_are_in_the_games_own_units(scale, offset):
    dense = random_game(0, **KINDS["mixed"])
    dense |= {"rewards": dense["rewards"] + offset, "return_bounds": None}
    game = Game.from_dense(**dense | {"rewards": scale * dense["rewards"]})
    assert sejax.solve(game).value == pytest.approx(scale * planning.solve(dense), rel=1e-5)


def test_the_values_gradient_matches_finite_differences():
    dense = random_game(0, "mixed", horizon=3, actions=2, support=2)
    dense["rewards"] = np.random.default_rng(0).uniform(-0.5, 1, dense["transitions"].shape)
    with jax.enable_x64(True):
        gradient = jax.jit(
            jax.grad(lambda r: sejax.solve(Game.from_dense(**dense | {"rewards": r})).value)
        )(dense["rewards"])
    generator, step = np.random.default_rng(1), 1e-5
    for _ in range(3):
        direction = generator.normal(size=gradient.shape)
        ahead, behind = (
            planning.solve(dense | {"rewards": dense["rewards"] + sign * step * direction})
            for sign in (1, -1)
        )
        slope = (ahead - behind) / (2 * step)
        assert np.vdot(gradient, direction) == pytest.approx(slope, abs=1e-6)
        assert abs(slope) > 1e-3


def test_policies_round_trip_and_can_be_read_state_by_state():
    dense, game = instance("mixed")
    tables = random_policy(dense, 0)
    policy = Policy.from_dense(game, *tables)
    np.testing.assert_allclose(policy.to_dense(game), tables, rtol=1e-6)
    traced = jax.jit(lambda tables: Policy.from_dense(game, *tables))(tables)
    np.testing.assert_allclose(traced, policy, rtol=1e-6)
    for place in np.ndindex(tables[0].shape[:2]):
        np.testing.assert_allclose(policy.at(game, *place), [t[place] for t in tables], rtol=1e-6)


def test_the_uniform_policy_is_uniform_over_legal_actions():
    dense, game = instance("mixed")
    expected = [dense[m] / dense[m].sum(-1, keepdims=True) for m in ("max_mask", "min_mask")]
    np.testing.assert_allclose(sejax.uniform_policy(game).to_dense(game), expected, rtol=1e-6)


def test_bad_policies_are_refused():
    dense, game = instance("simultaneous")
    max_player, min_player = random_policy(dense, 0)
    with pytest.raises(ValueError, match=r"max_player must have shape \(4, 3, 3\)"):
        Policy.from_dense(game, max_player[1:], min_player)
    for wrong in (np.nan, 0.1, -1):
        min_player[2, 1] = wrong
        with pytest.raises(ValueError, match=r"min_player\[2, 1\] must hold probabilities"):
            Policy.from_dense(game, max_player, min_player)
    with pytest.raises(ValueError, match="no state 3 at step 0"):
        sejax.uniform_policy(game).at(game, 0, 3)
    with pytest.raises(ValueError, match="this game's policies"):
        sejax.nash_conv(game, sejax.uniform_policy(instance("turn_based")[1]))
