"""Two learners in one game, fixed opponents, minimax-Q, and the metrics that score each side."""

import dataclasses

import jax
import numpy as np
import pytest

import sejax
from sejax import Fixed, MinimaxQ, Policy, Versus
from sejax.learners import LEARNERS
from sejax.testing import check_learner
from tests.learners import support
from tests.oracle import games, planning, stationary

KEY = jax.random.key(0)
PENNIES = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]])
METRICS = {name: name for name in ("return", "max_exploitability", "min_exploitability")}


def playing(rows, columns):
    return Fixed(Policy.from_dense(PENNIES, [[rows]], [[columns]]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(?s).*local = True:sejax.testing.SlowLearnerWarning")
@pytest.mark.parametrize("place", range(len(LEARNERS)), ids=list(LEARNERS))
def test_each_built_in_learner_keeps_the_contract_on_both_sides(place):
    kinds = [*LEARNERS.values()]
    check_learner(Versus(kinds[place](), kinds[place - 4]()))


def test_each_side_draws_its_own_action_and_the_metrics_score_it():
    learner = Versus(playing([0.25, 0.75], [1, 0]), playing([1, 0], [0.1, 0.9]))
    run = sejax.train(learner, PENNIES, KEY, episodes=200_000, eval_every=10**5, metrics=METRICS)
    np.testing.assert_allclose(run.policy.at(PENNIES, 0, 0), [[0.25, 0.75], [0.1, 0.9]])
    assert run.metrics["return"] == pytest.approx([0.25 * -0.6 + 0.75 * 0.7] * 2, abs=0.015)
    assert run.metrics["return"][0] != run.metrics["return"][1]
    assert run.metrics["max_exploitability"][-1] == pytest.approx(1 / 7 + 0.75)
    assert run.metrics["min_exploitability"][-1] == pytest.approx(0.7 - 1 / 7)


@pytest.mark.slow
def test_the_return_of_a_discounted_game_is_the_discounted_one():
    plain = games.with_loops(0, 0.8)
    game, uniform = sejax.Game.from_stationary(**plain), np.ones((4, 2))
    run = sejax.train(Fixed(), game, KEY, episodes=10**5, eval_every=10**5, metrics=METRICS)
    expected = stationary.returns(plain, uniform, uniform) @ plain["initial"]
    assert run.metrics["return"][0] == pytest.approx(expected, abs=0.02)
    both = run.metrics["max_exploitability"] + run.metrics["min_exploitability"]
    assert both == pytest.approx(run.nash_conv)


def test_both_sides_see_every_step_and_give_one_bound_each():
    game = sejax.games.tree(KEY, depth=3, actions=2)
    learner = Versus(sejax.StrategicULCB(), sejax.StrategicNashQ())
    run = sejax.train(learner, game, KEY, episodes=900, eval_every=1)
    np.testing.assert_array_equal(run.state.max_player.counts, run.state.min_player.counts)
    assert run.lower[-1] == learner.max_player.bounds(game, run.state.max_player).lower
    assert run.upper[-1] == learner.min_player.bounds(game, run.state.min_player).upper
    assert (run.nash_conv <= run.gap + 1e-6).all()


@pytest.mark.slow
def test_two_sides_with_the_same_bounds_solve_a_game_together():
    game = sejax.games.tree(KEY, depth=3, actions=2)
    learner = Versus(sejax.StrategicULCB(), sejax.StrategicULCB(ties="persistent"))
    run = sejax.train(learner, game, KEY, episodes=8)
    assert run.gap[-1] == run.nash_conv[-1] == 0


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (sejax.uniform_policy(sejax.games.deep_sea(size=3)), "another game.*shape"),
        (Policy(*np.ones((2, 6), np.float32)), "another game.*sum to 2"),
    ],
)
def test_a_fixed_policy_of_another_game(policy, message):
    with pytest.raises(ValueError, match=message):
        sejax.train(Versus(MinimaxQ(), Fixed(policy)), PENNIES, KEY, episodes=1)


def test_other_slips():
    with pytest.raises(TypeError, match=r"such as sejax.IndependentQ\(\)"):
        Versus(sejax.IndependentQ, Fixed())
    with pytest.raises(ValueError, match=r"must be a sejax\.Policy, not a Solution"):
        Fixed(sejax.solve(PENNIES))
    kept = dataclasses.replace(playing([1, 0], [0, 1]))
    assert kept.policy(PENNIES, ()).at(PENNIES, 0, 0)[1].tolist() == [0, 1]


def test_minimax_q_follows_littmans_update():
    rng, payoffs = np.random.default_rng(0), np.array([[3.0, -1], [-2, 1]])
    game = sejax.games.matrix(payoffs=payoffs, repeats=2)
    learner = MinimaxQ(learning_rate=0.9, decay=0.95)
    state, rate = learner.init(game), 0.9
    tables = np.array([6.0, -4.0])[:, None, None, None] + np.zeros(
        (2, 2, 2)
    )  # [player, step, A, B]
    for _ in range(12):
        steps = [(0, a, b, payoffs[a, b]) for a, b in rng.integers(2, size=(2, 2))]
        state = learner.update(game, state, support.as_episode(steps, 2))
        for step, (_, a, b, reward) in enumerate(steps):
            for q in tables:
                target = reward + (planning.minimax(q[1])[0] if step == 0 else 0)
                q[step, a, b] += rate * (target - q[step, a, b])
            rate *= 0.95
    for own, q in zip(state.players, tables, strict=True):
        assert np.asarray(own.q)[:8] == pytest.approx(q.ravel(), abs=1e-4)
    rows, columns = learner.policy(game, state).at(game, 0, 0)
    assert rows == pytest.approx(planning.minimax(tables[0, 0])[1], abs=1e-4)
    assert columns == pytest.approx(planning.minimax(tables[1, 0])[2], abs=1e-4)


@pytest.mark.slow
def test_minimax_q_learns_soccer():
    game = sejax.games.soccer()

    def final(key):
        return sejax.train(MinimaxQ(), game, key, episodes=10**5, eval_every=10**5).nash_conv

    assert sejax.parallel_map(final, support.keys(4)).mean() < 0.2
