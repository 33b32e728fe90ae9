"""The executor for one run at a time, with branches and early exits.

An episode stops at its end, and an evaluation starts from the last one. `batched` has the same
functions for runs in lockstep.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sejax.learners import Learner
from sejax.learners.kit.empirical_model import backup_logs
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.policy import Policy
from sejax.model.stage import Stage, Strategies, group_of, stage_of
from sejax.planning import layered, stationary
from sejax.planning.backups import back_up_listed
from sejax.planning.dynamics import Bounds, Dynamics, zero_values
from sejax.planning.worklist import LogPosition, Predecessors, Worklist
from sejax.training import changes
from sejax.training.data import Data, Generative, actor
from sejax.training.step import Progress, Streams, Walk, draw_every_edge, play_step


class Memory(NamedTuple):
    """What lets an evaluation pass over the states where nothing has changed since the last."""

    visited: Worklist  # and changed by that visit
    read: list[LogPosition]  # how far in each of the learner's logs of backups
    episodes: Array  # [], played by then
    responses: Bounds | None  # [N + 1] each; None in a stationary game


def start(game: Game, progress: Progress) -> Memory:
    responses = Bounds(zero_values(game), zero_values(game)) if game.horizon else None
    read = [log.end for log in backup_logs(progress.state)]
    return Memory(Worklist.everything(game.layout), read, progress.episodes, responses)


def play(
    learner: Learner,
    game: Game,
    data: Data,
    streams: Streams,
    progress: Progress,
    count: Array,
    stopped: Any,
) -> Progress:
    """Play `count` episodes, unless the run has `stopped`."""

    def play_one(_: Array, progress: Progress) -> Progress:
        walk = _play_steps(learner, game, data, streams, Walk.start(game, streams, progress))
        return walk.finish(learner, game)

    count = count if stopped is None else jnp.where(stopped, 0, count)
    memory = progress.memory
    progress = lax.fori_loop(
        jnp.int32(0), count, play_one, progress._replace(memory=memory.visited)
    )
    return progress._replace(memory=memory._replace(visited=progress.memory))


def evaluator(learner: Learner, game: Game) -> Any:
    """A function from the progress and the last policy to the policy, its responses and memory."""
    layout, dynamics = game.layout, Dynamics.of(game)
    predecessors = Predecessors.of(game) if game.horizon else None

    def evaluate(progress: Progress, policy: Policy) -> tuple[Policy, Bounds, Memory]:
        dirty, read, episodes, responses = progress.memory
        logs = backup_logs(progress.state)
        for log, position in zip(logs, read, strict=True):
            # A model that has not planned once in each episode may have been replaced by a new one.
            is_lost = log.end.passes - position.passes != progress.episodes - episodes
            dirty = log.add_since(position, layout, dirty, is_lost)

        def strategies(stage: Stage) -> Strategies:
            played = learner.strategies(game, progress.state, stage)
            return Strategies(*(jnp.asarray(weights, game.rewards.dtype) for weights in played))

        def back_up(stage: Stage, tables: tuple[Policy, Bounds]) -> tuple[Strategies, Bounds]:
            played = strategies(stage)
            return played, layered.back_up_responses(game, dynamics, played, stage, tables[1])

        seen = [log.end for log in logs], progress.episodes
        if game.horizon is None:  # a change spreads everywhere, so only the policy is kept
            policy, dirty, _ = back_up_listed(layout, lambda s, _: strategies(s), policy, dirty)
            responses = stationary.response_values(game, dynamics, policy)
            return policy, responses, Memory(dirty, *seen, None)
        (policy, responses), dirty, _ = layered.back_up_dirty(
            layout, back_up, (policy, responses), dirty, predecessors
        )
        return policy, responses, Memory(dirty, *seen, responses)

    return evaluate


def _play_steps(learner: Learner, game: Game, data: Data, streams: Streams, walk: Walk) -> Walk:
    layout, shapes = game.layout, list(game.layout.groups)
    spans = [
        (layout.layers[nodes[0]], layout.layers[nodes[-1]]) for nodes in layout.groups.values()
    ]
    order = sorted(range(len(shapes)), key=spans.__getitem__)

    def observe(state: Any, visited: Worklist, step: Step) -> tuple[Any, Worklist]:
        # The next evaluation can pass over a state whose strategies read nothing new.
        read = changes.leaves_read(lambda state: learner.strategies(game, state, step.stage), state)
        state, changed = changes.watching(lambda s: learner.observe(game, s, step), state, read)
        return state, visited.add(layout, step.node, changed)

    if isinstance(data, Generative):
        return draw_every_edge(learner, game, streams, walk, observe)
    act = actor(learner, game, data)

    def steps_in(walk: Walk, group: int) -> Walk:
        def step(walk: Walk) -> Walk:
            stage = stage_of(layout, walk.node, shapes[group])
            return play_step(act, game, streams, walk, stage, True, observe)

        return lax.while_loop(lambda walk: group_of(layout, walk.node) == group, step, walk)

    def steps(walk: Walk) -> Walk:
        return functools.reduce(steps_in, order, walk)

    never_back = all(spans[a][1] <= spans[b][0] for a, b in itertools.pairwise(order))
    if len(shapes) == 1 or (never_back and game.horizon is not None):
        return steps(walk)
    return lax.while_loop(lambda walk: walk.node != layout.end, steps, walk)
