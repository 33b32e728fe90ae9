"""The exact solvers give the same bits however they are called, and lower for a GPU."""

import re
from unittest import mock

import jax
import numpy as np
import pytest
from jax import lax
from jax._src.config import explicit_x64_dtypes

from experiments.benchmarks.solvers import (
    EXACT,
    SOLVERS,
    Games,
    batched,
    confidence_games,
    random_games,
    regret,
)
from sejax import nash
from sejax._compile import library, lowering
from sejax._compile.kernel import kernel
from sejax._support import indexing

GAMES = confidence_games(2, 4000, (4, 3), "float32")
ONE_QUICK = [EXACT[0], *(pytest.param(name, marks=pytest.mark.slow) for name in EXACT[1:])]


def assert_same_bits(actual, expected):
    for left, right in zip(actual, expected, strict=True):
        assert np.asarray(left).tobytes() == np.asarray(right).tobytes()


@pytest.mark.parametrize("solver", ONE_QUICK)
def test_alone_batched_and_inside_a_native_loop_agree(solver):
    solve = SOLVERS[solver]
    with jax.numpy_rank_promotion("raise"):
        expected = jax.device_get(batched(solver)(*GAMES))

        @jax.jit
        @kernel
        def in_a_loop(games, solutions):
            def step(index, solutions):
                return indexing.put(solutions, index, solve(*indexing.get(games, index)))

            return lax.fori_loop(0, len(games.row_mask), step, solutions)

        assert_same_bits(in_a_loop(GAMES, jax.tree.map(np.zeros_like, expected)), expected)
        for index in range(100):
            alone = solve(*(field[index] for field in GAMES))
            assert_same_bits(alone, (field[index] for field in expected))


def test_nested_batches_with_shared_masks_and_x64_agree():
    payoffs, mask = GAMES.row_payoffs[:60], np.array([True, False, True, True])
    alone = [nash.zero_sum(matrix, mask) for matrix in payoffs]
    with jax.enable_x64(True):
        solve = jax.vmap(jax.vmap(lambda matrix: nash.zero_sum(matrix, mask)))
        nested = jax.jit(solve)(payoffs.reshape(5, 12, 4, 3))
    assert_same_bits(nested, map(np.stack, zip(*alone, strict=True)))


@pytest.mark.parametrize("solver", ONE_QUICK)
def test_the_compilers_effort_changes_no_bit(solver, monkeypatch):
    """float32 would hide a product fused with a sum."""
    games = confidence_games(0, 2000, (3, 3), "float64")

    def solve(*game):
        solution = SOLVERS[solver](*game)
        if solver != "zero_sum":
            return solution
        return *solution, *SOLVERS[solver](*game, start=solution[:2])

    with jax.enable_x64(True):
        expected, command = jax.jit(jax.vmap(solve))(*games), library._c_command()
        monkeypatch.setattr(library, "_c_command", lambda: (*command, "-Xclang", "-O0"))
        assert_same_bits(jax.jit(jax.vmap(solve))(*games), expected)


def test_a_large_game_is_solved():
    payoffs = np.random.default_rng(0).random((64, 128))
    solution = jax.device_get(nash.zero_sum(payoffs))
    assert solution.converged
    assert nash.zero_sum(payoffs, start=solution[:2]).value == pytest.approx(solution.value)
    assert (payoffs @ solution.column).max() - (solution.row @ payoffs).min() < 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
def test_lowers_for_cuda_as_one_call_or_none(solver, monkeypatch):
    monkeypatch.setattr(library, "load", lambda source, platform: "sejax_")
    games = confidence_games(0, 1000, (2, 5), "float32")
    text = batched(solver).trace(*games).lower(lowering_platforms=("cuda",)).as_text()
    assert re.findall(r"custom_call @(\w+)", text) == ["sejax_"] * (solver in EXACT)


def test_a_gpu_leaves_a_large_game_to_xla():
    traced = jax.jit(nash.zero_sum).trace(np.ones((40, 40)))
    assert "custom_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("solver", ONE_QUICK)
def test_xla_solves_a_batch_in_lockstep(solver):
    games = confidence_games(0, 1000, (2, 5), "float32")
    solve = SOLVERS[solver]
    with mock.patch.object(lowering, "_native", lambda *_: None):
        solution = jax.device_get(jax.jit(jax.vmap(kernel(solve, platforms=["cuda"])))(*games))
    assert solution.converged.all()
    assert regret(games, solution).max() < 2e-6


@pytest.mark.parametrize("solver", SOLVERS)
def test_float64_arrays_keep_their_digits_while_x64_is_off(solver):
    near = random_games(0, 32, (3, 4), "float64")
    differences = np.random.default_rng(0).random((2, *near.row_payoffs.shape), np.float32)
    differences = np.round(differences * 2**10) * 2**-20  # so that adding 1e6 loses nothing

    def solve(row, column, *masks):
        return SOLVERS[solver](*(one.astype(np.float64) + 1e6 for one in (row, column)), *masks)

    with explicit_x64_dtypes("allow"):
        solution = jax.device_get(jax.jit(jax.vmap(solve))(*differences, *near[2:]))
    assert {field.dtype.name for field in solution} == {"float64", "bool"}
    assert solution.converged.all()
    assert regret(Games(*differences, *near[2:]), solution).max() < 1e-9
