"""Under every combination of settings, either the gap bounds NashConv or `caveat` says why not."""

import dataclasses
import functools
import itertools

import jax
import numpy as np
import pytest

import sejax
from sejax.learners import LEARNERS
from tests.learners import support
from tests.oracle import games

INSTANCES, EPISODES, CONFIDENCE = 60, 600, 0.95
ROUNDING = 1e-5


def layered(seed, moves, outcomes):
    arrays = games.random_game(seed, moves, horizon=5 - outcomes, support=outcomes)
    arrays["rewards"] = np.random.default_rng(seed).uniform(-0.5, 1, arrays["rewards"].shape)
    return sejax.Game.from_dense(**arrays)


def with_loops(seed, outcomes):
    """A turn of each player, and two simultaneous states."""
    moves = {"max_mask": np.ones((5, 2), bool), "min_mask": np.ones((5, 2), bool)}
    moves["max_mask"][1, 1] = moves["min_mask"][2, 1] = False
    arrays = games.with_loops(seed, 0.7, states=5, support=outcomes)
    return sejax.Game.from_stationary(**arrays | moves)


GAMES = {
    "turns": lambda seed: layered(seed, "turn_based", 1),
    "simultaneous": lambda seed: layered(seed, "mixed", 1),
    "loops": lambda seed: with_loops(seed, 1),
    "chance": lambda seed: sejax.games.stochastic(jax.random.key(seed), 2, 2, 2, 2),
    "chance and loops": lambda seed: with_loops(seed, 2),
}
# Each combination of these is a case, and compiles once.
CHOICES = {
    "confidence": [None, CONFIDENCE],
    "evaluation": ["pessimistic", "exploration"],
    "equilibrium": ["nash", "coarse_correlated"],
    "averaging": [False, True],
}
# The argument for a certificate does not depend on these, so the cases take them in turn.
VARIANTS = [
    {},
    {"ties": "persistent", "replan": 0.3, "learning_rate": 0.7},
    {"value_range": "horizon", "early_bonus": 0.1, "planner": "full"},
]


@functools.cache
def instances(name):
    return support.stack(map(GAMES[name], range(INSTANCES)))


def combinations():
    variants = itertools.cycle(VARIANTS)
    for game, (name, kind) in itertools.product(GAMES, LEARNERS.items()):
        fields = {field.name for field in dataclasses.fields(kind)}
        axes = {key: values for key, values in CHOICES.items() if key in fields}
        for values in itertools.product(*axes.values()):
            chosen = dict(zip(axes, values, strict=True))
            if game == "turns" and chosen.get("equilibrium") == "coarse_correlated":
                continue  # a turn needs no equilibrium
            settings = {k: v for k, v in next(variants).items() if k in fields} | chosen
            label = ",".join(f"{key}={value}" for key, value in settings.items())
            yield pytest.param(game, kind(**settings), id=f"{name}:{label} on {game}")


def share_of_false_certificates(learner, batch, bonuses):
    """For each bonus, the share of runs in which NashConv ever exceeds the gap."""
    for bonus in bonuses:
        changed = dataclasses.replace(learner, **bonus)
        runs = support.train_each(changed, batch, support.keys(INSTANCES), EPISODES, 1)
        assert not runs.failed.any()
        yield (runs.nash_conv > runs.gap + ROUNDING).any(axis=1).mean()


@pytest.mark.slow
@pytest.mark.parametrize(("game", "learner"), list(combinations()))
def test_the_gap_bounds_nash_conv_or_a_caveat_says_why_not(game, learner):
    batch = instances(game)
    first = support.row(batch, 0)
    bonuses = [{}]
    if hasattr(learner, "bonus"):
        theorems = [float(sejax.theory.bonus(first, EPISODES))] if first.horizon else []
        bonuses = [{"bonus": bonus} for bonus in (None, 0.0, 0.1, *theorems)]
    caveats = [dataclasses.replace(learner, **x).caveat(first, EPISODES) for x in bonuses]
    assert all("certif" in caveat for caveat in caveats if caveat)
    claimed = [bonus for bonus, caveat in zip(bonuses, caveats, strict=True) if not caveat]
    allowed = 1 - CONFIDENCE if first.is_stochastic else 0
    assert all(share <= allowed for share in share_of_false_certificates(learner, batch, claimed))


@pytest.mark.parametrize(
    ("game", "name"),
    [
        pytest.param(game, name, marks=[pytest.mark.slow] * ((game, name) != ("loops", "nash_vi")))
        for game in GAMES
        for name, kind in LEARNERS.items()
        if kind.bounds is not sejax.Learner.bounds
    ],
)
def test_with_default_settings_the_bounds_never_close_on_a_wrong_policy(game, name):
    batch = jax.tree.map(lambda leaf: np.concatenate([leaf] * 5), instances(game))
    runs = support.train_each(LEARNERS[name](), batch, support.keys(5 * INSTANCES), EPISODES, 1)
    assert not runs.failed.any()
    assert not ((runs.gap <= 1e-6) & (runs.nash_conv > ROUNDING)).any()


def test_the_exploration_policy_outruns_confidence_bounds_and_so_has_a_caveat():
    learner = sejax.OptimisticULCB(confidence=CONFIDENCE, evaluation="exploration")
    batch = instances("chance")
    runs = support.train_each(learner, batch, support.keys(INSTANCES), 3000, 1)
    assert (runs.nash_conv > runs.gap + ROUNDING).any(axis=1).mean() > 1 - CONFIDENCE
    assert "does not bound" in learner.caveat(support.row(batch, 0), 3000)


@pytest.mark.parametrize("game", GAMES)
def test_strategic_ulcb_can_certify_every_kind_of_game(game):
    assert sejax.StrategicULCB(confidence=CONFIDENCE).caveat(GAMES[game](0), EPISODES) is None


def test_optimistic_nash_q_has_a_caveat_where_its_q_can_lag():
    keys = support.keys(2000)
    trees = jax.vmap(lambda key: sejax.games.tree(key, 5, 2))(keys)
    eager = sejax.OptimisticNashQ(learning_rate=1.0, bonus=0.05)
    runs = support.train_each(eager, trees, keys, 200, 1)
    assert (runs.nash_conv > runs.gap + ROUNDING).any()
    assert eager.caveat(support.row(trees, 0), 200)
    assert sejax.OptimisticNashQ().caveat(GAMES["turns"](0), 200)
    assert not sejax.OptimisticNashQ().caveat(support.row(trees, 0), 200)
