"""One episode of a learner against itself."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sejax._compile import xla
from sejax.learners import Learner
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.noise import Noise

_START, _EXPLORATION, _CHANCE = range(3)


class Progress(NamedTuple):
    state: Any  # the learner's
    episodes: Array  # []
    samples: Array  # []
    on_target: Array  # [], episodes whose first move was the game's target
    failed: Array  # []

    @classmethod
    def start(cls, state: Any) -> "Progress":
        return cls(state, jnp.int32(0), jnp.int32(0), jnp.int32(0), jnp.bool_(False))


def play_episode(learner: Learner, game: Game, progress: Progress, noise: Noise) -> Progress:
    """Play and learn. The `n`-th sample of a run uses the `n`-th draw of each stream of `noise`."""
    end = game.num_states
    start, exploration, chance = (noise.fork(use) for use in (_START, _EXPLORATION, _CHANCE))
    Walk = tuple[Array, Array, Progress]

    def move(walk: Walk) -> Walk:
        layer, node, (state, episodes, samples, on_target, failed) = walk
        stage, playing = game.stage(node), learner._incremental or node != end
        edge = jnp.int32(learner.explore(game, state, stage, exploration.skip(samples)))
        legal = edge >= 0 if learner._incremental else stage.owns(edge)  # ours need no checking
        edge = jnp.where(legal, edge, game.num_edges)
        outcome = _draw(xla.get(game.probabilities, edge), chance.skip(samples))
        reward, successor = xla.get(xla.get((game.rewards, game.successors), edge), outcome)
        step = Step(layer, node, edge, reward, successor, done=successor == end)
        if game.target is not None:
            on_target += (edge == game.target).astype(jnp.int32)
        samples, failed = samples + jnp.int32(playing), failed | (playing & ~legal)
        state = learner.observe(game, state, step)
        return layer + 1, successor, Progress(state, episodes, samples, on_target, failed)

    walk = jnp.int32(0), _draw(game.initial, start.skip(progress.samples)), progress
    if learner._incremental:
        _, _, progress = lax.while_loop(lambda walk: walk[1] != end, move, walk)
    else:
        _, _, progress = lax.fori_loop(0, game.horizon, lambda _, walk: move(walk), walk)
    state = learner.plan(game, progress.state)
    return progress._replace(state=state, episodes=progress.episodes + 1)


def _draw(probabilities: Array, noise: Noise) -> Array:
    return jnp.int32(0) if len(probabilities) == 1 else noise.choice(probabilities)
