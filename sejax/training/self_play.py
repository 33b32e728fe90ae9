"""One episode of a learner against itself."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._compile import changes, path, xla
from sejax.learners import Learner
from sejax.model.episode import Step, first_node, is_cut, outcome_of
from sejax.model.game import Game
from sejax.model.layout import Layout
from sejax.model.noise import Noise
from sejax.model.stage import Stage, group_of, stage_of, stage_or_end
from sejax.planning.worklist import Worklist

_EXTRA_STEPS = 2  # compiled beyond one for each group, so that most layers need fewer


class Progress(NamedTuple):
    state: Any  # the learner's
    episodes: Array  # []
    samples: Array  # []
    on_target: Array  # [], episodes whose first move was the game's target
    failed: Array  # []
    visited: Worklist | None  # since the last evaluation; None in lockstep

    @classmethod
    def start(cls, game: Game, state: Any) -> "Progress":
        visited = None if path.in_lockstep() else Worklist.everything(game.layout)
        return cls(state, jnp.int32(0), jnp.int32(0), jnp.int32(0), jnp.bool_(False), visited)


class Streams(NamedTuple):
    """The `n`-th sample of a run uses the `n`-th draw of each."""

    start: Noise
    exploration: Noise
    chance: Noise
    cut: Noise

    @classmethod
    def from_key(cls, key: Array) -> "Streams":
        return cls(*map(Noise.from_key(key).fork, range(len(cls._fields))))


class _Walk(NamedTuple):
    layer: Array  # []
    node: Array  # []
    progress: Progress


def play_episode(learner: Learner, game: Game, progress: Progress, streams: Streams) -> Progress:
    """Play and learn."""
    walk = _Walk(jnp.int32(0), first_node(game, streams.start.skip(progress.samples)), progress)
    play = _in_lockstep if path.in_lockstep() else _one_by_one
    progress = play(learner, game, streams, walk).progress
    return progress._replace(
        state=learner.plan(game, progress.state), episodes=progress.episodes + 1
    )


def _one_by_one(learner: Learner, game: Game, streams: Streams, walk: _Walk) -> _Walk:
    layout, shapes = game.layout, list(game.layout.groups)
    spans = [
        (layout.layers[nodes[0]], layout.layers[nodes[-1]]) for nodes in layout.groups.values()
    ]
    order = sorted(range(len(shapes)), key=spans.__getitem__)

    def moves_in(walk: _Walk, group: int) -> _Walk:
        def move(walk: _Walk) -> _Walk:
            stage = stage_of(layout, walk.node, shapes[group])
            return _move(learner, game, streams, walk, stage, True)

        return lax.while_loop(lambda walk: group_of(layout, walk.node) == group, move, walk)

    def moves(walk: _Walk) -> _Walk:
        # One loop for each shape. With a many-way `switch`, JAX 0.10 copies the tables.
        return functools.reduce(moves_in, order, walk)

    never_back = all(spans[a][1] <= spans[b][0] for a, b in itertools.pairwise(order))
    if len(shapes) == 1 or (never_back and game.horizon is not None):
        return moves(walk)
    return lax.while_loop(lambda walk: walk.node != layout.end, moves, walk)


def _in_lockstep(learner: Learner, game: Game, streams: Streams, walk: _Walk) -> _Walk:
    """A run that has ended, or whose state has another shape, takes a step past the end."""
    layout, shapes = game.layout, list(game.layout.groups)

    def move(groups: Sequence[int], walk: _Walk) -> _Walk:
        layer, node = walk.layer, walk.node
        if not learner.local:
            return _move(learner, game, streams, walk, game.stage(node), node != layout.end)
        for group in groups:
            fits = group_of(layout, node) == group
            stage = stage_or_end(layout, jnp.where(fits, node, layout.end), shapes[group])
            walk = _move(learner, game, streams, walk._replace(layer=layer), stage, fits)
        return walk

    if game.horizon is None:
        return lax.while_loop(
            lambda walk: path.in_any_run(walk.node != layout.end),
            functools.partial(move, range(len(shapes))),
            walk,
        )
    # An accelerator launches two more kernels for each turn of a loop. Solvers are slow to compile.
    unroll = 2 if layout.is_turn_based and not xla.on_cpu() else 1
    for groups, steps in _stretches(layout) if learner.local else [((), layout.horizon)]:
        walk = lax.fori_loop(
            0, steps, lambda _, walk, groups=groups: move(groups, walk), walk, unroll=unroll
        )
    return walk


def _stretches(layout: Layout) -> list[tuple[Sequence[int], int]]:
    """The groups that consecutive layers hold, and for how many layers they stay the same."""
    present = np.zeros((layout.horizon, len(layout.groups)), bool)
    present.flat[layout.buckets[:-1]] = True
    by_layer = (tuple(np.flatnonzero(groups).tolist()) for groups in present)
    stretches = [(groups, len([*layers])) for groups, layers in itertools.groupby(by_layer)]
    if sum(len(groups) for groups, _ in stretches) > len(layout.groups) + _EXTRA_STEPS:
        return [(range(len(layout.groups)), layout.horizon)]
    return [*stretches]


def _move(
    learner: Learner, game: Game, streams: Streams, walk: _Walk, stage: Stage, playing: Any
) -> _Walk:
    state, episodes, samples, on_target, failed, visited = walk.progress
    edge = jnp.int32(learner.explore(game, state, stage, streams.exploration.skip(samples)))
    legal = stage.owns(edge) & playing
    edge = xla.at_most(jnp.where(legal, edge, game.num_edges), game.num_edges)
    reward, successor = outcome_of(game, edge, streams.chance.skip(samples))
    done = successor == game.num_states
    move = walk.layer, stage.node, edge, reward, successor, done
    step = Step(*move, stage=stage, discount=game.discount)
    if visited is None:
        state = learner.observe(game, state, step)
    else:
        # The next evaluation can pass over a state whose strategies read nothing new.
        read = changes.leaves_read(lambda state: learner.strategies(game, state, stage), state)
        state, changed = changes.watching(lambda s: learner.observe(game, s, step), state, read)
        visited = visited.add(game.layout, stage.node, changed)

    if game.target is not None:
        on_target += (edge == game.target).astype(jnp.int32)
    if game.horizon is None:
        successor = jnp.where(is_cut(game, streams.cut.skip(samples)), game.num_states, successor)
    samples, failed = samples + jnp.int32(playing), failed | (playing & ~legal)
    return _Walk(
        walk.layer + int(game.horizon is not None),
        successor if playing is True else jnp.where(playing, successor, walk.node),
        Progress(state, episodes, samples, on_target, failed, visited),
    )
