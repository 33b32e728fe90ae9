"""Every answer is judged by its regret, recomputed in float64."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from experiments.benchmarks.solvers import (
    EXACT,
    REGRET_LIMITS,
    SOLVERS,
    Games,
    confidence_games,
    gains,
    random_games,
    regret,
    value_errors,
)
from sejax import nash
from tests.nash.support import BATCH, padded, solve

HARD = json.loads((Path(__file__).parents[1] / "reference" / "hard_matrices.json").read_text())

every_solver = pytest.mark.parametrize("solver", SOLVERS)
every_exact_solver = pytest.mark.parametrize("solver", EXACT)
quick = settings(derandomize=True, deadline=None, database=None, max_examples=20)


def from_pairs(pairs, dtype):
    each = [
        padded(Games(*np.array(pair, dtype)[:, None], *(np.ones((1, n), bool) for n in shape)))
        for pair in pairs
        for shape in [np.shape(pair[0])]
    ]
    return Games(*map(np.concatenate, zip(*each, strict=True)))


def strategies(games, solution):
    if isinstance(solution, nash.CorrelatedSolution):
        return [(solution.joint, games.legal)]
    return [(solution.row, games.row_mask), (solution.column, games.column_mask)]


def check(solver, games):
    solution = solve(solver, games)
    dtype = games.row_payoffs.dtype
    rounding = 16 * np.finfo(dtype).eps
    assert solution.converged.all()
    assert regret(games, solution).max() < REGRET_LIMITS[dtype.name]
    for strategy, mask in strategies(games, solution):
        assert strategy.dtype == dtype
        assert (strategy >= 0).all() and (strategy[~mask] == 0).all()
        assert np.abs(strategy.reshape(len(mask), -1).sum(axis=1) - 1).max() < rounding
    shares, spans = gains(games, solution)
    assert (np.abs(solution.gap - (shares * spans).sum(0)) <= rounding * spans.sum(0)).all()
    return solution


@every_solver
def test_matrices_that_broke_other_solvers(solver, dtype):
    pairs = [(game["row_payoffs"], game["column_payoffs"]) for game in HARD]
    games = from_pairs([(row, column or np.negative(row)) for row, column in pairs], dtype)
    solution = check(solver, games)
    if hasattr(solution, "value"):
        assert value_errors(games, solution.value).max() < REGRET_LIMITS[dtype]


@every_solver
def test_random_games(solver, dtype):
    check(solver, padded(random_games(0, 2048 if solver in EXACT else BATCH, (10, 10), dtype)))


@every_exact_solver
def test_confidence_bounds_full_of_near_ties(solver, dtype):
    check(solver, padded(confidence_games(0, 4096, (8, 8), dtype)))


def test_values_agree_with_highs(dtype):
    games = padded(random_games(1, BATCH, (10, 10), dtype))
    limit = 1e-6 if dtype == "float32" else 1e-9
    assert value_errors(games, solve("zero_sum", games).value).max() < limit


def test_the_value_is_exact_at_a_saddle_point(dtype):
    games = padded(confidence_games(1, 512, (4, 4), dtype))
    payoffs = np.ma.array(games.row_payoffs, mask=~games.legal)
    floor, ceiling = payoffs.min(axis=2).max(axis=1), payoffs.max(axis=1).min(axis=1)
    solution = solve("zero_sum", games)
    assert ((floor <= solution.value) & (solution.value <= ceiling)).all()
    has_saddle = floor == ceiling
    assert 50 < has_saddle.sum() < 500
    assert (solution.gap[has_saddle] == 0).all()
    assert (solution.row[has_saddle].max(axis=1) == 1).all()


@every_solver
def test_scale_and_offset_leave_the_strategies_alone(solver, dtype):
    pairs = np.random.default_rng(0).integers(-3, 4, (BATCH, 2, 5, 5))
    games = from_pairs(pairs, dtype)
    expected = solve(solver, games)
    for scale, offset in (2.0**-60, 0), (2.0**60, 0), (1, 2.0**22), (0.25, -1000):
        moved = solve(solver, from_pairs(pairs * scale + offset, dtype))
        np.testing.assert_equal(strategies(games, moved), strategies(games, expected))
        np.testing.assert_array_equal(moved.gap, expected.gap * scale)


@every_solver
@pytest.mark.parametrize("flaw", [np.nan, np.inf, -np.inf, "no legal row", "no legal column"])
def test_a_game_without_an_answer_is_not_converged(solver, flaw):
    # The first has a saddle point, and the second does not.
    games = from_pairs([[[[1, 2], [0, 3]]] * 2, [[[1, 0], [0, 1]]] * 2], "float32")
    if isinstance(flaw, str):
        (games.row_mask if flaw == "no legal row" else games.column_mask)[:] = False
    else:
        games.row_payoffs[:, 1, 1] = flaw
    solution = solve(solver, games)
    assert not solution.converged.any()
    assert np.isnan(solution.gap).all()
    assert np.isnan(getattr(solution, "value", np.nan)).all()


def pairs_of_matrices(dtype):
    width = np.finfo(dtype).bits
    payoffs = st.integers(-2, 2) | st.floats(-1e9, 1e9, width=width).filter(
        # XLA flushes subnormal numbers, and so the differences between the very smallest, to zero.
        lambda payoff: abs(payoff) > 1e-20
    )
    shapes = array_shapes(min_dims=2, max_dims=2, max_side=7).map(lambda shape: (2, *shape))
    return arrays(dtype, shapes, elements=payoffs)


@every_exact_solver
def test_any_game_is_solved(solver, dtype):
    @quick
    @given(pairs_of_matrices(dtype))
    def holds(pair):
        check(solver, from_pairs([pair], dtype))

    holds()


@quick
@given(pairs_of_matrices("float32"))
def test_swapping_the_players_negates_the_value(pair):
    games = from_pairs([pair, -pair.transpose(0, 2, 1)], "float32")
    value, swapped = solve("zero_sum", games).value
    assert abs(value + swapped) <= 2e-6 * np.ptp(pair[0]) + np.spacing(abs(value))
