"""The executor for accelerators: all runs take the same steps at once, with fixed shapes.

A run whose episode has ended takes steps past the end, and each evaluation covers every state. It
also runs the learners that are not `local`. `sequential` has the same functions for a CPU.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._compat import float64_allowed
from sejax._compile import execution, rewrite, xla
from sejax.learners import Learner
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.layout import Layout
from sejax.model.policy import Policy
from sejax.model.stage import group_of, stage_or_end
from sejax.planning.backups import tabulate
from sejax.planning.dynamics import Bounds, Dynamics
from sejax.planning.planner import for_game
from sejax.training.step import Progress, Streams, Walk, play_step

_EXTRA_STEPS = 2  # compiled beyond one for each group, so that most layers need fewer


def start(game: Game, progress: Progress) -> None:
    """Give None, as this executor remembers nothing between evaluations."""


def play(
    learner: Learner, game: Game, streams: Streams, progress: Progress, count: Array, stopped: Any
) -> Progress:
    """Play `count` episodes, unless the run has `stopped`."""

    def play_one(_: Array, progress: Progress) -> Progress:
        walk = _play_steps(learner, game, streams, Walk.start(game, streams, progress))
        return walk.finish(learner, game)

    if stopped is None:
        return lax.fori_loop(jnp.int32(0), count, play_one, progress)
    count = jnp.where(execution.in_any_run(~stopped), count, 0)
    return xla.select(stopped, progress, lax.fori_loop(jnp.int32(0), count, play_one, progress))


def evaluator(learner: Learner, game: Game) -> Any:
    """A function from the progress and the last policy to the policy, its responses and memory."""
    with float64_allowed():
        dynamics = Dynamics.of(game)

    def evaluate(progress: Progress, last: Policy) -> tuple[Policy, Bounds, None]:
        if learner.local:
            policy = tabulate(game, lambda stage: learner.strategies(game, progress.state, stage))
        else:
            policy = Learner.policy(learner, game, progress.state)
        respond = for_game(game).response_values
        if not learner.local and game.horizon is None:  # a local learner's whole run is rewritten
            respond = rewrite.rewritten(respond)
        with float64_allowed():
            return policy, respond(game, dynamics, policy), None

    return evaluate


def _play_steps(learner: Learner, game: Game, streams: Streams, walk: Walk) -> Walk:
    """Play one episode in lockstep. A run with nothing to do takes a step past the end."""
    layout, shapes = game.layout, list(game.layout.groups)

    def observe(state: Any, memory: None, step: Step) -> tuple[Any, None]:
        return learner.observe(game, state, step), None

    def step(groups: Sequence[int], walk: Walk) -> Walk:
        layer, node = walk.layer, walk.node
        play = functools.partial(play_step, learner, game, streams, observe=observe)
        if not learner.local:
            return play(walk, game.stage(node), node != layout.end)
        for group in groups:
            fits = group_of(layout, node) == group
            stage = stage_or_end(layout, jnp.where(fits, node, layout.end), shapes[group])
            walk = play(walk._replace(layer=layer), stage, fits)
        return walk

    if game.horizon is None:
        return lax.while_loop(
            lambda walk: execution.in_any_run(walk.node != layout.end),
            functools.partial(step, range(len(shapes))),
            walk,
        )
    # An accelerator launches two more kernels for each turn of a loop. Solvers are slow to compile.
    unroll = 2 if layout.is_turn_based and not xla.on_cpu() else 1
    for groups, steps in _layer_ranges(layout) if learner.local else [((), layout.horizon)]:
        walk = lax.fori_loop(
            0, steps, lambda _, walk, groups=groups: step(groups, walk), walk, unroll=unroll
        )
    return walk


def _layer_ranges(layout: Layout) -> list[tuple[Sequence[int], int]]:
    """Split the layers into consecutive ranges that hold the same groups of states."""
    present = np.zeros((layout.horizon, len(layout.groups)), bool)
    present.flat[layout.buckets[:-1]] = True
    by_layer = (tuple(np.flatnonzero(groups).tolist()) for groups in present)
    ranges = [(groups, len([*layers])) for groups, layers in itertools.groupby(by_layer)]
    if sum(len(groups) for groups, _ in ranges) > len(layout.groups) + _EXTRA_STEPS:
        return [(range(len(layout.groups)), layout.horizon)]
    return [*ranges]
