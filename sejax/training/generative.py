"""One episode of a generative model, which both executors share."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from sejax import indexing
from sejax.learners import Learner
from sejax.model.game import Game
from sejax.model.stage import Stage
from sejax.planning.worklist import Worklist
from sejax.training.step import Observe, Progress, Streams, Walk, play_step


def draw_every_edge(
    learner: Learner, game: Game, streams: Streams, walk: Walk, observe: Observe
) -> Walk:
    """Let the learner observe one outcome of each joint action, from the last step to the first."""
    layout = game.layout

    def draw(stage: Stage, edge: Array, progress: Progress) -> Progress:
        here = Walk(indexing.get(layout.layers, stage.node), stage.node, progress)
        return play_step(lambda *_: edge, game, streams, here, stage, True, observe).progress

    def visit(stage: Stage, rest: Worklist, progress: Progress) -> tuple[Worklist, Progress]:
        stage = stage if learner.local else game.stage(stage.node)
        first = jnp.int32(stage.first_edge)
        edges = first, first + stage.rows * stage.columns
        return rest, lax.fori_loop(*edges, functools.partial(draw, stage), progress)

    _, progress = Worklist.everything(layout).drain(layout, visit, walk.progress)
    return walk._replace(progress=progress)
