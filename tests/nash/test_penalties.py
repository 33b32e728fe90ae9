"""People write -1e11 or -1e30 for a move that is forbidden."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.benchmarks.solvers import EXACT, SOLVERS, Games, batched, exact_gaps
from sejax import nash
from tests.nash.support import solve

COUNT, CORE, SIZE = 24, 3, 5
PENALTIES = [1e6, 1e11, 1e30, np.finfo(np.float32).max / 4]
KINDS = ["rows", "columns", "both", "uneven", "everyone pays", "one cell", "two sizes", "iterated"]


def penalised(kind, penalty, is_zero_sum, dtype):
    """Games whose last two rows or columns are dominated, and the same games with them masked."""
    rng = np.random.default_rng(0)
    row, column = rng.normal(size=(2, COUNT, SIZE, SIZE))
    column = -row if is_zero_sum else column
    extra = np.arange(SIZE) >= CORE
    rows, columns = extra & (kind != "columns"), extra & (kind != "rows")
    bad_rows, bad_columns = np.meshgrid(rows, columns, indexing="ij")
    sizes = np.full(row.shape, penalty)
    if kind == "uneven":
        sizes *= rng.uniform(0.5, 1, row.shape)
    if kind == "two sizes":
        sizes[:, CORE, :] = sizes[:, :, CORE] = max(penalty**0.5, 1e6)
    if kind == "one cell":
        row[:, CORE:], column[:, CORE:] = row[:, :1] - 1, column[:, :1] + 1
        row[..., CORE:], column[..., CORE:] = row[..., :1] + 1, column[..., :1] - 1
        bad_rows[:, 1:], bad_columns[1:] = False, False
    if kind == "iterated":  # the columns are dominated only once the rows are gone
        sizes[:, CORE:, CORE:] *= 2
        bad_columns[CORE:] = False
    shift = sizes * (bad_columns * 1.0 - bad_rows)
    if kind == "everyone pays" and not is_zero_sum:
        row, column = np.where(bad_rows | bad_columns, -sizes, [row, column])
    else:
        row, column = row + shift, column - shift
    payoffs = np.array([row, column], dtype)
    legal = np.ones((COUNT, SIZE), bool)
    return Games(*payoffs, legal, legal), Games(*payoffs, legal & ~rows, legal & ~columns)


@pytest.mark.parametrize("solver", SOLVERS)
def test_dominated_actions_leave_the_answer_alone(solver, dtype):
    limit = {"float32": 1e-6, "float64": 1e-9}[dtype] * (1 if solver in EXACT else 5000)
    for kind in KINDS:
        for penalty in PENALTIES:
            games, masked = penalised(kind, penalty, "zero_sum" in solver, dtype)
            found, expected = solve(solver, games), solve(solver, masked)
            assert found.converged.all(), (kind, penalty)
            assert exact_gaps(games, found).max() < 2 * limit, (kind, penalty)
            if kind == "one cell" and "zero_sum" not in solver:
                continue  # there, other equilibria are as good an answer
            for actual, wanted in zip(found, expected, strict=True):
                assert_allclose(actual, wanted, atol=limit, err_msg=f"{kind}, {penalty}")


@pytest.mark.parametrize("penalty", [1e11, 1e30, "largest"])
def test_the_value_beside_a_penalty(penalty, dtype):
    penalty = np.finfo(dtype).max if penalty == "largest" else penalty
    payoffs = np.array([[3, -1, penalty], [-2, 1, penalty], [-penalty, -penalty, 0]], dtype)
    for mask in [True, True, False], None:
        solution = nash.zero_sum(payoffs, None, mask)
        assert solution.converged
        assert float(solution.value) == pytest.approx(1 / 7, abs=4 * float(np.finfo(dtype).eps))


def test_a_penalty_that_the_equilibrium_plays(dtype):
    for penalty in 1e11, 1e30:
        solution = nash.zero_sum(np.array([[5, -penalty], [1, 2]], dtype))
        assert solution.converged
        assert_allclose(solution.row[0], 1 / (penalty + 6), rtol=1e-6)
        assert_allclose(solution.column[1], 4 / (penalty + 6), rtol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_gap_and_converged_are_true_wherever_the_penalties_lie(solver, dtype):
    rng = np.random.default_rng(1)
    size, legal = (2, COUNT, SIZE, SIZE), np.ones((COUNT, SIZE), bool)
    for penalty in PENALTIES[:3]:
        payoffs = np.where(rng.random(size) < 0.1, -penalty, rng.normal(size=size))
        games = Games(*payoffs.astype(dtype), legal, legal)
        if solver in EXACT:
            solution = solve(solver, games)
        else:
            solution = jax.device_get(batched(solver, max_steps=2000)(*games))
        gaps = exact_gaps(games, solution)
        joint = getattr(solution, "joint", None)
        joint = np.einsum("gm,gn->gmn", *solution[:2], dtype=float) if joint is None else joint
        paid = payoffs[:1] if "zero_sum" in solver else payoffs
        in_play = 1 + np.sum(np.abs(paid) * joint, axis=(0, 2, 3))
        assert np.all(abs(solution.gap - gaps) < 100 * np.finfo(dtype).eps * (in_play + gaps))
        assert (gaps / in_play)[solution.converged].max() < (1e-5 if solver in EXACT else 2e-2)
        assert solution.converged.mean() > (0.8 if solver in EXACT else 0.1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_infinite_penalty_points_to_masks(solver):
    payoffs = np.array([[3, -1, 4], [-2, 1, 4], [-np.inf] * 3, [-3, -3, 4]])
    with pytest.raises(ValueError, match=r"payoffs\[2, 0\] is -inf. .* row_mask"):
        SOLVERS[solver](payoffs, -payoffs)
    with pytest.raises(ValueError, match=r"-1e\+300, which float32 cannot hold"):
        SOLVERS[solver](np.maximum(payoffs, -1e300), np.eye(4, 3))
    assert SOLVERS[solver](payoffs, -payoffs, [True, True, False, True]).converged
