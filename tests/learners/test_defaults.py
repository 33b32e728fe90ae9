"""With default settings the learners learn games with chance, in any unit of reward."""

import functools

import jax
import numpy as np
import pytest

import sejax
from examples.bernstein import BernsteinULCB
from tests import chance
from tests.learners import support

ULCBS = [sejax.StrategicULCB, sejax.OptimisticULCB, sejax.ThresholdULCB, sejax.NashVI]
NASH_QS = [sejax.StrategicNashQ, sejax.OptimisticNashQ]


def train(learner, game, runs, episodes=10_000):
    one = functools.partial(sejax.train, learner, game, episodes=episodes, eval_every=episodes)
    return jax.vmap(one)(support.keys(runs, seed=2027))


def losses(*given, **named):
    return np.asarray(train(*given, **named).nash_conv[:, -1])


def slow_but(first, *others):
    return [first, *(pytest.param(other, marks=pytest.mark.slow) for other in others)]


@pytest.mark.parametrize("kind", slow_but(*ULCBS, *NASH_QS))
def test_every_run_takes_the_better_ticket(kind):
    runs = train(kind(), chance.lottery(chance=0.2), 100, episodes=2_000)
    assert (runs.nash_conv == 0).all() and (runs.gap > 0.01).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [sejax.StrategicULCB, sejax.StrategicNashQ])
@pytest.mark.parametrize(("name", "most"), [("six_arms", 1e-6), ("cliff", 1e-3)])
def test_every_run_solves_a_game_that_a_fixed_bonus_cannot(kind, name, most):
    # A policy still errs on the cliff after a dozen slips, which 100,000 episodes never show.
    assert losses(kind(), chance.GAMES[name](), 16, episodes=100_000).max() <= most


@pytest.mark.slow
@pytest.mark.parametrize("name", chance.GAMES)
def test_little_of_uniform_plays_loss_is_left(name):
    game = chance.GAMES[name]()
    uniform = sejax.nash_conv(game, sejax.uniform_policy(game))
    assert losses(sejax.StrategicULCB(), game, 16).mean() < 0.2 * uniform


@pytest.mark.parametrize(
    "kind", slow_but(sejax.StrategicULCB, sejax.StrategicNashQ, sejax.VLearning)
)
def test_the_unit_of_reward_changes_no_choice(kind):
    # Powers of 4 round nothing, even under a root.
    plain, *scaled = (
        train(kind(), chance.penalties(unit), 4, episodes=1_000) for unit in (1, 4.0**5, 4.0**-5)
    )
    for runs in scaled:
        np.testing.assert_array_equal(runs.samples, plain.samples)
        jax.tree.map(np.testing.assert_array_equal, runs.policy, plain.policy)


@pytest.mark.parametrize("kind", slow_but(*ULCBS, *NASH_QS))
def test_without_chance_there_is_no_bonus(kind):
    game = sejax.games.simultaneous_tree(jax.random.key(0), depth=2, actions=2)
    support.assert_same_record(*(train(kind(bonus=x), game, 2, episodes=30) for x in (None, 0.0)))


def test_v_learning_learns_a_long_run_of_sure_choices():
    game = chance.solitaire(0, 2, lambda _, choice: [(1, 0, choice)], 1, horizon=20)
    assert losses(sejax.VLearning(), game, 4).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lock", "river_swim", "six_arms", "turns", "simultaneous"])
def test_v_learning_halves_uniform_plays_loss(name):
    game = chance.GAMES[name]()
    uniform = sejax.nash_conv(game, sejax.uniform_policy(game))
    assert losses(sejax.VLearning(), game, 8).mean() < uniform / 2


@pytest.mark.slow
def test_the_guides_bonus_has_a_default_of_its_own():
    assert losses(BernsteinULCB(), chance.lock(), 16).max() == 0
    assert losses(BernsteinULCB(bonus=0.0), chance.lock(), 16).max() > 0.3


@pytest.mark.parametrize("bonus", [0.0, 0.5])
def test_the_early_bonus_falls_with_the_square_of_the_visits(bonus):
    game = sejax.Game.from_dense(np.zeros((1,) * 5), np.ones((1,) * 4), return_bounds=(-9, 9))
    learner = sejax.StrategicULCB(bonus=bonus, early_bonus=3.0)
    run = sejax.train(learner, game, jax.random.key(0), episodes=4, eval_every=1)
    visits = np.arange(1, 5)
    width = bonus / np.sqrt(visits) + 3 / visits**2
    np.testing.assert_allclose([run.lower, run.upper], [1 - width, 1 + width], rtol=1e-6)
