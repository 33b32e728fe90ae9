"""Bounds that hold with chance, planning less often, and the threshold rule."""

import functools
import math

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import sejax
from sejax.learners.kit.outcomes import divergence_radius, largest_mean
from tests.learners import support
from tests.oracle import games


@pytest.mark.parametrize("outcomes", [2, 3, 4, 7])
def test_the_radius_covers_the_regret_of_the_mixture(outcomes):
    """Half of the mixture is Krichevsky and Trofimov's, and half always repeats one outcome."""
    rng = np.random.default_rng(0)
    for visits in (1, 2, 3, 7, 30, 1_000, 1_000_000):
        shares = np.concatenate([rng.dirichlet([a] * outcomes, 1_000) for a in (0.01, 0.3, 10)])
        counts = rng.multinomial(visits, shares).astype(float)
        varied = (scipy.special.gammaln(counts + 0.5) - math.lgamma(0.5)).sum(1)
        varied -= math.lgamma(visits + outcomes / 2) - math.lgamma(outcomes / 2)
        repeated = np.where(counts.max(1) == visits, -math.log(outcomes), -np.inf)
        mixture = np.logaddexp(varied, repeated) - math.log(2)
        regret = scipy.special.xlogy(counts, counts / visits).sum(1) - mixture
        allowed = visits * divergence_radius(np.int32(visits), counts, edges=1, confidence=0.0)
        assert (regret - 1e-5 <= allowed).all() and (allowed < regret + outcomes).all()


def test_the_largest_mean_is_a_tight_bound_on_a_direct_search():
    rng, compiled = np.random.default_rng(0), jax.jit(largest_mean)
    for visits in rng.choice([1, 3, 10, 100, 10_000], 40):
        counts, radius = rng.multinomial(visits, rng.dirichlet(np.ones(3))), 8 / visits
        returns, shares = rng.random(3), counts / visits
        worth = np.where(counts > 0, returns, 1.2)
        found = scipy.optimize.minimize(
            lambda q, worth=worth: -q @ worth,
            0.999 * shares + 0.001 / 3,
            bounds=[(1e-12, 1)] * 3,
            constraints=[
                {"type": "eq", "fun": lambda q: q.sum() - 1},
                {
                    "type": "ineq",
                    "fun": lambda q, p=shares, r=radius: r - scipy.special.rel_entr(p, q).sum(),
                },
            ],
            tol=1e-10,
        )
        ours = compiled(counts * 1.0, radius, returns, 1.2)
        assert -found.fun - 1e-4 <= ours <= -found.fun + 0.02 * (ours - shares @ returns) + 1e-4


def rare_disaster(corridor=0):
    """The tempting action is worth 0.8, and both of its outcomes end the game.

    The other pays 0.5, after a corridor.
    """

    def outcomes(step, action, _):
        if action:
            return [(0.99, None, 1), (0.01, None, -19)]
        return [(1, None, 0.5) if step == corridor else (1, step + 1, 0)]

    return sejax.Game.from_rules(0, lambda step: ([0] if step else [0, 1], []), outcomes)


GAMES = {
    "disaster": lambda: rare_disaster(corridor=9),
    "simultaneous": lambda: sejax.Game.from_dense(**games.random_game(0, horizon=2, support=2)),
    "discounted": lambda: sejax.Game.from_stationary(**games.with_loops(0, 0.7)),
}


def wrong_share(learner, game, runs=100, episodes=3_000):
    """The share of runs that ever missed the value or understated NashConv, and the last gap."""
    train = functools.partial(sejax.train, learner, game, episodes=episodes, eval_every=10)
    run = jax.device_get(jax.vmap(train)(support.keys(runs)))
    value = float(sejax.solve(game).value)
    holds = (run.lower <= value + 1e-6) & (value - 1e-6 <= run.upper)
    return 1 - (holds & (run.nash_conv <= run.gap + 1e-6)).all(axis=1).mean(), run.gap[:, -1].mean()


