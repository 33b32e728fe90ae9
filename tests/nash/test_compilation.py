"""The exact solvers give the same bits however they are called, and lower for a GPU."""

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
from sejax._compile import xla

GAMES = confidence_games(2, 4000, (4, 3), "float32")


def assert_same_bits(actual, expected):
    for left, right in zip(actual, expected, strict=True):
        assert np.asarray(left).tobytes() == np.asarray(right).tobytes()


@pytest.mark.parametrize("solver", EXACT)
def test_alone_batched_and_inside_a_native_loop_agree(solver):
    solve = SOLVERS[solver]
    with jax.numpy_rank_promotion("raise"):
        expected = jax.device_get(batched(solver)(*GAMES))

        @jax.jit
        @xla.native
        def in_a_loop(games, solutions):
            def step(index, solutions):
                return xla.put(solutions, index, solve(*xla.get(games, index)))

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


@pytest.mark.parametrize("solver", EXACT)
def test_the_compilers_effort_changes_no_bit(solver):
    """A brief sweep is compiled hastily. float32 would hide a product fused with a sum."""
    games = confidence_games(0, 2000, (3, 3), "float64")

    def solve(*game):
        solution = SOLVERS[solver](*game)
        if solver != "zero_sum":
            return solution
        return *solution, *SOLVERS[solver](*game, start=solution[:2])

    with jax.enable_x64(True):
        lowered = jax.jit(jax.vmap(solve)).lower(*games)
        hasty = lowered.compile({"xla_backend_optimization_level": 0})
        assert_same_bits(hasty(*games), lowered.compile()(*games))


def test_a_large_game_compiles_to_one_kernel():
    payoffs = np.random.default_rng(0).random((64, 128))
    solution = jax.device_get(nash.zero_sum(payoffs))
    assert solution.converged
    assert nash.zero_sum(payoffs, start=solution[:2]).value == pytest.approx(solution.value)
    assert (payoffs @ solution.column).max() - (solution.row @ payoffs).min() < 1e-6


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Traces hold the choice of backend, so tests that use this need shapes of their own."""
    monkeypatch.setattr(xla, "on_cpu", lambda: False)


@pytest.mark.parametrize("solver", SOLVERS)
def test_lowers_for_cuda_without_host_callbacks(solver, as_on_a_gpu):
    games = confidence_games(0, 1000, (2, 5), "float32")
    exported = jax.export.export(batched(solver), platforms=["cuda"])(*games)
    assert "custom_call" not in exported.mlir_module()
    assert "xla_cpu_small_call" not in exported.mlir_module()


def test_the_lockstep_batches_of_a_gpu_are_solved(as_on_a_gpu):
    games = confidence_games(0, 1000, (2, 5), "float32")
    solution = jax.device_get(batched("zero_sum")(*games))
    assert solution.converged.all()
    assert regret(games, solution).max() < 2e-6


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("on_cpu", [True, False])
def test_float64_arrays_keep_their_digits_while_x64_is_off(solver, on_cpu, monkeypatch):
    monkeypatch.setattr(xla, "on_cpu", lambda: on_cpu)
    near = random_games(0, 32, (3, 3 + on_cpu), "float64")
    differences = np.random.default_rng(0).random((2, *near.row_payoffs.shape), np.float32)
    differences = np.round(differences * 2**10) * 2**-20  # so that adding 1e6 loses nothing

    def solve(row, column, *masks):
        return SOLVERS[solver](*(one.astype(np.float64) + 1e6 for one in (row, column)), *masks)

    with explicit_x64_dtypes("allow"):
        kernel = xla.native(solve) if on_cpu else solve
        solution = jax.device_get(jax.jit(jax.vmap(kernel))(*differences, *near[2:]))
    assert {field.dtype.name for field in solution} == {"float64", "bool"}
    assert solution.converged.all()
    assert regret(Games(*differences, *near[2:]), solution).max() < 1e-9
