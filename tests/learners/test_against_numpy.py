"""Fed the same episodes, each learner agrees with its plain NumPy version after every one."""

import functools

import jax
import numpy as np
import optax
import pytest
from hypothesis import given, settings, strategies

import sejax
from tests.learners import support
from tests.oracle import games
from tests.oracle import learners as plain

# Name: the kind of game, our learner, and the plain one.
CASES = {
    "strategic_ulcb": (
        "turn_based",
        sejax.StrategicULCB(bonus=0.1),
        functools.partial(plain.ULCB, bonus=0.1),
    ),
    "optimistic_ulcb, on the paper's range": (
        "turn_based",
        sejax.OptimisticULCB(bonus=0.1, value_range="horizon", evaluation="exploration"),
        lambda game: exploring(
            plain.ULCB(game | {"return_bounds": (-1.5, 3)}, bonus=0.1, strategic=False)
        ),
    ),
    "strategic_nash_q, averaged, on a schedule": (
        "turn_based",
        sejax.StrategicNashQ(
            bonus=0.0, averaging=True, learning_rate=optax.linear_schedule(1, 0.5, 4)
        ),
        functools.partial(plain.NashQ, averaging=True, rate=lambda t: max(1 - (t - 1) / 8, 0.5)),
    ),
    "optimistic_nash_q": (
        "turn_based",
        sejax.OptimisticNashQ(bonus=0.1),
        functools.partial(plain.NashQ, bonus=0.1, strategic=False),
    ),
    "nash_vi": (
        "turn_based",
        sejax.NashVI(bonus=0.1, gamma=0.5),
        functools.partial(plain.NashVI, bonus=0.1, gamma=0.5),
    ),
    "strategic_ulcb, default": (
        "turn_based",
        sejax.StrategicULCB(replan=0.0),
        plain.BernsteinULCB,
    ),
    "nash_vi, default": (
        "turn_based",
        sejax.NashVI(replan=0.0),
        functools.partial(plain.BernsteinULCB, strategic=False),
    ),
    "strategic_nash_q, default": ("turn_based", sejax.StrategicNashQ(), plain.BernsteinNashQ),
    "v_learning, default": (
        "mixed",
        sejax.VLearning(),
        functools.partial(plain.Decentralised, player=plain.ScaleFreeVLearner),
    ),
    "iql": (
        "mixed",
        sejax.IndependentQ(),
        functools.partial(plain.Decentralised, player=plain.QLearner),
    ),
    "v_learning": (
        "mixed",
        sejax.VLearning(bonus=0.1, eta=1.0),
        functools.partial(plain.Decentralised, player=plain.VLearner, bonus=0.1),
    ),
}


def exploring(learner):
    learner.evaluation = learner.exploration
    return learner


def compare(moves, learner, make_plain, seed, episodes, policies=True):
    rng = np.random.default_rng(seed)
    dense = games.random_game(seed, moves, horizon=3, states=3, support=2)
    # With these rewards, only bounds that no experience has moved can tie.
    dense |= {"rewards": rng.uniform(-0.5, 0.8, dense["rewards"].shape)}
    dense |= {"return_bounds": (-1.5, 2.5)}
    played = [games.play_at_random(dense, rng) for _ in range(episodes)]
    with jax.enable_x64(True):
        game = sejax.Game.from_dense(**dense)
        stacked = support.stack(support.as_episode(steps, game.horizon) for steps in played)
        bounds, tables = jax.tree.map(np.asarray, support.follow(learner, game, stacked))

    expected = make_plain(dense)
    for index, steps in enumerate(played):
        expected.update(steps)
        np.testing.assert_allclose(support.row(bounds, index), expected.bounds(), atol=1e-8)
        if policies:
            for ours, theirs, slots in zip(
                tables, expected.policy(), game.layout.slots, strict=True
            ):
                np.testing.assert_allclose(ours[index, slots.slot], theirs[slots[1:]], atol=1e-8)
    return bounds


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=4)
@given(seed=strategies.integers(0, 10**6))
def test_bounds_and_policies(case, seed):
    compare(*CASES[case], seed, episodes=60)


def test_the_default_bonus_sees_rewards_that_differ_on_the_way_to_one_state():
    rewards, chances = [0.0, 1.0, 0.0, 0.0, 1.0, 0.0], [(0.5, None, 0), (0.5, None, 1)]
    game = sejax.Game.from_rules(0, lambda _: ([], []), lambda *_: chances)
    played = support.stack(support.as_episode([(0, 0, 0, reward)], 1) for reward in rewards)
    bounds, _ = support.follow(sejax.StrategicULCB(replan=0.0), game, played)
    expected = plain.bernstein(np.mean(rewards), np.var(rewards), (1 / 3, 1 / 3), (0, 1), 6, 6)
    np.testing.assert_allclose(support.row(bounds, -1), expected, rtol=1e-6)


def test_strategic_ulcb_bounds_with_simultaneous_moves():
    learner, make_plain = sejax.StrategicULCB(bonus=0.05), functools.partial(plain.ULCB, bonus=0.05)
    lower, upper = compare("mixed", learner, make_plain, seed=1, episodes=120, policies=False)
    assert upper[-1] - lower[-1] < 2  # half the first gap, so the comparison was of something
