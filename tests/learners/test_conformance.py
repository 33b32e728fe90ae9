"""Ours pass the conformance checks, and each kind of fault fails them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sejax
from sejax.games import FAMILIES
from sejax.learners import LEARNERS
from sejax.testing import check_family, check_learner

SMALL = {"decoy": {"decoys": 2, "size": 3}, "deep_sea": {"size": 3}, "tree": {"depth": 2}}


@pytest.mark.parametrize("name", LEARNERS)
def test_our_learners(name):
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
