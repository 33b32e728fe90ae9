"""No false verdict, whatever the horizon, the offset and the scale. The oracle uses fractions."""

import warnings
from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings, strategies

import sejax
from sejax import Game
from sejax.model.precision import RoundingWarning
from sejax.planning import scale

KEY = jax.random.key(0)
exact = np.vectorize(lambda number: Fraction(float(number)), otypes=[object])


def stage_value(matrix):
    floor, ceiling = max(map(min, matrix)), min(map(max, matrix.T))
    if floor == ceiling:
        return floor
    (a, b), (c, d) = matrix
    return (a * d - b * c) / (a + d - b - c)


def exact_nash_conv(matrices, game, policy):
    rows, columns = (exact(np.asarray(table)[:, 0]) for table in policy.to_dense(game))
    return float(
        sum(
            Fraction(float(max(m @ y) / sum(y) - min(x @ m) / sum(x)))
            for m, x, y in zip(matrices, rows, columns, strict=True)
        )
    )


def in_a_row(payoffs):
    """The game that plays each of `[H, A, B]` payoffs in turn."""
    return Game.from_dense(np.ones((len(payoffs), 1, *payoffs.shape[1:], 1)), payoffs[:, None])


def judge(payoffs, learner, episodes):
    """Compare everything with the oracle. Returns whether the run was certified."""
    payoffs = payoffs.astype(np.float32)
    game, matrices = in_a_row(payoffs), exact(payoffs)
    spread = float(sum(m.max() - m.min() for m in matrices))
    value = float(sum(Fraction(float(stage_value(m - m.min()))) + m.min() for m in matrices))
    found = jax.device_get(scale(game))
    assert found.spread == pytest.approx(spread, rel=1e-6, abs=float(found.resolution))
    # A sweep withholds its verdicts where the resolution exceeds a tenth of the tolerance.
    error = max(1e-7 * spread, float(found.resolution))
    rounding = error + 2.0**-24 * abs(value)

    solution = sejax.solve(game)
    assert abs(float(solution.value) - value) <= rounding
    assert exact_nash_conv(matrices, game, solution.policy) <= error
    run = sejax.train(learner, game, KEY, episodes=episodes, eval_every=episodes // 4)
    for policy, reported in (
        (solution.policy, sejax.nash_conv(game, solution.policy)),
        (run.policy, run.nash_conv[-1]),
    ):
        truth = exact_nash_conv(matrices, game, policy)
        assert reported >= 0 and abs(float(reported) - truth) <= error + 2.0**-24 * truth
    lower, upper, gap = (np.asarray(curve, float) for curve in (run.lower, run.upper, run.gap))
    assert (lower <= value + rounding).all() and (value - rounding <= upper).all()
    assert truth <= gap[-1] * (1 + 2.0**-23) + error
    return gap[-1] <= 1e-6 * spread


@pytest.mark.parametrize(
    ("horizon", "columns", "learner", "episodes"),
    [
        (12, 2, sejax.StrategicULCB(), 2_000),
        pytest.param(2_000, 1, sejax.StrategicULCB(), 8_000, marks=pytest.mark.slow),
        pytest.param(2_000, 2, sejax.OptimisticULCB(), 400, marks=pytest.mark.slow),
        pytest.param(30, 2, sejax.StrategicNashQ(), 20_000, marks=pytest.mark.slow),
        pytest.param(30, 1, sejax.OptimisticNashQ(), 20_000, marks=pytest.mark.slow),
    ],
)
@settings(max_examples=8)
@given(
    seed=strategies.integers(0, 10**6),
    offset=strategies.sampled_from([0, 1, -1e3, 1e6]),
    exponent=strategies.integers(-6, 9),
)
@example(seed=0, offset=1e6, exponent=0)
@example(seed=0, offset=0, exponent=-6)
@example(seed=0, offset=0, exponent=9)
def test_no_false_verdict(horizon, columns, learner, episodes, seed, offset, exponent):
    draws = np.random.default_rng(seed).random((horizon, 2, columns))
    certified = judge(offset + 10.0**exponent * draws, learner, episodes)
    # Verdicts are given at all, where no offset has made the return bounds loose.
    assert certified or horizon > 12 or abs(offset) > 10.0**exponent


@pytest.mark.slow
def test_a_thousand_repeats_are_certified_at_their_value():
    payoffs = np.tile([[0.3, 0.1], [0.2, 0.7]], (1_000, 1, 1))
    assert judge(payoffs, sejax.StrategicULCB(), 12_000)


def lottery(chance, prize, otherwise, sure=None):
    def outcomes(_, action, __):
        return (
            [(1, None, sure)] if action else [(chance, None, prize), (1 - chance, None, otherwise)]
        )

    return Game.from_rules(0, lambda _: (range(1 + (sure is not None)), []), outcomes)


def test_a_tiny_chance_of_a_large_reward_counts():
    game = lottery(1e-8, 1e8, 0, sure=0.9)
    assert sejax.solve(game).value == pytest.approx(1, abs=1e-6)
    sure = sejax.Policy.from_dense(game, [[[0, 1]]], [[[1]]])
    assert sejax.nash_conv(game, sure) == pytest.approx(0.1, abs=1e-6)


@pytest.mark.parametrize("kind", [sejax.StrategicULCB, sejax.StrategicNashQ])
@pytest.mark.parametrize(
    ("game", "episodes", "value"),
    [
        ((0.1, 101, 100), 200_000, 100.1),
        pytest.param((0.3, 1, 0), 60_000_000, 0.3, marks=pytest.mark.slow),
    ],
)
def test_estimates_do_not_drift(kind, game, episodes, value):
    run = sejax.train(kind(bonus=0.3), lottery(*game), KEY, episodes=episodes, eval_every=episodes)
    assert [run.lower[-1], run.upper[-1]] == pytest.approx([value] * 2, abs=3 / np.sqrt(episodes))


def test_rewards_that_float32_cannot_hold_get_a_warning():
    with pytest.warns(RoundingWarning, match="offset"):
        sejax.games.matrix(payoffs=1e6 + np.array([[0.3, 0.1], [0.2, 0.7]]), repeats=20)
    with warnings.catch_warnings(action="error"):
        sejax.games.matrix(payoffs=1e6 + np.array([[3, 1], [2, 7]]), repeats=20)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [sejax.OptimisticULCB, sejax.OptimisticNashQ, sejax.StrategicULCB])
def test_a_certificate_lasts_in_a_pursuit(kind):
    def moved(cell, move):
        return tuple(min(max(at + step, 0), 2) for at, step in zip(cell, move, strict=True))

    def outcomes(cells, *moves):
        after = tuple(map(moved, cells, moves))
        return [(1, None, 1) if after[0] == after[1] or after == cells[::-1] else (1, after, 0)]

    moves = [(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)]
    game = Game.from_rules(((0, 0), (2, 2)), lambda _: (moves, moves), outcomes, horizon=6)
    runs = jax.vmap(lambda key: sejax.train(kind(), game, key, episodes=30_000, eval_every=50))(
        jax.random.split(KEY, 4)
    )
    gap, nash_conv = np.asarray(runs.gap), np.asarray(runs.nash_conv)
    assert (np.diff(gap) <= 1e-7).all() and (nash_conv <= gap + 1e-7).all()
    assert gap[:, -1].min() <= (1e-4 if kind is sejax.OptimisticNashQ else 1e-6)
