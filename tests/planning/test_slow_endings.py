"""Games in which play ends slowly, or whose loops are long: right, or refused with the cause."""

import math
import re
from fractions import Fraction

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import sejax
from sejax import Game
from tests import loops
from tests.oracle import undiscounted


@pytest.mark.parametrize(
    "length", [100, *(pytest.param(n, marks=pytest.mark.slow) for n in (32, 40))]
)
def test_the_chain_on_which_value_iteration_crawls(length):
    assert sejax.solve(loops.haddad_monmege(length)).value == pytest.approx(0.7, abs=1e-7)


@pytest.mark.parametrize(
    "length", [60, *(pytest.param(n, marks=pytest.mark.slow) for n in (30, 48))]
)
def test_uniform_play_opens_a_lock_in_the_end(length):
    game = loops.lock(length)
    assert sejax.expected_return(game, sejax.uniform_policy(game)) == 1


@pytest.mark.slow
def test_a_lock_can_be_trained_on():
    game = loops.lock(48, return_bounds=(0, 1), effective_horizon=50)
    run = sejax.train(sejax.IndependentQ(), game, jax.random.key(0), episodes=2, eval_every=1)
    assert not run.failed and ((run.nash_conv >= 0) & (run.nash_conv <= 1)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["expected_return", "state_values", "action_values", "occupancy", "nash_conv"]
)
def test_play_that_ends_too_slowly_is_refused(name):
    game, function = loops.lock(1000), getattr(sejax, name)
    uniform = sejax.uniform_policy(game)
    with pytest.raises(ValueError, match=r"discount=1, play ends too slowly.*lower discount"):
        function(game, uniform)
    assert np.isnan(jax.jit(function)(game, uniform)).any()


@pytest.mark.slow
def test_the_lock_that_uniform_play_opens_too_slowly_is_solved():
    assert sejax.solve(loops.lock(1000)).value == 1


@pytest.mark.slow
def test_a_sweep_says_that_play_may_end_too_slowly(tmp_path):
    game = loops.lock(1000, return_bounds=(0, 1), effective_horizon=5)
    with pytest.warns(UserWarning, match="play may end too slowly"):
        results = sejax.run_sweep(
            games={"lock": game}, learners=["strategic_ulcb"], episodes=2, instances=1, out=tmp_path
        )
    assert results["lock", "strategic_ulcb"].failed.all()


@pytest.mark.slow
def test_a_spread_that_cannot_be_computed_is_that_of_the_return_bounds():
    table = {at: {"on": [(0.5, (at + 1) % 1000 or None, -1), (0.5, 0, -1)]} for at in range(1000)}
    table[0]["out"] = [(1, None, -1)]
    assert sejax.planning.scale(loops.from_table(table, return_bounds=(-9, 0))).spread == 8


def test_a_policy_of_nan_is_not_blamed_on_the_game():
    game = loops.small({0: [[(1, 0, 0)], [(1, None, 1)]]})
    broken = jax.tree.map(lambda table: table * np.nan, sejax.uniform_policy(game))
    assert np.isnan(sejax.expected_return(game, broken))


def test_a_best_response_tries_again_for_an_unlikely_prize():
    again, stop = [(1e-8, None, 1), (1 - 1e-8, 0, 0)], [(0.3, None, 0.97), (0.7, None, 0.99)]
    game = loops.small({0: [again, stop]})
    response = sejax.best_response(game, sejax.uniform_policy(game))
    assert response.max_value == 1 and response.policy.at(game, 0, 0)[0].tolist() == [1, 0]


@pytest.mark.slow
def test_a_best_response_tries_again_for_a_gain_that_no_value_can_show():
    """After 12 steps, one more try gains 1e-98."""
    table = {
        at: {"try": [(1e-8, *((at + 1, 0) if at + 1 < 12 else (None, 1))), (1 - 1e-8, 0, 0)]}
        for at in range(12)
    }
    table[0]["stop"] = [(0.3, None, 0.97), (0.7, None, 0.99)]
    game = loops.from_table(table)
    response = sejax.best_response(game, sejax.uniform_policy(game))
    assert response.max_value == 1 and response.policy.by_name(game, 0)[0] == {"try": 1, "stop": 0}


def test_the_occupancy_of_a_state_that_is_seldom_left():
    game = loops.from_table({0: {"wait": [(p := math.exp(-20), None, 1), (1 - p, 0, 0)]}})
    assert sejax.occupancy(game, sejax.uniform_policy(game)) == pytest.approx(1 / p, rel=1e-6)


@pytest.mark.parametrize("chance", [0.1, 0.3, 0.7])  # float32 leaves gains of both signs
@pytest.mark.parametrize("stop", [0, -1])
def test_a_fair_bet_gains_nothing(chance, stop):
    bet = [(chance, 0, (1 - chance) / chance), (1 - chance, 0, -1)]
    game = loops.small({0: [bet, [(1, None, stop)]]})
    assert sejax.solve(game).value == pytest.approx(0, abs=1e-7)


def test_a_rare_loss_is_not_taken_for_rounding():
    table = {0: [[(1, 2, 1)]], 2: [[(1e-9, 0, -2), (1 - 1e-9, 0, -1)]]}
    with pytest.raises(ValueError, match="a loop pays so little that this may be rounding"):
        sejax.solve(loops.small(table))


