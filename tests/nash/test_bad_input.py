import numpy as np
import pytest

from sejax import nash

SQUARE = np.eye(2)
SOLVERS = {
    "zero_sum": nash.zero_sum,
    "approximate_zero_sum": nash.approximate_zero_sum,
    "bimatrix": lambda payoffs, **rest: nash.bimatrix(payoffs, payoffs, **rest),
    "coarse_correlated": lambda payoffs, **rest: nash.coarse_correlated(payoffs, payoffs, **rest),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"payoffs": np.ones((5, 2, 2))}, ValueError, "jax.vmap"),
        ({"payoffs": [1, 2]}, ValueError, "must be a matrix"),
        ({"payoffs": np.ones((0, 2))}, ValueError, "at least one row"),
        ({"payoffs": SQUARE * 1j}, TypeError, "must be real"),
        ({"row_mask": [True]}, ValueError, "one flag per row"),
        ({"column_mask": SQUARE > 0}, ValueError, "one flag per column"),
        ({"max_steps": -1}, ValueError, "max_steps must be from 0"),
        ({"max_steps": 2**40}, ValueError, "max_steps must be from 0"),
        ({"max_steps": 2.5}, TypeError, "max_steps must be one integer"),
    ],
)
def test_shared_arguments(solver, arguments, error, message):
    with pytest.raises(error, match=message):
        SOLVERS[solver](**{"payoffs": SQUARE, **arguments})


@pytest.mark.parametrize("solver", [nash.bimatrix, nash.coarse_correlated])
def test_transposed_column_payoffs(solver):
    with pytest.raises(ValueError, match=r"by \[row, column\]"):
        solver(np.ones((2, 3)), np.ones((3, 2)))


@pytest.mark.parametrize("label", [-1, 4])
def test_a_label_that_is_no_action(label):
    with pytest.raises(ValueError, match="label must be from 0 to 3"):
        nash.bimatrix(SQUARE, SQUARE, label=label)


@pytest.mark.parametrize("tolerance", [-1e-3, np.nan, [1e-3, 1e-4]])
def test_a_tolerance_that_cannot_be_met(tolerance):
    with pytest.raises(ValueError, match="tolerance must be one number"):
        nash.approximate_zero_sum(SQUARE, tolerance=tolerance)
