"""A learner's exact NashConv, from as little work as its promises allow."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sejax._compat import float64_allowed
from sejax._compile import path
from sejax.learners import Learner, Model
from sejax.model.game import Game
from sejax.model.policy import Policy
from sejax.model.stage import Stage, Strategies
from sejax.planning.dynamics import Bounds, Dynamics, zero_values
from sejax.planning.incremental import Predecessors, plan_changed
from sejax.planning.induction import blank_policy, tabulate
from sejax.planning.responses import back_up_responses, gain_from, response_values
from sejax.training.self_play import Progress


class Truth(NamedTuple):
    """What only evaluation may see."""

    dynamics: Dynamics
    predecessors: Predecessors | None

    @classmethod
    def of(cls, game: Game) -> "Truth":
        with float64_allowed():
            return cls(Dynamics.of(game), Predecessors.of(game) if _is_incremental(game) else None)


class Evaluation(NamedTuple):
    """What the last evaluation found."""

    policy: Policy
    responses: Bounds | None  # [N + 1] each; None unless the next one builds on them

    @classmethod
    def start(cls, game: Game) -> "Evaluation":
        responses = Bounds(zero_values(game), zero_values(game)) if _is_incremental(game) else None
        return cls(blank_policy(game), responses)


def evaluate(
    learner: Learner, game: Game, truth: Truth, progress: Progress, last: Evaluation
) -> tuple[Array, Progress, Evaluation]:
    """NashConv in the game's type, and what to keep for the next time."""
    if not path.in_lockstep():
        progress, last = _revised(learner, game, truth, progress, last)
    elif learner.local:
        policy = tabulate(game, lambda stage: learner.strategies(game, progress.state, stage))
        last = last._replace(policy=policy)
    else:
        last = last._replace(policy=Learner.policy(learner, game, progress.state))

    with float64_allowed():
        responses = last.responses or response_values(game, truth.dynamics, last.policy)
        return gain_from(game, responses).astype(game.rewards.dtype), progress, last


def _is_incremental(game: Game) -> bool:
    return not path.in_lockstep() and game.horizon is not None


def _revised(
    learner: Learner, game: Game, truth: Truth, progress: Progress, last: Evaluation
) -> tuple[Progress, Evaluation]:
    """Start from the states that were visited or backed up: no other's strategies have changed."""
    assert progress.visited is not None
    layout, state = game.layout, progress.state
    parts, structure = jax.tree.flatten(state, is_leaf=lambda part: isinstance(part, Model))
    models = {place: part for place, part in enumerate(parts) if isinstance(part, Model)}
    # A planner's list is longer than that of the visits, so it comes first and takes in the rest.
    lists: list[Any] = [*(model._agenda.revised for model in models.values()), progress.visited]
    touched, *others = lists
    for place, other in enumerate(others):
        touched, others[place] = touched.absorb(layout, other)

    def back_up(stage: Stage, last: Evaluation) -> Any:
        played = learner.strategies(game, state, stage)
        played = Strategies(*(jnp.asarray(weights, game.rewards.dtype) for weights in played))
        entries: list[Any] = [played, None]
        if last.responses is not None:
            entries[1] = back_up_responses(game, truth.dynamics, played, stage, last.responses)
        return Evaluation(*entries)

    last, touched, _ = plan_changed(layout, back_up, last, touched, truth.predecessors)
    *emptied, visited = touched, *others
    for (place, model), revised in zip(models.items(), emptied, strict=True):
        parts[place] = dataclasses.replace(model, _agenda=model._agenda._replace(revised=revised))
    return progress._replace(state=jax.tree.unflatten(structure, parts), visited=visited), last
