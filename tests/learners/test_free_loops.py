"""Without a discount, ULCB leaves a loop that pays nothing."""

import jax
import numpy as np
import pytest

import sejax
from tests import chance
from tests.learners import support

CLOCK = {"discount": 1, "return_bounds": (-1, 1), "effective_horizon": 10}
KINDS = [sejax.StrategicULCB, sejax.OptimisticULCB, sejax.NashVI]


def free_loops(seed, is_turn_based):
    """Six states whose moves pay nothing, unless they end the game."""
    rng, end = np.random.default_rng(seed), 6
    successors = rng.integers(0, end, (end + 1, 2, 2))
    ends = rng.random(successors.shape) < 0.3
    rewards = ends * rng.integers(-4, 5, ends.shape) / 4
    successors[ends], successors[end], rewards[end] = end, end, 0
    max_mask, min_mask = np.ones((2, end + 1, 2), bool)
    if is_turn_based:
        min_mask[0:end:2, 1] = max_mask[1:end:2, 1] = False
    masks = {"max_mask": max_mask, "min_mask": min_mask, "terminal": np.arange(end + 1) == end}
    return sejax.Game.from_stationary(np.eye(end + 1)[successors], rewards, **masks, **CLOCK)


def final(learner, game, episodes=30_000):
    return sejax.train(learner, game, jax.random.key(0), episodes=episodes, eval_every=episodes)


@pytest.mark.parametrize(
    "kind", [KINDS[0], *(pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS[1:])]
)
def test_random_games_of_turns_are_solved(kind):
    games = [free_loops(seed, True) for seed in range(40)]
    assert max(final(kind(), game).nash_conv[0] for game in games) <= 1e-6


@pytest.mark.slow
def test_a_bonus_of_0_keeps_the_papers_backups_and_so_stays_in_loops():
    games = [free_loops(seed, True) for seed in range(40)]
    assert (
        sum(final(sejax.StrategicULCB(bonus=0.0), game).nash_conv[0] > 0.1 for game in games) > 10
    )


@pytest.mark.slow
def test_random_simultaneous_games_are_solved_and_never_claimed_too_soon():
    games = support.stack(free_loops(seed, False) for seed in range(60))
    runs = support.train_each(sejax.StrategicULCB(), games, support.keys(60), 30_000, 1_000)
    assert not runs.failed.any()
    assert not ((runs.gap <= 1e-6) & (runs.nash_conv > 1e-5)).any()
    # In games 10 and 20 both players need ever smaller weights, so no policy is optimal.
    last = np.asarray(runs.nash_conv[:, -1])
    assert last.max() < 1e-3 and np.delete(last, [10, 20]).max() <= 1e-6


def test_a_loop_counts_if_its_rewards_cancel():
    moves = {"here": [("there", 0.3), (None, 0.5)], "there": [("here", -0.3), (None, -0.5)]}
    game = chance.solitaire("here", 2, lambda state, move: [(1, *moves[state][move])], 1, **CLOCK)
    run = final(sejax.StrategicULCB(), game, 3_000)
    assert run.state.model.has_annealed and run.nash_conv[0] == 0


def test_a_loop_that_costs_something_leaves_the_bounds_exact():
    def outcomes(place, move):
        return [(1, None if place + move == 3 else place + move, -0.25)]

    run = final(sejax.StrategicULCB(), chance.solitaire(0, 2, outcomes, 1, **CLOCK), 200)
    assert run.lower[0] == run.upper[0] == -0.75


@pytest.mark.slow
def test_a_gambler_who_may_stake_nothing_is_solved():
    def outcomes(capital, stake):
        stake = min(stake, capital, 10 - capital)
        ends = (0.4, capital + stake), (0.6, capital - stake)
        return [(p, end if 0 < end < 10 else None, int(end == 10)) for p, end in ends]

    game = chance.solitaire(3, 6, outcomes, 1, **CLOCK | {"return_bounds": (0, 1)})
    batch = support.stack([game] * 16)
    runs = support.train_each(sejax.StrategicULCB(), batch, support.keys(16), 30_000, 30_000)
    assert runs.nash_conv.max() < 0.01
