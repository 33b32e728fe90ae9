"""Each method that the guide offers to override, against the setting that does the same."""

import dataclasses
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sejax
from sejax.learners import Bounds, optimistic, persistent

KEY = jax.random.key(0)
BONUS = 0.25


def bonus_at(self, game, counts):
    return jnp.sqrt(BONUS**2 / counts.astype(game.value_dtype))


def width(self, game, seen, values):
    return bonus_at(self, game, seen.counts)


def q(self, game, seen, values):
    lower, upper = seen.mean(seen.returns(values))
    bonus = jnp.where(seen.counts > 0, width(self, game, seen, values), jnp.inf)
    return Bounds(lower - bonus, upper + bonus)


def rule(self, stage, q, last):
    return optimistic(stage, q, "nash")


def break_ties(self, turn, tied, q, counts):
    return persistent(turn, tied, q, counts)


ULCB, NASH_Q = sejax.StrategicULCB, sejax.StrategicNashQ
CASES = [
    (ULCB, bonus_at, ULCB(bonus=BONUS)),
    (NASH_Q, bonus_at, NASH_Q(bonus=BONUS)),
    (ULCB, width, ULCB(bonus=BONUS)),
    (ULCB, q, ULCB(bonus=BONUS)),
    (ULCB, rule, sejax.OptimisticULCB(evaluation="exploration")),
    (NASH_Q, rule, sejax.OptimisticNashQ(evaluation="exploration", equilibrium="nash")),
    (ULCB, break_ties, ULCB(ties="persistent")),
    (NASH_Q, break_ties, NASH_Q(ties="persistent")),
    (sejax.OptimisticULCB, bonus_at, sejax.OptimisticULCB(bonus=BONUS)),
    (sejax.OptimisticNashQ, bonus_at, sejax.OptimisticNashQ(bonus=BONUS)),
]


def with_method(base, method):
    kind = type("Own", (base,), {method.__name__: method})
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, kw_only=True)(kind))


def test_the_cases_cover_the_guide():
    guide = (Path(__file__).parents[2] / "docs/how-to/own-learner.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \| ([\w, -]+) \|", guide, re.MULTILINE)
    kinds = {"ULCB": ULCB, "Nash-Q": NASH_Q}
    offered = {(kinds[kind], name) for name, own in rows for kind in own.split(", ")}
    assert offered and offered <= {(base, method.__name__) for base, method, _ in CASES}


@pytest.mark.parametrize(
    ("base", "method", "built_in"),
    [
        pytest.param(
            *case, id=f"{case[0].__name__}.{case[1].__name__}", marks=[pytest.mark.slow] * (i > 1)
        )
        for i, case in enumerate(CASES)
    ],
)
def test_an_override_takes_effect(base, method, built_in):
    game = sejax.games.tree(KEY, depth=3, actions=3)

    def record(learner):
        run = sejax.train(learner, game, KEY, episodes=300, eval_every=3)
        return np.r_[run.nash_conv, run.lower, run.upper, run.state.counts]

    found = record(with_method(base, method)())
    np.testing.assert_allclose(found, record(built_in), atol=1e-6)
    assert not np.allclose(found, record(base()), atol=1e-3)


@pytest.mark.parametrize("base", [ULCB, pytest.param(NASH_Q, marks=pytest.mark.slow)])
def test_an_override_that_the_guide_does_not_offer_gets_no_shortcut(base):
    def decide(self, game, estimates, stage, q, counts):
        """Keep the first bounds until the third visit, which shows nothing new."""
        first = Bounds(*game.return_bounds)
        q = Bounds(*(jnp.where(counts >= 3, *pair) for pair in zip(q, first, strict=True)))
        return base.decide(self, game, estimates, stage, q, counts)

    game = sejax.games.tree(KEY, depth=3, actions=3)
    run = sejax.train(with_method(base, decide)(), game, KEY, episodes=3_000)
    assert run.gap[-1] < 0.01


def test_a_bonus_of_ones_own_inherits_no_certificate():
    chance = sejax.games.stochastic(KEY, states=3, depth=2)
    proven = sejax.theory.bonus(chance, 100)
    assert ULCB(bonus=proven).caveat(chance, 100) is None
    assert "certify nothing" in with_method(ULCB, bonus_at)(bonus=proven).caveat(chance, 100)
    tree = sejax.games.tree(KEY, depth=3, actions=3)
    assert sejax.OptimisticNashQ().caveat(tree, 100) is None
    assert "can fall again" in with_method(sejax.OptimisticNashQ, bonus_at)().caveat(tree, 100)


@pytest.mark.parametrize("method", [q, rule])
def test_another_backup_or_rule_inherits_no_confidence_bounds(method):
    chance = sejax.games.stochastic(KEY, states=3, depth=2)
    assert with_method(ULCB, method)(confidence=0.95).caveat(chance, 100)


@pytest.mark.parametrize(("base", "method"), [case[:2] for case in CASES])
def test_a_formula_of_ones_own_replaces_the_default_bonus(base, method):
    learner, chance = with_method(base, method)(), sejax.games.stochastic(KEY, states=3, depth=2)
    is_formula = method in (bonus_at, width, q)
    assert learner.has_default_bonus(chance) != is_formula
    assert learner.bonus == (0 if is_formula else None)


def test_classes_with_the_same_fields_never_share_a_program():
    """JAX 0.10 confuses two such classes in about one of a hundred cases, so this takes many."""
    game = sejax.games.matrix(payoffs=[[0.0], [1.0]])

    def playing(chance):
        def strategies(self, game, state, stage):
            return jnp.array([chance, 1 - chance]), jnp.ones(1)

        def init(self, game, key=None):
            return ()

        methods = {"strategies": strategies, "init": init, "observe": None}
        kind = dataclasses.dataclass(frozen=True)(type("Own", (sejax.Learner,), methods))
        return jax.tree_util.register_dataclass(kind)()

    chances = np.arange(80) / 128
    found = [playing(chance).policy(game, ()).max_player[0] for chance in chances.tolist()]
    assert found == chances.tolist()
