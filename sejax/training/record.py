"""The record of a run, and going on from where one ended."""

import math
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._support import checks
from sejax.learners import Learner
from sejax.model.game import Game
from sejax.model.layout import Layout
from sejax.model.noise import mix
from sejax.model.policy import Policy
from sejax.training.step import Progress

_ROUNDING = 2**11  # a weight of up to 128, times a few last bits


class _Fields(NamedTuple):
    episodes: Array  # [T], played so far
    samples: Array  # [T], steps played so far
    nash_conv: Array  # [T], of the evaluation policy
    lower: Array  # [T], the learner's bounds at the start of the game
    upper: Array  # [T]
    target_share: Array | None  # [T], of the episodes so far; None unless the game has a target
    failed: Array  # [], whether a solver failed; NashConv and the bounds are NaN from then on
    policy: Policy  # the last evaluation policy
    state: Any  # the learner's last state
    gap: Array  # [T], `upper - lower` before they were rounded
    metrics: dict[str, Any]  # [T, ...] for each that `train` was given
    target_episodes: Array | None  # [T], the count behind `target_share`
    game_checksums: Array | None  # [4], as `checksums` gives them


class Run(_Fields):
    """The record of a run, as `train` returns it, with an entry for each of its `T` evaluations.

    Attributes:
        episodes: `[T]`, the episodes played so far.
        samples: `[T]`, the steps played so far.
        nash_conv: `[T]`, the exact NashConv of the evaluation policy.
        lower: `[T]`, the learner's lower bound on the game's value.
        upper: `[T]`, its upper bound.
        target_share: `[T]`, the share of episodes so far that chose a decoy game's target. It is
            None in other games.
        failed: whether a solver failed. NashConv, the bounds and the policy are NaN from then on.
        policy: the last evaluation policy.
        state: the learner's last state. For ULCB and Nash-Q, its `counts` holds each edge's visits.
        gap: `[T]`, `upper - lower` before they were rounded. Judge a certificate by this.
        metrics: `[T, ...]` for each metric that `train` was given, by name.
        target_episodes: `[T]`, the count behind `target_share`.
        game_checksums: internal. By these `resume` recognises the game.

    Examples:
        >>> game, learner = sejax.games.deep_sea(size=3), sejax.StrategicULCB()
        >>> sejax.train(learner, game, jax.random.key(0), episodes=20, eval_every=10)
        Run(evaluations=2, last: episodes=20, nash_conv=0, bounds=(1, 1))
    """

    # The learner's name and the layout. They are no part of the pytree, so that any runs of one
    # shape can be stacked or compared.
    _origin: tuple[str, Layout] | None = None

    def __repr__(self) -> str:
        curves = self.episodes, self.nash_conv, self.lower, self.upper
        if not all(getattr(curve, "ndim", 0) for curve in curves):
            return "Run(...)"  # JAX also puts placeholders in a pytree
        *batch, evaluations = self.nash_conv.shape
        parts = [f"batch={tuple(batch)}"] * bool(batch) + [f"evaluations={evaluations}"]
        if all(isinstance(c, Array | np.ndarray) for c in curves) and not checks.is_traced(curves):
            last = (np.asarray(curve)[..., -1].mean() for curve in curves)
            episodes, nash_conv, lower, upper = last
            parts.append(
                f"{'mean ' * bool(batch)}last: episodes={episodes:,.0f}, "
                f"nash_conv={nash_conv:.4g}, bounds=({lower:.6g}, {upper:.6g})"
            )
        if self.metrics:
            parts.append(f"metrics={[*self.metrics]}")
        return f"Run({', '.join(parts)})"


def first_progress(learner: Learner, game: Game, key: Array, earlier: Run | None) -> Progress:
    """The progress before the first episode, without the executor's memory."""
    zero = jnp.int32(0)
    if earlier is None:
        return Progress(learner.init(game, key), zero, zero, zero, jnp.bool_(False), None)
    on_target = zero if earlier.target_episodes is None else earlier.target_episodes[-1]
    counts = earlier.episodes[-1], earlier.samples[-1], on_target
    return Progress(earlier.state, *counts, earlier.failed, None)


def resumable(learner: Learner, game: Game, earlier: Any) -> Run:
    """Refuse `earlier` unless it is one run of this learner on this game.

    While tracing, a run on a game with other numbers is marked as failed instead.
    """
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
    if earlier.game_checksums is None:
        return earlier
    is_other = _is_other(game, earlier.game_checksums)
    if not checks.is_traced(is_other) and is_other:
        raise ValueError(
            "resume got a run on a game with other rewards, moves or chances, such as another "
            "instance of its family. Pass its game, or leave resume out to start again."
        )
    return earlier._replace(failed=earlier.failed | is_other)


def checksums(game: Game) -> Array:
    """`[4]`: sums of the bits of a game's numbers, with weights that look random.

    Unlike a hash they move little with a last bit, in which a game that is built again may differ.
    """

    def ordinal(numbers: Array) -> Array:  # neighbouring floats differ by 1
        size = lax.bitcast_convert_type(abs(numbers).astype(jnp.float32), jnp.int32)
        return jnp.where(numbers < 0, -size, size).astype(jnp.uint32)

    game, layout = lax.stop_gradient(game), game.layout
    # Outcomes that cannot happen are no part of the game.
    successors = mix(game.successors.astype(jnp.uint32))
    tables = successors, ordinal(game.probabilities), ordinal(game.rewards)
    parts = *(jnp.where(game.probabilities > 0, own, 0) for own in tables), ordinal(game.initial)
    sizes = layout.rows.tobytes() + layout.columns.tobytes() + repr(layout.discount).encode()
    words = jnp.concatenate([part.ravel() for part in parts])
    weights = mix(lax.iota(jnp.uint32, len(words)) + 1).astype(jnp.int32)
    signed_bytes = ((weights << shift >> 24).astype(jnp.uint32) for shift in (0, 8, 16, 24))
    sums = [jnp.sum(weight * words, dtype=jnp.uint32) for weight in signed_bytes]
    return jnp.stack(sums) + np.uint32(zlib.crc32(sizes))


@jax.jit
def _is_other(game: Game, earlier: Array) -> Array:
    distances = (checksums(game) - earlier).astype(jnp.int32)
    limit = round(_ROUNDING * math.sqrt(game.rewards.size))
    return ((distances > limit) | (distances < -limit)).any()


def _outline(state: Any) -> tuple[Any, list[Any]]:
    arrays, structure = jax.tree.flatten(state)
    return structure, [(array.shape, array.dtype) for array in arrays]
