"""A start changes how fast `zero_sum` finds an answer, and never whether that is right."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from experiments.benchmarks.solvers import (
    REGRET_LIMITS,
    Games,
    confidence_games,
    random_games,
    regret,
)
from sejax import nash

COUNT, SHAPE = 4000, (5, 4)


@jax.jit
@jax.vmap
def solve(payoffs, row_mask, column_mask, start, max_steps):
    return nash.zero_sum(payoffs, row_mask, column_mask, start=start, max_steps=max_steps)


def from_start(games, start, max_steps=100):
    steps = np.full(COUNT, max_steps, np.int32)
    return jax.device_get(solve(games.row_payoffs, *games[2:], tuple(start), steps))


def zeros(dtype):
    return [np.zeros((COUNT, size), dtype) for size in SHAPE]


@pytest.mark.optimised
@pytest.mark.parametrize("sample", [random_games, confidence_games])
def test_any_start_gives_an_equilibrium_and_its_result_gives_itself(sample, dtype):
    games, rng = sample(0, COUNT, SHAPE, dtype), np.random.default_rng(0)
    junk = [rng.choice([0, 0, 1, 0.5, -1, np.nan], (COUNT, size)).astype(dtype) for size in SHAPE]
    for start in zeros(dtype), junk:
        solution = from_start(games, start)
        assert solution.converged.all()
        assert regret(games, solution).max() < REGRET_LIMITS[dtype]
        assert not solution.row[~games.row_mask].any()
        for again, first in zip(from_start(games, solution[:2]), solution, strict=True):
            assert_array_equal(again, first)


def test_the_same_support_needs_no_path(dtype):
    rng = np.random.default_rng(0)
    before, change = rng.random((2, COUNT, *SHAPE)).astype(dtype)
    masks = [np.ones((COUNT, size), bool) for size in SHAPE]
    games = Games(before, -before, *masks)
    start = from_start(games, zeros(dtype))
    games = games._replace(row_payoffs=before + 1e-3 * change)
    cold, warm = from_start(games, zeros(dtype)), from_start(games, start[:2], max_steps=0)
    same = np.all(np.hstack(cold[:2]).astype(bool) == np.hstack(start[:2]).astype(bool), axis=1)
    assert 0.98 < same.mean() < 1
    assert warm.converged[same].all()
    assert_allclose(warm.row[same], cold.row[same], atol=1e-6)
    assert not from_start(games, zeros(dtype), max_steps=0).converged[same].all()


@pytest.mark.parametrize("start", [np.ones(2), (np.ones(2),), (np.ones(2), np.ones(3)), 1])
def test_a_start_of_another_shape(start):
    with pytest.raises(ValueError, match=r"start must be \(row, column\)"):
        nash.zero_sum(np.eye(2), start=start)
