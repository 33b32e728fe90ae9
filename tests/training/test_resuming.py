"""Runs that continue, and calls that share a compiled program."""

import dataclasses
import logging
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sejax
from sejax import games
from sejax.learners import LEARNERS
from sejax.training.run import interval_lengths

KEY = jax.random.key(3)
GAMES = {
    "decoy": lambda: games.decoy(KEY, decoys=3, size=3),
    "stochastic": lambda: games.stochastic(KEY, states=3, depth=3, actions=2),
    "loops": games.soccer,
}
slow = pytest.mark.slow


def last(run):
    curves = run.episodes, run.samples, run.nash_conv, run.lower, run.upper, run.target_share
    return jax.tree.map(lambda curve: curve[..., -1], curves), run.policy, run.state, run.failed


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


def cases():
    for name in LEARNERS:
        yield pytest.param(name, "decoy", marks=() if name.startswith("strategic") else slow)
        if name != "threshold_ulcb":
            yield pytest.param(name, "stochastic", marks=slow)
    yield pytest.param("strategic_ulcb", "loops", marks=slow)


@pytest.mark.parametrize(("name", "family"), list(cases()))
def test_a_run_split_anywhere_equals_the_whole_run(name, family):
    game, learner = GAMES[family](), LEARNERS[name]()

    def train(episodes, resume=None):
        return sejax.train(learner, game, KEY, episodes=episodes, eval_every=100, resume=resume)

    whole = train(40)
    for split in range(1, 40):
        assert_same(last(train(40 - split, train(split))), last(whole))
    assert_same(last(train(20, train(13, train(7)))), last(whole))


@pytest.mark.parametrize("planner", ["incremental", pytest.param("full", marks=slow)])
def test_a_batch_of_runs_continues_and_those_that_stopped_stay_stopped(planner):
    game, learner = GAMES["decoy"](), sejax.StrategicULCB(planner=planner)
    keys = jax.random.split(KEY, 8)

    def train(episodes, resume=None):
        def one(key, resume):
            options = {"episodes": episodes, "eval_every": 2, "stop_gap": 0}
            return sejax.train(learner, game, key, **options, resume=resume)

        return jax.jit(jax.vmap(one))(keys, resume)

    whole = train(60)
    split = int(np.median(whole.episodes[:, -1])) // 2 * 2
    first = train(split)
    assert 0 < (first.gap[:, -1] == 0).sum() < len(keys)
    more = train(60 - split, first)
    assert_same(last(more), last(whole))
    assert_same(jnp.concatenate([first.nash_conv, more.nash_conv], 1), whole.nash_conv)


@pytest.mark.parametrize(
    ("played", "episodes", "eval_every", "eval_at", "times", "if_traced"),
    [
        (0, 250, 100, None, [100, 200, 250], None),
        (200, 200, 100, None, [300, 400], None),
        (150, 100, 100, None, [200, 250], [250]),
        (150, 130, 100, None, [200, 280], None),
        (5, 10, 10**12, None, [15], None),
        (100, 400, 1, [300, 110, 300], [110, 300, 500], None),
        (100, 400, 1, [], [500], None),
        (100, 400, 1, [300, 500], [300, 500], [300, 500, 500]),
    ],
)
def test_evaluations_count_from_the_start(played, episodes, eval_every, eval_at, times, if_traced):
    def evaluated(played):
        return played + interval_lengths(episodes, eval_every, eval_at, played).cumsum()

    assert evaluated(played).tolist() == times
    assert jax.jit(evaluated)(played).tolist() == (if_traced or times)


def test_what_cannot_be_continued_is_refused():
    game, learner = GAMES["decoy"](), sejax.StrategicULCB()
    first = sejax.train(learner, game, KEY, episodes=10)
    batch, copy = jax.tree.map(lambda x: x[None], first), jax.tree.map(lambda x: x, first)
    for changes, message in [
        ({"learner": sejax.OptimisticULCB()}, "StrategicULCB whose state this OptimisticULCB"),
        ({"learner": sejax.StrategicNashQ(), "resume": copy}, "StrategicNashQ cannot continue"),
        ({"game": games.decoy(KEY, decoys=4, size=3)}, "other states or actions"),
        ({"resume": first.state}, "the Run that train returned"),
        ({"resume": batch}, "one run"),
        ({"eval_at": [5]}, "from 11 to 20, counted from the run's start"),
        ({"episodes": (2**31 - 1) // game.horizon - 5}, "at most"),
    ]:
        arguments = {"learner": learner, "game": game, "episodes": 10, "resume": first}
        with pytest.raises((TypeError, ValueError), match=message):
            sejax.train(key=KEY, **arguments | changes)


def test_another_instance_is_refused_or_fails():
    first, second = (games.tree(key, depth=2, actions=3) for key in jax.random.split(KEY))

    def train(game, resume=None):
        return sejax.train(sejax.StrategicULCB(), game, KEY, episodes=50, resume=resume)

    run = train(first)
    with pytest.raises(ValueError, match="another instance"):
        train(second, run)
    both = jax.tree.map(lambda *tables: jnp.stack(tables), first, second)
    more = jax.jit(jax.vmap(train, (0, None)))(both, run)
    assert more.failed.tolist() == np.isnan(more.gap[:, -1]).tolist() == [False, True]


def test_any_change_of_the_game_but_rounding_is_noticed():
    game, learner = GAMES["stochastic"](), sejax.Fixed()
    game = dataclasses.replace(game, rewards=jnp.sign(game.rewards - game.rewards.mean()))
    run = sejax.train(learner, game, KEY, episodes=1)

    def resume(**changes):
        changed = dataclasses.replace(game, **changes)
        return sejax.train(learner, changed, KEY, episodes=1, resume=run)

    assert not resume(probabilities=jnp.nextafter(game.probabilities, 0)).failed
    changes = [{"rewards": game.rewards.at[edge, 0].multiply(-1)} for edge in range(game.num_edges)]
    changes += [
        {"rewards": game.rewards.at[0, 0].multiply(1.01)},
        {"probabilities": game.probabilities.at[0].set(game.probabilities[0, ::-1])},
        {"successors": game.successors.at[0, 0].set(game.num_states)},
    ]
    for change in changes:
        with pytest.raises(ValueError, match="other rewards, moves or chances"):
            resume(**change)


def test_a_run_that_was_stored_continues_even_without_checksums():
    game, learner = GAMES["decoy"](), sejax.StrategicULCB()
    first, whole = (sejax.train(learner, game, KEY, episodes=count) for count in (10, 30))
    first = first._replace(game_checksums=None)
    with jax.enable_x64(True):  # or JAX narrows the state's float64
        stored = pickle.loads(pickle.dumps(first))
    assert_same(last(sejax.train(learner, game, KEY, episodes=20, resume=stored)), last(whole))


def test_other_numbers_compile_nothing(caplog):
    game, learner = games.decoy(KEY, decoys=2, size=2), sejax.StrategicNashQ()

    def compilations(**options):
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            sejax.train(learner, game, KEY, **options)
        return sum(record.getMessage().startswith("Compiling") for record in caplog.records)

    assert compilations(episodes=70, eval_every=10, stop_gap=0) > 0
    assert compilations(episodes=700, eval_every=100, stop_gap=0.5) == 0
    assert compilations(episodes=9, eval_at=[1, 2, 3, 4, 5, 6], stop_gap=np.float32(1)) == 0
