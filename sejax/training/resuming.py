"""Where a run starts: at the beginning, or where an earlier one ended."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sejax.learners import Learner
from sejax.model.game import Game
from sejax.training.record import Run
from sejax.training.step import Progress


def first_progress(learner: Learner, game: Game, key: Array, earlier: Run | None) -> Progress:
    """The progress before the first episode, without the executor's memory."""
    zero = jnp.int32(0)
    if earlier is None:
        return Progress(learner.init(game, key), zero, zero, zero, jnp.bool_(False), None)
    on_target = zero if earlier.target_episodes is None else earlier.target_episodes[-1]
    counts = earlier.episodes[-1], earlier.samples[-1], on_target
    return Progress(earlier.state, *counts, earlier.failed, None)


def check_resumable(learner: Learner, game: Game, earlier: Any) -> None:
    """Raise an error unless `earlier` is one run of this learner on a game of this layout."""
    if not isinstance(earlier, Run):
        raise TypeError(f"resume takes the Run that train returned, not {type(earlier).__name__}")
    if earlier.episodes.ndim != 1:
        raise ValueError("resume takes one run. Use jax.vmap over the keys and the runs together.")
    made_by, layout = earlier._origin or (None, game.layout)
    if layout != game.layout or earlier.policy.max_player.shape != (game.layout.padded_edges,):
        raise ValueError("resume got a run on a game with other states or actions. Pass its game.")
    name = type(learner).__name__
    expected = jax.eval_shape(lambda learner, game: learner.init(game), learner, game)
    if made_by not in (None, name) or _outline(expected) != _outline(earlier.state):
        raise ValueError(
            f"resume got a run of {made_by or 'a learner'} whose state this {name} "
            "cannot continue. Pass the learner that made it, with the same settings, and the state "
            "as train returned it."
        )


def _outline(state: Any) -> tuple[Any, list[Any]]:
    arrays, structure = jax.tree.flatten(state)
    return structure, [(array.shape, array.dtype) for array in arrays]