@pytest.mark.parametrize(
    ("name", "replan"),
    [
        ("disaster", None),
        pytest.param("simultaneous", 0.1, marks=pytest.mark.slow),
        pytest.param("discounted", 0.1, marks=pytest.mark.slow),
    ],
)
def test_bounds_hold_in_nearly_every_run(name, replan):
    game, learner = GAMES[name](), sejax.StrategicULCB(confidence=0.95, replan=replan)
    assert learner.caveat(game, 100) is None
    wrong, gap = wrong_share(learner, game)
    assert wrong <= 0.05 and gap < np.ptp(np.array(game.return_bounds)) / 4


def test_those_of_a_small_bonus_do_not():
    assert wrong_share(sejax.StrategicULCB(bonus=0.6), GAMES["disaster"]())[0] > 0.05


@pytest.mark.parametrize("rewards", [[1, -19, 0.5], [2]], ids=["a third outcome", "out of bounds"])
def test_a_simulator_that_breaks_an_assumption_is_an_error(rewards):
    game, learner = rare_disaster(), sejax.StrategicULCB(confidence=0.95)
    *fine, wrong = (sejax.Episode([0], [1], [0], [float(r)], 1) for r in rewards)
    state = functools.reduce(functools.partial(learner.update, game), fine, learner.init(game))
    with pytest.raises(ValueError, match="return_bounds"):
        learner.update(game, state, wrong)


def test_replan_plans_on_the_data_as_it_was_when_the_count_last_grew_enough():
    rewards, game = (
        np.random.default_rng(0).random(60, np.float32),
        sejax.games.tree(support.keys(1)[0], 1, 1),
    )
    episodes = support.stack(sejax.Episode([0], [0], [0], [reward], 1) for reward in rewards)
    episodes = sejax.Episode(
        *(np.stack(part, -1) if isinstance(part, list) else part for part in episodes)
    )
    (lower, _), _ = support.follow(sejax.StrategicULCB(replan=0.5), game, episodes)
    shown = np.array([1, 2, 3, 5, 8, 12, 18, 27, 41])
    counts = shown[np.searchsorted(shown, np.arange(1, 61), side="right") - 1]
    np.testing.assert_allclose(lower, rewards.cumsum()[counts - 1] / counts, rtol=1e-5)


def test_replan_gathers_news_alike_under_both_planners():
    key = support.keys(1)[0]
    game = sejax.games.stochastic(key, states=4, depth=3, moves="turn_based")
    learners = (
        sejax.StrategicULCB(bonus=0.3, replan=0.5, planner=name) for name in ("incremental", "full")
    )
    one, other = (sejax.train(x, game, key, episodes=4_000, eval_every=1) for x in learners)
    for name in ("lower", "upper", "nash_conv"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
    # From here on a pass waits for 10 episodes or more, unless a count passes a power of two.
    waits = np.diff(np.flatnonzero(np.diff(one.upper[2_000:])))
    assert len(waits) > 10 and np.mean(waits < 10) < 0.3


def test_replan_never_makes_a_new_action_wait():
    key = support.keys(1)[0]
    game = sejax.games.tree(key, 5, 6)
    learners = sejax.StrategicULCB(), sejax.StrategicULCB(replan=0.5)
    eager, lazy = (sejax.train(x, game, key, episodes=3_000, eval_every=100) for x in learners)
    assert eager.gap[10] > 0
    np.testing.assert_array_equal(lazy.gap, eager.gap)


def test_the_threshold_rule_certifies_trees_in_fewer_episodes_than_persistent_ties():
    keys = support.keys(30)
    batch = jax.jit(jax.vmap(lambda key: sejax.games.tree(key, 5, 6)))(keys)
    values = jax.vmap(sejax.solve)(batch).value
    needed = []
    for learner in (sejax.ThresholdULCB(), sejax.StrategicULCB(ties="persistent")):
        runs = support.train_each(learner, batch, keys, 5_000, 10)
        np.testing.assert_array_equal([runs.lower[:, -1], runs.upper[:, -1]], [values] * 2)
        assert (runs.nash_conv <= runs.gap).all()
        needed.append(support.episodes_to_solve(runs).mean())
    assert needed[0] < 0.7 * needed[1]
