"""Games with loops, against Shapley's operator over HiGHS and linear algebra."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies

import sejax
from sejax import Game, Policy
from sejax._compile import lowering
from tests.learners.support import assert_same_record
from tests.oracle import games, stationary


@settings(max_examples=4)
@given(seed=strategies.integers(0, 10**6))
def test_a_discount_near_one_without_an_end(seed):
    plain = games.with_loops(seed, discount := 0.999, endings=0)
    game = Game.from_stationary(**plain)
    close = {"rel": 2e-6, "abs": 1e-6}  # the game's probabilities are rounded to float32
    solution = sejax.solve(game)
    assert solution.value == pytest.approx(stationary.value(plain), **close)
    assert 0 <= sejax.nash_conv(game, solution.policy) < 1e-6 / (1 - discount)

    tables = games.random_policy(plain, seed)
    policy = Policy.from_dense(game, *tables)
    gain = stationary.nash_conv(plain, *tables)
    assert sejax.nash_conv(game, policy) == pytest.approx(gain, **close)
    returns = stationary.returns(plain, *tables)
    found = np.asarray(sejax.state_values(game, policy))
    assert found == pytest.approx(returns, rel=2e-6, abs=1e-7 / (1 - discount))


def test_a_small_simultaneous_state_gains_no_action_from_a_larger_one():
    def outcomes(state, a, b):
        return [(1, "wide", 1 if a == b else -1)] if state == "pennies" else [(1, None, 0)]

    def actions(state):
        return range(2 if state == "pennies" else 3), range(2)

    game = Game.from_rules("pennies", actions, outcomes, discount=0.9)
    policy = sejax.solve(game).policy
    assert sejax.nash_conv(game, policy) == pytest.approx(0, abs=1e-6)
    assert sejax.best_response(game, policy).policy.by_name(game, "pennies")[0] == {0: 0.5, 1: 0.5}


def test_the_gradient_in_a_batch_matches_finite_differences():
    plain = games.with_loops(0, 0.9)
    direction = np.random.default_rng(1).normal(size=plain["rewards"].shape)

    def value(rewards):
        return sejax.solve(Game.from_stationary(**plain | {"rewards": rewards})).value

    batch = np.stack([plain["rewards"], -plain["rewards"]])
    for rewards, gradient in zip(batch, jax.jit(jax.vmap(jax.grad(value)))(batch), strict=True):
        ahead, behind = (
            stationary.value(plain | {"rewards": rewards + step * direction})
            for step in (1e-4, -1e-4)
        )
        assert np.vdot(gradient, direction) == pytest.approx((ahead - behind) / 2e-4, abs=1e-4)
        assert abs(ahead - behind) > 1e-6


@pytest.mark.slow
def test_values_that_do_not_converge_are_refused(monkeypatch):
    monkeypatch.setattr("sejax.planning.chains._FACTORING", 10**6)  # one round only
    game = Game.from_stationary(**games.with_loops(0, 0.95))
    uniform = sejax.uniform_policy(game)
    assert np.isnan(jax.jit(sejax.nash_conv)(game, uniform))
    for function, *policy in [sejax.solve], [sejax.nash_conv, uniform]:
        with pytest.raises(ValueError, match="did not reach its accuracy within its limit"):
            function(game, *policy)


def test_a_huge_penalty_elsewhere_costs_no_digits():
    plain = games.with_loops(0, 0.9)
    plain["transitions"][..., 2], plain["rewards"][2] = 0, -1e12
    plain["initial"] = np.eye(4)[0]
    plain["transitions"][..., 0] += 1 - plain["transitions"].sum(-1)
    value = sejax.solve(Game.from_stationary(**plain)).value
    plain["rewards"][2] = 0
    assert value == pytest.approx(stationary.value(plain), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("strategic_ulcb", 0.02),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in (
                *(("optimistic_ulcb", 0.02), ("threshold_ulcb", 0.02), ("nash_vi", 0.05)),
                *(("strategic_nash_q", 0.05), ("optimistic_nash_q", 0.05)),
                *(("iql", 0.05), ("v_learning", 0.3)),
            )
        ),
    ],
)
def test_every_learner_runs_with_one_table_and_is_evaluated_exactly(name, most):
    seed = 5 if name == "iql" else 2  # IQL's greedy policy needs a pure equilibrium
    plain, learner = games.with_loops(seed, 0.8), sejax.learners.LEARNERS[name]()
    game = Game.from_stationary(**plain)
    episodes = 120_000 if name == "v_learning" else 30_000  # a bandit learns slowly
    run = sejax.train(learner, game, jax.random.key(0), episodes=episodes, eval_every=10_000)
    tables = (np.asarray(table[0], float) for table in run.policy.to_dense(game))
    assert run.nash_conv[-1] == pytest.approx(stationary.nash_conv(plain, *tables), abs=1e-5)
    assert run.nash_conv[-1] < most


@pytest.mark.slow
@pytest.mark.parametrize("kind", [sejax.StrategicULCB, sejax.StrategicNashQ])
def test_episodes_are_cut_by_the_discount_and_both_planners_agree(kind):
    plain = games.with_loops(0, 0.75, support=1, endings=0)
    game = Game.from_stationary(**plain)
    incremental, full = (
        sejax.train(kind(planner=planner), game, jax.random.key(0), episodes=5_000)
        for planner in ("incremental", "full")
    )
    assert_same_record(incremental, full)
    assert full.samples[-1] / 5_000 == pytest.approx(4, rel=0.05)
    value = stationary.value(plain)
    assert (full.lower <= value + 1e-6).all() and (value - 1e-6 <= full.upper).all()
    assert (full.nash_conv <= full.gap + 1e-6).all() and full.gap[-1] < full.gap[0] / 2 + 1e-6


@pytest.mark.slow
def test_a_solver_that_is_handed_to_the_cpu_gives_the_same(monkeypatch):
    """As on a GPU. The slopes of strategies pass float64 to it."""
    game = Game.from_stationary(**games.with_loops(0, 0.9))

    def both(rewards):
        def solved(rewards):
            return sejax.solve(dataclasses.replace(game, rewards=rewards))

        return jax.vmap(lambda own: jax.jvp(solved, (own,), (own * own,)))(rewards)

    batch = np.stack([game.rewards, -game.rewards])
    expected = jax.jit(both)(batch)
    jax.clear_caches()
    monkeypatch.setattr("sejax.planning.dynamics.ON_HOST", (lowering.HOST,))
    program = jax.jit(both).lower(batch)
    assert "callback" in program.as_text()
    jax.tree.map(np.testing.assert_array_equal, program.compile()(batch), expected)
    jax.clear_caches()
