"""The executor for runs in lockstep: all take the same steps at once, with fixed shapes.

A run whose episode has ended takes steps past the end, and each evaluation covers every state. It
runs the learners that are not `local`, and `planner="full"`. `sequential` has the same functions.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sejax._compile import execution
from sejax._compile.kernel import CPU_ONLY, EVERYWHERE, kernel
from sejax._support import indexing
from sejax._support.compat import float64_allowed
from sejax.learners import Learner
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.policy import Policy
from sejax.model.stage import group_of, stage_or_end
from sejax.planning.backups import tabulate
from sejax.planning.dynamics import Bounds, Dynamics
from sejax.planning.planner import for_game
from sejax.training.data import Data, Generative, actor
from sejax.training.step import Progress, Streams, Walk, draw_every_edge, play_step


def start(game: Game, progress: Progress) -> None:
    """Give None, as this executor remembers nothing between evaluations."""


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

    if stopped is None:
        return lax.fori_loop(jnp.int32(0), count, play_one, progress)
    count = jnp.where(execution.in_any_run(~stopped), count, 0)
    return indexing.select(
        stopped, progress, lax.fori_loop(jnp.int32(0), count, play_one, progress)
    )


def evaluator(learner: Learner, game: Game) -> Any:
    """A function from the progress and the last policy to the policy, its responses and memory."""

    def respond(game: Game, policy: Policy) -> Bounds:
        with float64_allowed():
            return for_game(game).response_values(game, Dynamics.of(game), policy)

    def evaluate(progress: Progress, last: Policy) -> tuple[Policy, Bounds, None]:
        if learner.local:
            policy = tabulate(game, lambda stage: learner.strategies(game, progress.state, stage))
        else:
            policy = Learner.policy(learner, game, progress.state)
        # With loops the solver is scalar, so on a GPU each run needs a thread of its own.
        platforms = CPU_ONLY if game.horizon else EVERYWHERE
        return policy, kernel(respond, platforms)(game, policy), None

    return evaluate


def _play_steps(learner: Learner, game: Game, data: Data, streams: Streams, walk: Walk) -> Walk:
    """Play one episode in lockstep. A run with nothing to do takes a step past the end."""
    layout = game.layout

    def observe(state: Any, memory: None, step: Step) -> tuple[Any, None]:
        return learner.observe(game, state, step), None

    if isinstance(data, Generative):
        return draw_every_edge(learner, game, streams, walk, observe)
    act = actor(learner, game, data)

    def step(walk: Walk) -> Walk:
        layer, node = walk.layer, walk.node
        play = functools.partial(play_step, act, game, streams, observe=observe)
        if not learner.local:
            return play(walk, game.stage(node), node != layout.end)
        for group, shape in enumerate(layout.groups):
            fits = group_of(layout, node) == group
            stage = stage_or_end(layout, jnp.where(fits, node, layout.end), shape)
            walk = play(walk._replace(layer=layer), stage, fits)
        return walk

    if game.horizon is None:
        return lax.while_loop(
            lambda walk: execution.in_any_run(walk.node != layout.end), step, walk
        )
    return lax.fori_loop(0, layout.horizon, lambda _, walk: step(walk), walk)
