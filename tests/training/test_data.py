"""Learning from a fixed policy's play and from a generative model, and the regret of play."""

import functools

import jax
import numpy as np
import pytest

import sejax
from tests import chance
from tests.learners import support
from tests.learners.not_local import MinimaxQ as NotLocal
from tests.learners.test_free_loops import free_loops
from tests.oracle import games, planning
from tests.oracle import learners as plain

KEY = jax.random.key(0)
OF_PLAY = {name: name for name in ("return", "exploration_nash_conv", "exploration_regret")}


def edges_of(game, dense):
    """The index of each edge in the dense arrays."""
    legal = dense["max_mask"][..., :, None] & dense["min_mask"][..., None, :]
    assert legal.sum() == game.num_edges
    return np.nonzero(legal)


def test_a_fixed_policy_visits_each_edge_as_often_as_it_should():
    dense = games.random_game(0, support=2)
    game, (rows, columns) = sejax.Game.from_dense(**dense), games.random_policy(dense, 1, True)
    reach, expected = dense["initial"], []
    for step, moves in enumerate(dense["transitions"]):
        expected.append(np.einsum("s,sa,sb->sab", reach, rows[step], columns[step]))
        reach = np.einsum("sab,sabn->n", expected[-1], moves)
    expected = 20_000 * np.array(expected)[edges_of(game, dense)]

    policy = sejax.Policy.from_dense(game, rows, columns)
    run = sejax.train(sejax.StrategicNashQ(), game, KEY, episodes=20_000, data=policy)
    counts = run.state.counts[: game.num_edges]
    assert (abs(counts - expected) <= 4.5 * np.sqrt(expected)).all() and (expected == 0).any()
    assert run.samples[-1] == counts.sum()


@pytest.mark.parametrize("planner", ["auto", "full"])
def test_one_generative_episode_is_backward_induction(planner):
    """Nash-Q's first rate is 1, so only the order from the last step to the first solves it."""
    dense = games.random_game(3)
    game = sejax.Game.from_dense(**dense)
    run = sejax.train(
        sejax.StrategicNashQ(planner=planner), game, KEY, episodes=1, data="generative"
    )
    oracle = plain.Confident(dense)
    for step, state in reversed([*np.ndindex(oracle.horizon, oracle.states)]):
        moves = dense["transitions"][step, state]
        oracle.q[:, step, state] = (
            dense["rewards"][step, state] + moves @ oracle.values[0, step + 1]
        )
        oracle.back_up(step, state)
    np.testing.assert_allclose([run.lower[0], run.upper[0]], oracle.bounds(), atol=1e-6)
    assert (run.state.counts[: game.num_edges] == 1).all() and run.samples == game.num_edges


@pytest.mark.parametrize("discount", [None, pytest.param(0.7, marks=pytest.mark.slow)])
def test_a_generative_models_draws_are_no_trajectory_to_check(discount):
    game = sejax.games.stochastic(KEY, 3, 3, 2, 2, discount=discount)
    learner = sejax.StrategicULCB(confidence=0.95)
    run = sejax.train(learner, game, KEY, episodes=3_000, eval_every=300, data="generative")
    assert not run.failed and (run.nash_conv <= run.gap).all() and run.gap[-1] < 0.2
    assert (run.state.counts[: game.num_edges] == 3_000).all()


@pytest.mark.slow
@pytest.mark.parametrize("data", ["uniform", "generative"])
def test_every_kind_of_learner_takes_other_data(data):
    game = sejax.Game.from_dense(**games.random_game(1, horizon=3, states=3))
    train = functools.partial(sejax.train, game=game, key=KEY, episodes=2_000, data=data)
    both = (train(sejax.OptimisticULCB(planner=planner)) for planner in ("auto", "full"))
    support.assert_same_record(*both)
    uniform = sejax.nash_conv(game, sejax.uniform_policy(game))
    for learner in sejax.MinimaxQ(), NotLocal(), sejax.NashDQN():
        assert train(learner).nash_conv[-1] < uniform / 2, learner


