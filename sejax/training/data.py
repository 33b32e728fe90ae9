"""Where a learner's data comes from: its own play, a fixed policy's, or a generative model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sejax._support import checks
from sejax.learners import Learner
from sejax.model.game import Game
from sejax.model.noise import Noise
from sejax.model.policy import Policy, checked_policy, uniform_policy
from sejax.model.stage import Stage

SELF_PLAY, UNIFORM, GENERATIVE = NAMES = "self_play", "uniform", "generative"


class Generative(NamedTuple):
    """Stands for a generative model, in which an episode draws one outcome of every edge."""


Data = Policy | Generative | None  # None for self-play


def as_data(learner: Learner, game: Game, given: Policy | str) -> Data:
    """Check `train`'s argument `data` against the learner and the game."""
    if not isinstance(given, Policy | str):
        raise TypeError(
            f"data must be a sejax.Policy or one of {', '.join(map(repr, NAMES))}, not a "
            f"{type(given).__name__}"
        )
    name = checks.one_of("data", given, NAMES) if isinstance(given, str) else None
    if name == SELF_PLAY:
        return None
    if learner.on_policy:
        raise ValueError(
            f"{type(learner).__name__} is on-policy, so it learns only from its own play. Use "
            "self-play, or a learner such as ULCB, Nash-Q or minimax-Q."
        )
    if isinstance(given, Policy):
        return checked_policy(game, given)
    return Generative() if name == GENERATIVE else uniform_policy(game)


def actor(learner: Learner, game: Game, data: Data) -> Callable[[Any, Stage, Noise], Array]:
    """Make the function that chooses an edge, given the learner's state, a stage and noise."""
    if not isinstance(data, Policy):
        return lambda state, stage, noise: learner.explore(game, state, stage, noise)
    return lambda _, stage, noise: stage.draw(jnp.outer(*stage.read_strategies(data)), noise)
