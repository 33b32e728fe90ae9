"""Games whose answers are known, gradients, labels and step limits."""

from fractions import Fraction

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from experiments.benchmarks.solvers import EXACT, SOLVERS, Games, gains, highs_value
from sejax import nash

# Its one equilibrium has full support, and takes every solver several steps.
CYCLE = np.array([[0, -1, 2], [1, 0, -3], [-2, 3, 0], [-9, -9, -9]]) + 5.0
ROW, COLUMN = np.array([3, 2, 1, 0]) / 6, np.array([3, 2, 1]) / 6
ALL_ROWS, ALL_COLUMNS = np.ones(4, bool), np.ones(3, bool)


def test_a_known_equilibrium():
    solution = nash.zero_sum(CYCLE.astype(int).tolist())
    assert float(solution.value) == 5
    for found in solution, nash.bimatrix(CYCLE, -CYCLE):
        assert_array_equal(found.row, np.float32(ROW))
        assert_array_equal(found.column, np.float32(COLUMN))
    joint = np.asarray(nash.coarse_correlated(CYCLE, -CYCLE).joint)
    assert_allclose(joint.sum(axis=1), ROW, atol=1e-6)
    assert_allclose(joint.sum(axis=0), COLUMN, atol=1e-6)


def test_integers_beyond_32_bits_are_not_wrapped():
    assert float(nash.zero_sum(CYCLE.astype(np.int64) * 2**33).value) == 5 * 2.0**33


@pytest.mark.parametrize("solver", [nash.zero_sum, nash.approximate_zero_sum])
def test_the_value_moves_with_the_payoffs_that_are_played(solver):
    direction = np.arange(12.0).reshape(4, 3) ** 2
    expected = ROW @ direction @ COLUMN
    payoffs, direction = np.where(ROW[:, None] > 0, [CYCLE, direction], np.nan)

    @jax.jit
    def slope(payoffs, direction):
        return jax.jvp(lambda payoffs: solver(payoffs, ROW > 0).value, [payoffs], [direction])[1]

    assert float(slope(payoffs, direction)) == pytest.approx(expected, rel=1e-3)


def test_batched_gradients_match_finite_differences_of_highs():
    payoffs, directions = np.random.default_rng(0).normal(size=(2, 10, 4, 3))
    differentiate = jax.jit(jax.grad(lambda batch: jax.vmap(nash.zero_sum)(batch).value.sum()))
    gradients = np.asarray(differentiate(payoffs))
    for matrix, direction, gradient in zip(payoffs, directions, gradients, strict=True):
        rise = highs_value(matrix + 1e-5 * direction) - highs_value(matrix - 1e-5 * direction)
        assert np.vdot(gradient, direction) == pytest.approx(rise / 2e-5, abs=1e-4)


def test_labels_choose_among_equilibria_and_skip_illegal_actions():
    matching = np.eye(4, 3)

    def coordinated_actions(row_mask):
        solutions = [nash.bimatrix(matching, matching, row_mask, label=at) for at in range(7)]
        assert all(solution.converged for solution in solutions)
        return [solution.row.tolist().index(1) for solution in solutions]

    assert coordinated_actions(np.array([True, True, True, False])) == [0, 1, 2, 0, 0, 1, 2]
    assert coordinated_actions(np.array([False, True, True, False]))[:4] == [1, 1, 2, 1]


def test_correlation_reaches_what_independent_play_cannot():
    # In Shapley's game the one Nash equilibrium is uniform, and no deviation from it loses.
    wins = np.vstack([np.eye(3), np.zeros(3)])
    payoffs = wins, np.roll(wins, 1, axis=1)
    joint = np.asarray(nash.coarse_correlated(*payoffs, ROW > 0).joint)
    assert np.vdot(joint, payoffs[0]) == pytest.approx(1 / 2)
    assert np.vdot(joint, payoffs[1]) == pytest.approx(1 / 2)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("max_steps", [0, 1])
def test_a_solver_stopped_early_says_so_and_reports_its_true_gap(solver, max_steps):
    game = CYCLE, -CYCLE, ALL_ROWS, ALL_COLUMNS
    solution = jax.device_get(SOLVERS[solver](*game, max_steps=max_steps))
    assert not solution.converged
    assert solution[0].sum() == pytest.approx(1)
    shares, spans = gains(*jax.tree.map(lambda array: array[None], (Games(*game), solution)))
    assert solution.gap > 0.01
    assert solution.gap == pytest.approx(np.vdot(shares, spans), rel=1e-5)


@pytest.mark.slow
def test_the_first_order_method_solves_a_game_of_1000_by_1000():
    payoffs = np.random.default_rng(0).random((1000, 1000))
    solution = jax.device_get(nash.approximate_zero_sum(payoffs, tolerance=2e-4))
    assert solution.converged
    gap = (payoffs @ solution.column).max() - (solution.row @ payoffs).min()
    assert gap == pytest.approx(solution.gap, abs=1e-6)
    assert 2e-5 < gap < 2e-4  # it stops on the gap, and not long after


@pytest.mark.parametrize("solver", SOLVERS)
def test_fractions_lists_and_frames_are_numbers(solver):
    thirds = [[Fraction(int(payoff), 3) for payoff in row] for row in CYCLE]
    negated = [[-payoff for payoff in row] for row in thirds]
    settings = {} if solver in EXACT else {"tolerance": Fraction(1, 1000)}
    expected = SOLVERS[solver](CYCLE / 3, -CYCLE / 3, ROW > 0, **settings)
    for form in list, pd.DataFrame, lambda rows: pd.DataFrame(rows, dtype=float).convert_dtypes():
        found = SOLVERS[solver](form(thirds), form(negated), pd.Series(ROW > 0), **settings)
        np.testing.assert_equal(jax.device_get(found), jax.device_get(expected))
