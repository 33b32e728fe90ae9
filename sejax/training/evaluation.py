"""A learner's exact NashConv, from as little work as its promises allow."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sejax._compile import path
from sejax.learners import Learner, Model
from sejax.model.game import Game
from sejax.model.policy import Policy
from sejax.model.stage import Stage, Strategies
from sejax.planning.dynamics import Bounds, Dynamics, zero_values
from sejax.planning.incremental import Predecessors, plan_changed
from sejax.planning.induction import blank_policy, tabulate
from sejax.planning.responses import back_up_responses, gain_from, response_values
from sejax.planning.worklist import Worklist
from sejax.training.self_play import Progress


class Truth(NamedTuple):
    """What only evaluation may see."""

    dynamics: Dynamics
    predecessors: Predecessors | None

    @classmethod
    def of(cls, game: Game) -> "Truth":
        with path.float64_allowed():
            return cls(Dynamics.of(game), Predecessors.of(game) if _is_incremental(game) else None)


class Evaluation(NamedTuple):
    """What the last evaluation found."""

    policy: Policy
    # None unless the next one builds on them.
    responses: Bounds | None  # [N + 1] each
    stale: Worklist | None

    @classmethod
    def start(cls, game: Game) -> "Evaluation":
        if not _is_incremental(game):
            return cls(blank_policy(game), None, None)
        responses = Bounds(zero_values(game), zero_values(game))
        return cls(blank_policy(game), responses, Worklist.everything(game.layout))


def evaluate(
    learner: Learner, game: Game, truth: Truth, progress: Progress, last: Evaluation
) -> tuple[Array, Progress, Evaluation]:
    """NashConv in the game's type, and what to keep for the next time."""
    if not path.in_lockstep():
        progress, last = _revise_policy(learner, game, progress, last)
    elif learner.local:
        policy = tabulate(game, lambda stage: learner.strategies(game, progress.state, stage))
        last = last._replace(policy=policy)
    else:
        last = last._replace(policy=Learner.policy(learner, game, progress.state))

    with path.float64_allowed():
        if last.stale is None:
            responses = response_values(game, truth.dynamics, last.policy)
        else:
            responses, stale, _ = plan_changed(
                game.layout,
                lambda stage, values: back_up_responses(
                    game, truth.dynamics, last.policy, stage, values
                ),
                last.responses,
                last.stale,
                truth.predecessors,
            )
            last = Evaluation(last.policy, responses, stale)
        return gain_from(game, responses).astype(game.rewards.dtype), progress, last


def _is_incremental(game: Game) -> bool:
    return not path.in_lockstep() and game.horizon is not None


def _revise_policy(
    learner: Learner, game: Game, progress: Progress, last: Evaluation
) -> tuple[Progress, Evaluation]:
    """Ask for the strategies of the states that were visited or backed up."""
    layout, touched = game.layout, progress.visited
    assert touched is not None

    def collect(part: Any) -> Any:
        nonlocal touched
        if not isinstance(part, Model):
            return part
        touched, emptied = touched.absorb(layout, part._agenda.revised)
        return dataclasses.replace(part, _agenda=part._agenda._replace(revised=emptied))

    state = jax.tree.map(collect, progress.state, is_leaf=lambda part: isinstance(part, Model))

    def revise(stage: Stage, rest: Worklist, last: Evaluation) -> tuple[Worklist, Evaluation]:
        old = stage.read_strategies(last.policy)
        pairs = zip(learner.strategies(game, state, stage), old, strict=True)
        new = Strategies(*(weights.astype(before.dtype) for weights, before in pairs))
        changed = jnp.any(new.max_player != old.max_player) | jnp.any(
            new.min_player != old.min_player
        )
        stale = None if last.stale is None else last.stale.add(layout, stage.node, changed)
        return rest, last._replace(policy=stage.write(last.policy, new), stale=stale)

    touched, last = touched.drain(layout, revise, last)
    return progress._replace(state=state, visited=touched), last
