"""The steps that a learner observes, which both executors share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._support import indexing
from sejax.learners import Learner
from sejax.model.episode import Step, first_node, is_cut, outcome_of
from sejax.model.game import Game
from sejax.model.noise import Noise
from sejax.model.stage import Stage
from sejax.planning.worklist import Worklist

Observe = Callable[[Any, Any, Step], tuple[Any, Any]]  # updates the state and the memory


class Progress(NamedTuple):
    """How far a run has come."""

    state: Any  # the learner's
    episodes: Array  # []
    samples: Array  # []
    on_target: Array  # [], episodes whose first move was the game's target
    failed: Array  # []
    memory: Any  # the executor's
    rewards: Any = None  # [], their sum since the last evaluation, if a metric needs it


class Streams(NamedTuple):
    """A run's random numbers. Its `n`-th sample uses the `n`-th draw of each."""

    start: Noise
    exploration: Noise
    chance: Noise
    cut: Noise

    @classmethod
    def from_key(cls, key: Array) -> "Streams":
        streams, position = Noise.from_key(key).fork(np.arange(len(cls._fields)))
        return cls(*(Noise(stream, position) for stream in streams))


class Walk(NamedTuple):
    """A run in the middle of an episode."""

    layer: Array  # []
    node: Array  # []
    progress: Progress

    @classmethod
    def start(cls, game: Game, streams: Streams, progress: Progress) -> "Walk":
        return cls(jnp.int32(0), first_node(game, streams.start.skip(progress.samples)), progress)

    def finish(self, learner: Learner, game: Game) -> Progress:
        """Let the learner plan, now that the episode is over."""
        state = learner.plan(game, self.progress.state)
        return self.progress._replace(state=state, episodes=self.progress.episodes + 1)


def play_step(
    act: Callable[[Any, Stage, Noise], Array],  # chooses an edge, given the learner's state
    game: Game,
    streams: Streams,
    walk: Walk,
    stage: Stage,
    playing: Any,  # false for a step past the end
    observe: Observe,
) -> Walk:
    """Choose a joint action at `stage`, draw its outcome, and let the learner observe it."""
    state, episodes, samples, on_target, failed, memory, rewards = walk.progress
    edge = jnp.int32(act(state, stage, streams.exploration.skip(samples)))
    legal = stage.owns(edge) & playing
    edge = indexing.at_most(jnp.where(legal, edge, game.num_edges), game.num_edges)
    reward, successor = outcome_of(game, edge, streams.chance.skip(samples))
    move = walk.layer, stage.node, edge, reward, successor, successor == game.num_states
    state, memory = observe(state, memory, Step(*move, stage=stage, discount=game.discount))

    if game.target is not None:
        on_target += (edge == game.target).astype(jnp.int32)
    if rewards is not None:
        rewards += reward
    if game.horizon is None:
        successor = jnp.where(is_cut(game, streams.cut.skip(samples)), game.num_states, successor)
    samples, failed = samples + jnp.int32(playing), failed | (playing & ~legal)
    return Walk(
        walk.layer + int(game.horizon is not None),
        successor if playing is True else jnp.where(playing, successor, walk.node),
        Progress(state, episodes, samples, on_target, failed, memory, rewards),
    )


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
