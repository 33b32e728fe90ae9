"""Ours pass the conformance checks, and each kind of fault fails them."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sejax
from sejax.games import FAMILIES
from sejax.learners import LEARNERS, only_if
from sejax.testing import SlowLearnerWarning, check_family, check_learner, hindrances

SMALL = {"decoy": {"decoys": 2, "size": 3}, "deep_sea": {"size": 3}, "tree": {"depth": 2}}


@pytest.mark.filterwarnings("error::sejax.testing.SlowLearnerWarning")
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name == "iql" else pytest.mark.slow) for name in LEARNERS],
)
def test_our_learners(name):
    if name != "nash_dqn":
        check_learner(LEARNERS[name]())
        return
    with pytest.warns(SlowLearnerWarning, match="local = True"):  # an update moves every state
        check_learner(LEARNERS[name]())


@pytest.mark.parametrize("name", FAMILIES)
def test_our_families(name):
    check_family(FAMILIES[name], **SMALL.get(name, {}))


@dataclasses.dataclass(frozen=True)
class Uniform(sejax.Learner):
    fault: str = dataclasses.field(default="", metadata={"static": True})

    def init(self, game, key=None):
        return game.rewards.max() if self.fault == "peeks" else jnp.zeros(())

    def explore(self, game, state, stage, noise):
        return stage.draw(stage.mask * 1.0, noise) + (self.fault == "strays")

    def observe(self, game, state, step):
        return state + (self.fault == "counts idle steps")

    def strategies(self, game, state, stage):
        return [mask / (mask.sum() + (self.fault == "leaks")) for mask in stage.masks]

    def bounds(self, game, state):
        low, high = game.return_bounds
        return low, (low if self.fault == "boasts" else high + state)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Registered(Uniform):
    pass


@pytest.mark.parametrize(
    ("learner", "reason"),
    [
        (Uniform(), "register_dataclass"),
        (Registered("peeks"), "must not read"),
        (Registered("strays"), "left its state"),
        (Registered("leaks"), "sum to 1"),
        (Registered("boasts"), "hold the game's value"),
        (Registered("counts idle steps"), "past the end"),
    ],
)
def test_a_faulty_learner(learner, reason):
    with pytest.raises(AssertionError, match=reason):
        check_learner(learner, sejax.games.deep_sea(size=3))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Counting(sejax.Learner):
    """It plays what it has played most."""

    local = True
    fault: str = dataclasses.field(default="", metadata={"static": True})

    def init(self, game, key=None):
        return game.edge_table(1), game.edge_table(1), jnp.zeros(())

    def exploration_weights(self, game, state, stage):
        return stage.mask

    def observe(self, game, state, step):
        counts, spare, clock = state
        if self.fault == "skips":
            counts = only_if(step.edge % 2 == 0, lambda t: t.at[step.edge].add(1), counts)
        counts = counts.at[step.edge].add(1)
        if self.fault == "sorts":
            spare = step.stage.write(spare, jnp.sort(step.stage.read(counts)))
        if self.fault == "prints":
            jax.debug.print("{}", clock)
        if self.fault == "widens":
            spare = spare.at[step.edge].set(game.stage(step.node).read(counts).max())
        if self.fault == "decays":
            spare = 0.9 * spare
        clock += step.node != game.num_states
        return (spare, counts, clock) if self.fault == "swaps" else (counts, spare, clock)

    def strategies(self, game, state, stage):
        stage = game.stage(stage.node) if self.fault == "pads" else stage
        weights = stage.masked(stage.read(state[0]) + state[2] * (self.fault == "ages"))
        return weights.sum(1) / weights.sum(), weights.sum(0) / weights.sum()


TREE = sejax.games.tree(jax.random.key(0), depth=2, actions=3)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [("pads", "its own size"), ("ages", "only when it is visited"), ("skips", "same in a batch")],
)
def test_a_broken_promise_to_be_local(fault, reason):
    with pytest.raises(AssertionError, match=reason):
        check_learner(Counting(fault), TREE)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("prints", "`observe` uses a callback"),
        ("widens", "`observe` calls `game.stage`"),
        ("decays", "`observe` applies `mul` to a whole table"),
        ("swaps", "`observe` keeps one table in another's place"),
    ],
)
def test_what_keeps_a_learner_off_the_fast_path_is_named(fault, cause):
    (found,) = hindrances(Counting(fault), TREE)
    assert found.startswith(cause)


def test_only_a_slow_learner_gets_a_warning():
    with pytest.warns(SlowLearnerWarning, match="local = True"):
        check_learner(Registered(), TREE)
    with warnings.catch_warnings(action="error"):
        check_learner(Counting("sorts"), TREE)


def one_step(rewards):
    return sejax.Game.from_dense(np.zeros((1, 1, 2, 1, 1)), rewards, return_bounds=(0, 1))


@pytest.mark.parametrize(
    ("family", "reason"),
    [
        (lambda key: sejax.games.deep_sea(size=int(jax.random.bits(key) % 3)), "traceable"),
        (lambda key: one_step(np.random.default_rng().random((1, 1, 2, 1))), "key alone"),
        (lambda key: one_step(2 + jax.random.uniform(key, (1, 1, 2, 1))), "no valid game"),
        (lambda key: jnp.zeros(3), "must return a Game"),
    ],
)
def test_a_faulty_family(family, reason):
    with pytest.raises(AssertionError, match=reason):
        check_family(family)
