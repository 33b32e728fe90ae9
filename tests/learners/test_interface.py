"""What `train`, `update` and `act` report, and what they refuse."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sejax
from sejax import nash
from tests.learners import support
from tests.oracle import games

KEY = jax.random.key(0)


@pytest.mark.parametrize(("planner", "x64"), [("incremental", True), ("full", False)])
def test_the_record_of_runs_that_stop_early(planner, x64):
    def run(key):
        game, learner = (
            sejax.games.decoy(key, decoys=3, size=4),
            sejax.StrategicULCB(planner=planner),
        )
        run = sejax.train(learner, game, key, episodes=200, eval_every=2, stop_gap=0)
        return run, game.target

    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"):
        runs, targets = jax.tree.map(np.asarray, jax.jit(jax.vmap(run))(support.keys(16)))

    assert runs.nash_conv.dtype == (np.float64 if x64 else np.float32)
    stops = (runs.upper == runs.lower).argmax(axis=1)
    assert len(set(stops)) > 1
    expected = 2 * (np.minimum(np.arange(100), stops[:, None]) + 1)
    np.testing.assert_array_equal(runs.episodes, expected)
    assert (runs.nash_conv[:, -1] == 0).all() and (runs.lower[:, -1] == 1).all()
    counts = runs.state.counts[:, :-4]  # without the padding
    np.testing.assert_array_equal(runs.samples[:, -1], counts.sum(axis=1))
    on_target = counts[np.arange(16), targets]
    np.testing.assert_allclose(runs.target_share[:, -1], on_target / expected[:, -1], rtol=1e-6)


def test_recording_at_chosen_episodes_with_metrics_of_ones_own():
    game, learner = sejax.games.tree(KEY, depth=1, actions=9), sejax.StrategicULCB()
    metrics = {
        "tried": lambda game, state: (state.counts > 0).sum(),
        "next": lambda game, state: learner.exploration_policy(game, state).max_player[:9],
    }
    run = sejax.train(learner, game, KEY, episodes=20, eval_at=[5, 1, 2], metrics=metrics)
    assert run.episodes.tolist() == [1, 2, 5, 20] and run.metrics["tried"].tolist() == [1, 2, 5, 9]
    # Each untried action is as hopeful as the next, and at last only the best one is.
    np.testing.assert_allclose(run.metrics["next"].max(axis=1), [1 / 8, 1 / 7, 1 / 4, 1])
    assert len(repr(run)) < 200 and "tried" in repr(run)


def test_a_failed_solve_reaches_the_user(monkeypatch):
    monkeypatch.setattr(nash, "bimatrix", functools.partial(nash.bimatrix, max_steps=0))
    game = sejax.games.matrix(payoffs=[[1, 0, 0.5, 0.25], [0, 1, 0.25, 0.5]])
    run = sejax.train(sejax.OptimisticULCB(), game, KEY, episodes=30, eval_every=10)
    assert run.failed
    assert np.isnan([run.nash_conv[-1], run.lower[-1], *run.policy.max_player]).all()


@pytest.fixture(scope="module")
def dense():
    return games.random_game(0, "turn_based", horizon=3, states=3)


def test_acting_in_a_simulator_of_ones_own_solves_the_game(dense):
    game, learner = sejax.Game.from_dense(**dense), sejax.StrategicULCB()
    state, rng, keys = learner.init(game), np.random.default_rng(0), iter(support.keys(300))

    def act(step, observed):
        actions = np.array(learner.act(game, state, step, observed, next(keys)))
        assert all(map(np.isin, actions, games.legal_actions(dense, step, observed)))
        return actions

    for _ in range(40):
        state = learner.update(game, state, support.as_episode(games.play(dense, act, rng), 3))
    lower, upper = learner.bounds(game, state)
    assert lower == upper == sejax.solve(game).value
    assert sejax.nash_conv(game, learner.policy(game, state)) == 0
    assert learner.act(game, state, 0, 3, KEY) == (-1, -1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": [0, 3, 0]}, r"states\[1\] is 3"),
        ({"max_actions": [0, 0, 7]}, r"max_actions\[2\] = 7"),
        ({"rewards": [np.inf, 0, 0]}, r"rewards\[0\] is inf"),
        ({"length": 4}, "length is 4"),
        ({"states": [0, 0]}, r"states must have shape \(3,\)"),
        ({"min_actions": [0.0, 0.5, 0.0]}, "min_actions must be integers"),
    ],
)
def test_an_impossible_episode_is_refused(dense, change, message):
    game, learner = sejax.Game.from_dense(**dense), sejax.StrategicULCB()
    steps = [(0, *(own[0] for own in games.legal_actions(dense, h, 0)), 0.0) for h in range(3)]
    episode = support.as_episode(steps, 3)
    state = learner.update(game, learner.init(game), episode)
    with pytest.raises(ValueError, match=message):
        learner.update(game, state, episode._replace(**change))


def test_a_second_successor_in_a_deterministic_game_is_refused(dense):
    game, learner = sejax.Game.from_dense(**dense), sejax.StrategicULCB()
    first, second = (
        [
            (s, *(own[0] for own in games.legal_actions(dense, h, s)), 0.0)
            for h, s in enumerate(path)
        ]
        for path in ((0, 0), (0, 1))
    )
    state = learner.update(game, learner.init(game), support.as_episode(first, 3))
    with pytest.raises(ValueError, match="more states than the 1"):
        learner.update(game, state, support.as_episode(second, 3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sejax.StrategicULCB(bonus=-1), "bonus must be"),
        (lambda: sejax.StrategicULCB(bonus=jnp.array([1, jnp.nan])), "bonus must be"),
        (lambda: sejax.StrategicULCB(ties="persistant"), "Did you mean 'persistent'"),
        (lambda: sejax.OptimisticNashQ(equilibrium="cce"), "coarse_correlated, nash"),
        (lambda: sejax.StrategicNashQ(learning_rate=2), "learning_rate must be"),
        (lambda: sejax.StrategicNashQ(averaging="no"), "true or false"),
        (lambda: sejax.IndependentQ(epsilon=1.5), "epsilon must be"),
        (lambda: sejax.NashVI(planner="fast"), "planner must be"),
    ],
)
def test_a_bad_setting_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"episodes": 0}, "episodes must be"),
        ({"eval_every": 2.5}, "eval_every must be"),
        ({"eval_at": [0, 5]}, "eval_at must hold"),
        ({"eval_at": 5}, "eval_at must list"),
        ({"metrics": [len]}, "metrics must map"),
        ({"episodes": 2**30}, "32 bits"),
        ({"learner": sejax.StrategicULCB}, "train takes a learner"),
        ({"learner": sejax.StrategicULCB(bonus=np.ones(2))}, "jax.vmap"),
        ({"key": support.keys(2)}, "jax.vmap"),
        ({"game": support.stack([sejax.games.deep_sea(size=3)] * 2)}, "jax.vmap"),
    ],
)
def test_train_refuses(change, message):
    game = sejax.games.deep_sea(size=3)
    arguments = {"learner": sejax.StrategicULCB(), "game": game, "key": KEY, "episodes": 10}
    with pytest.raises((ValueError, TypeError), match=message):
        sejax.train(**arguments | change)


def test_only_a_game_with_chance_gets_a_caveat():
    deterministic, stochastic = sejax.games.deep_sea(size=3), sejax.games.stochastic(KEY)
    for learner in (sejax.StrategicULCB(), sejax.OptimisticNashQ(), sejax.NashVI()):
        assert learner.caveat(deterministic, 100) is None
        assert "certificate" in learner.caveat(stochastic, 100)