@pytest.mark.slow
def test_a_generative_model_leaves_no_learner_in_a_free_loop():
    train = functools.partial(sejax.train, sejax.StrategicULCB(), episodes=5_000, data="generative")
    assert max(train(free_loops(seed, True), KEY).nash_conv[-1] for seed in range(20)) <= 1e-6


def test_a_run_on_other_data_resumes():
    game, learner = sejax.games.stochastic(KEY, 2, 2, 2, 2), sejax.StrategicNashQ()
    train = functools.partial(sejax.train, learner, game, KEY, data="uniform", metrics=OF_PLAY)
    whole, rest = train(episodes=200), train(episodes=100, resume=train(episodes=100))
    assert whole.nash_conv[-1] == rest.nash_conv[-1]
    uniform = sejax.nash_conv(game, sejax.uniform_policy(game))
    np.testing.assert_allclose(rest.metrics["exploration_regret"], 200 * uniform, rtol=1e-6)


@pytest.mark.parametrize(
    ("learner", "arguments", "message"),
    [
        (sejax.VLearning(), {"data": "uniform"}, "VLearning is on-policy"),
        (sejax.Versus(sejax.Fixed(), sejax.IndependentQ()), {"data": "generative"}, "on-policy"),
        (sejax.NashVI(), {"data": "generativ"}, "generative"),
        (sejax.NashVI(), {"data": np.ones(3)}, "must be a sejax.Policy"),
        (sejax.NashVI(), {"data": "generative", "metrics": OF_PLAY}, "plays no policy"),
        (sejax.NashVI(), {"data": "generative", "episodes": 5 * 10**8}, "32 bits"),
        (sejax.NashVI(), {"data": sejax.Policy(np.ones(3), np.ones(3))}, "game"),
    ],
)
def test_data_that_does_not_fit_is_refused(learner, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sejax.train(learner, sejax.games.deep_sea(size=3), KEY, **{"episodes": 5} | arguments)


def test_exploration_nash_conv_is_that_of_the_marginals_and_the_regret_sums_it():
    dense = games.random_game(2, horizon=2, states=3, support=2)
    game, learner = sejax.Game.from_dense(**dense), sejax.OptimisticNashQ()
    run = sejax.train(learner, game, KEY, episodes=60, eval_every=1, metrics=OF_PLAY)

    def loss(state):
        tables = learner.exploration_policy(game, state).to_dense(game)
        return planning.nash_conv(dense, *(np.asarray(table, float) for table in tables))

    losses = run.metrics["exploration_nash_conv"]
    assert losses[-1] == pytest.approx(loss(run.state), abs=1e-6) and np.ptp(losses) > 0.1
    played = np.r_[loss(learner.init(game, KEY)), losses[:-1]]
    np.testing.assert_allclose(run.metrics["exploration_regret"], played.cumsum(), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("learner", [sejax.StrategicULCB(), sejax.MinimaxQ()])
def test_the_regret_on_river_swim_is_what_play_loses(learner):
    game = chance.river_swim()

    def metrics(eval_every):
        train = functools.partial(sejax.train, learner, game, episodes=1_000, metrics=OF_PLAY)
        return jax.vmap(functools.partial(train, eval_every=eval_every))(support.keys(64)).metrics

    often, once = metrics(10), metrics(1_000)
    regret = once["exploration_regret"][:, -1]
    np.testing.assert_array_equal(often["exploration_regret"][:, -1], regret)
    errors = regret - 1_000 * (sejax.solve(game).value - once["return"][:, -1])
    assert abs(errors.mean()) < 3 * errors.std() / 8 < 0.2 * regret.mean()


def test_a_run_that_has_stopped_adds_no_regret():
    game = sejax.games.deep_sea(size=3)
    settings = {"episodes": 50, "eval_every": 1, "stop_gap": 1.0, "metrics": OF_PLAY}
    run = sejax.train(sejax.OptimisticULCB(), game, KEY, **settings)
    regret, stopped = run.metrics["exploration_regret"], run.episodes == run.episodes[-1]
    assert run.metrics["exploration_nash_conv"][-1] > 0 and stopped.sum() > 1
    assert (regret[stopped] == regret[-1]).all()
