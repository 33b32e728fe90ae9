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

COUNT, SHAPE = 4000, (6, 5)  # some supports are too large for the closed form


@jax.jit
@jax.vmap
def solve(payoffs, row_mask, column_mask, start, max_steps):
    return nash.zero_sum(payoffs, row_mask, column_mask, start=start, max_steps=max_steps)


def from_start(games, start, max_steps=100):
    steps = np.full(COUNT, max_steps, np.int32)
    return jax.device_get(solve(games.row_payoffs, *games[2:], tuple(start), steps))


def zeros(dtype):
    return [np.zeros((COUNT, size), dtype) for size in SHAPE]


@pytest.mark.parametrize("sample", [random_games, confidence_games])
def test_any_start_gives_an_equilibrium_and_repeating_settles(sample, dtype):
    games, rng = sample(0, COUNT, SHAPE, dtype), np.random.default_rng(0)
    junk = [rng.choice([0, 0, 1, 0.5, -1, np.nan], (COUNT, size)).astype(dtype) for size in SHAPE]
    for start in zeros(dtype), junk:
        solution = from_start(games, start)
        assert solution.converged.all()
        assert regret(games, solution).max() < REGRET_LIMITS[dtype]
        assert not solution.row[~games.row_mask].any()
        again = from_start(games, solution[:2])
        assert regret(games, again).max() < REGRET_LIMITS[dtype]
        for last, before in zip(from_start(games, again[:2]), again, strict=True):
            assert_array_equal(last, before)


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
    assert {*np.count_nonzero(warm.row[same], axis=1)} == {1, 2, 3, 4, 5}
    assert warm.converged[same].all()
    assert_allclose(warm.row[same], cold.row[same], atol=1e-6)
    assert not from_start(games, zeros(dtype), max_steps=0).converged[same].all()


def test_a_start_hides_no_penalty_and_no_nan(dtype):
    rng = np.random.default_rng(0)
    payoffs = rng.normal(size=(COUNT, *SHAPE)).astype(dtype)
    games = Games(payoffs, -payoffs, *(np.ones((COUNT, size), bool) for size in SHAPE))
    start = from_start(games, zeros(dtype))[:2]
    is_changed = rng.random(payoffs.shape) < 0.03
    for entry in np.nan, np.inf:
        solution = from_start(
            games._replace(row_payoffs=np.where(is_changed, entry, payoffs)), start
        )
        assert_array_equal(solution.converged, ~is_changed.any(axis=(1, 2)))
    games = games._replace(row_payoffs=np.where(is_changed, -1e11, payoffs))
    cold, warm = from_start(games, zeros(dtype)), from_start(games, start)
    assert warm.converged[cold.converged].all()
    assert_allclose(warm.value[cold.converged], cold.value[cold.converged], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("start", [np.ones(2), (np.ones(2),), (np.ones(2), np.ones(3)), 1])
def test_a_start_of_another_shape(start):
    with pytest.raises(ValueError, match=r"start must be \(row, column\)"):
        nash.zero_sum(np.eye(2), start=start)


def test_a_batch_of_games_can_share_one_start():
    payoffs = np.eye(2, dtype=np.float32) * np.arange(1, 4, dtype=np.float32)[:, None, None]
    start = np.full(2, 0.5), np.full(2, 0.5)
    solutions = jax.vmap(lambda matrix: nash.zero_sum(matrix, start=start))(payoffs)
    assert_allclose(solutions.value, [0.5, 1, 1.5])
