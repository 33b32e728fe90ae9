"""What must not change a run: the planner, the batch, evaluations, and anything unseen."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies

import sejax
from tests.learners import support
from tests.oracle import games, planning

RUNS, EPISODES, EVAL_EVERY = 6, 300, 7


def instances(seed, moves="turn_based", support_size=1):
    dense = [games.random_game(seed + i, moves, support=support_size) for i in range(RUNS)]
    return dense, support.stack(sejax.Game.from_dense(**game) for game in dense)


def train(learner, batch, seed=0):
    return support.train_each(learner, batch, support.keys(RUNS, seed), EPISODES, EVAL_EVERY)


@pytest.mark.parametrize(
    ("learner", "moves", "support_size"),
    [
        (sejax.StrategicULCB(), "turn_based", 1),
        (sejax.OptimisticULCB(bonus=0.05, ties="persistent"), "turn_based", 2),
        (sejax.OptimisticULCB(), "mixed", 1),
        (sejax.OptimisticNashQ(bonus=0.05), "turn_based", 2),
        (sejax.OptimisticNashQ(evaluation="exploration"), "turn_based", 1),
        (sejax.StrategicNashQ(), "mixed", 1),
        (sejax.IndependentQ(), "turn_based", 2),
        (sejax.NashVI(bonus=0.05), "turn_based", 2),
        (sejax.VLearning(), "turn_based", 1),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, sejax.Learner) else None,
)
@settings(max_examples=5)
@given(seed=strategies.integers(0, 10**6))
def test_the_planners_agree_exactly(learner, moves, support_size, seed):
    dense, batch = instances(seed, moves, support_size)
    incremental, full = (
        train(dataclasses.replace(learner, planner=planner), batch, seed)
        for planner in ("incremental", "full")
    )
    support.assert_same_record(incremental, full)

    assert not full.failed.any()
    policy = support.row(full.policy, 0).to_dense(support.row(batch, 0))
    assert full.nash_conv[0, -1] == pytest.approx(planning.nash_conv(dense[0], *policy), abs=1e-5)


@pytest.mark.parametrize("planner", ["incremental", "full"])
def test_a_run_alone_equals_the_run_in_any_batch(planner):
    _, batch = instances(0)
    learner, keys = sejax.StrategicULCB(bonus=0.1, planner=planner), support.keys(RUNS)
    run = functools.partial(sejax.train, episodes=EPISODES, eval_every=EVAL_EVERY)
    alone = run(learner, support.row(batch, 2), keys[2])

    over_games = train(learner, batch)
    support.assert_same_record(alone, support.row(over_games, 2))
    assert not np.array_equal(over_games.upper[2], over_games.upper[3])

    grid = dataclasses.replace(learner, bonus=np.array([0.0, 0.1, 1.0]))
    over_seeds = jax.vmap(run, (None, None, 0))
    nested = jax.jit(jax.vmap(over_seeds, (0, None, None)))(grid, support.row(batch, 2), keys[1:3])
    support.assert_same_record(alone, support.row(nested, (1, 1)))
    assert not np.array_equal(nested.upper[1, 1], nested.upper[0, 1])


def test_evaluations_do_not_change_a_run():
    _, batch = instances(0)
    learner = sejax.StrategicULCB(planner="incremental")
    often = train(learner, batch)
    rarely = support.train_each(learner, batch, support.keys(RUNS), EPISODES, 10 * EVAL_EVERY)
    assert rarely.episodes[0].tolist() == [70, 140, 210, 280, 300]
    for name in ("samples", "nash_conv", "lower", "upper"):
        shared = getattr(often, name)[:, [9, 19, 29, 39, -1]]
        np.testing.assert_array_equal(getattr(rarely, name), shared)


@pytest.mark.parametrize("planner", ["incremental", "full"])
def test_untried_actions_change_nothing_in_the_learner(planner):
    (_, batch), (_, others) = instances(0), instances(100)
    learner = sejax.StrategicULCB(planner=planner)
    run = train(learner, batch)
    untried = np.asarray(run.state.counts == 0)[..., None]
    changed = dataclasses.replace(
        batch,
        rewards=np.where(untried, others.rewards, batch.rewards),
        successors=np.where(untried, others.successors, batch.successors),
    )
    assert (changed.rewards != batch.rewards).any()
    assert (changed.successors != batch.successors).any()
    jax.tree.map(np.testing.assert_array_equal, run.state, train(learner, changed).state)