@pytest.mark.parametrize(
    "potentials", [(0, 0.3, 0.7), (0, 0.7, 0.3), (0, -0.3, -0.7), (0, 0.1, 0.7)]
)
@pytest.mark.parametrize("prize", [1, -2])
def test_shaping_a_free_cycle_changes_nothing_but_the_mean_potential(potentials, prize):
    table = {  # max moves at the even states
        2 * at: [[(1, (2 * at + 2) % 6, potentials[(at + 1) % 3] - own)], [(1, None, prize - own)]]
        for at, own in enumerate(potentials)
    }
    expected = max(prize, np.mean(potentials))
    assert sejax.solve(loops.small(table)).value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("rewards", [(0,), (-1, 0, 0), (0, 0, 1), (-1, 1)])
@pytest.mark.parametrize(
    ("movers", "games", "ends"),
    [(loops.SMALL, 40, False), pytest.param((0, 0, 1) * 20, 12, True, marks=pytest.mark.slow)],
)
def test_no_wrong_number_against_fractions(rewards, movers, games, ends):
    """A stand-in for a discount of 1 has too many digits for long chains, so those all end."""
    refused = 0
    discount = 1 if ends else 1 - Fraction(1, 10**200)
    for seed in range(games):
        plain = undiscounted.slow_game(seed, movers, rewards, ends)
        game = loops.as_game(plain)
        try:
            values = np.asarray(sejax.state_values(game))
        except ValueError as error:
            assert re.search("ends too slowly|may be rounding", str(error))
            refused += 1
            continue
        with np.errstate(over="ignore"):
            expected = np.float32(undiscounted.by_iteration(plain, discount))
        assert values == pytest.approx(expected, rel=1e-6, abs=1e-6)
        if np.isfinite(values).all():
            policy = sejax.solve(game).policy
            weights = [policy.at(game, 0, s)[mover].tolist() for s, mover in enumerate(movers)]
            for fixed in (0, 1):
                earned = undiscounted.by_iteration(plain, discount, fixed, weights)
                assert earned == pytest.approx(values, rel=1e-6, abs=1e-6)
    assert refused <= games // 4


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "state", "value"), [(110, 0, np.inf), (137, 33, -2)])
def test_improvements_that_show_in_no_value_for_many_rounds(seed, state, value):
    """The values are those of `by_iteration` at a discount of `1 - 1e-900`, in 2,800 digits."""
    plain = undiscounted.slow_game(seed, [state % 2 for state in range(60)], (0, 0, 1))
    assert sejax.state_values(loops.as_game(plain))[state] == value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("states", "discount", "value"), [(200_000, 0.99, -100), (16_000, 1, -16_000)]
)
def test_a_long_corridor(states, discount, value):
    game = Game.from_stationary(**loops.corridor(states), discount=discount)
    solution = sejax.solve(game)
    assert solution.value == pytest.approx(value, rel=1e-7)
    assert sejax.nash_conv(game, solution.policy) <= 1e-7 * -value


@pytest.mark.slow
def test_a_long_fair_walk():
    game = Game.from_stationary(**loops.walk(9_999), discount=1)
    places = np.arange(1, 10_000)
    assert sejax.state_values(game)[:-1] == pytest.approx(-places * (10_000 - places), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("discount", [1 - 1e-9, 1])
def test_a_random_graph_that_play_never_leaves(discount):
    rng, size = np.random.default_rng(0), 2_000
    cells = np.repeat(np.arange(size), 4), rng.integers(size, size=4 * size)
    moves = sparse.csr_array((np.full(4 * size, 0.25), cells), (size, size))
    rewards = rng.integers(-3, 3, size)
    game = Game.from_stationary(moves, rewards.reshape(size, 1, 1), discount=discount)
    shares = np.ones(size) / size
    for _ in range(200):
        shares = shares @ moves
    expected = -np.inf if discount == 1 else shares @ rewards / (1 - discount)
    assert sejax.state_values(game) == pytest.approx(np.full(size, expected), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.99, 1])
def test_a_grid_that_is_too_wide_to_eliminate(discount):
    arrays = loops.open_grid(120**2, slip=0.1)
    game, size = Game.from_stationary(**arrays, discount=discount), 120**2
    uniform, edges = sejax.uniform_policy(game), arrays["transitions"][: 4 * size, :size]
    system = (sparse.eye(size) - discount * sum(edges[own::4] for own in range(4)) / 4).tocsc()
    expected = spsolve(system, -np.ones(size))
    assert np.asarray(sejax.state_values(game, uniform))[:-1] == pytest.approx(expected, rel=1e-6)
    visits = np.asarray(sejax.occupancy(game, uniform))[: 4 * size].reshape(size, 4).sum(1)
    expected = spsolve(system.T.tocsc(), np.eye(1, size)[0])
    assert visits == pytest.approx(expected, rel=1e-5, abs=1e-9)
    values = np.asarray(sejax.state_values(game), float)[:-1]
    assert (discount * edges @ values - 1).reshape(size, 4).max(1) == pytest.approx(
        values, rel=1e-6
    )
