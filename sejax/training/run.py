"""One run: play, learn, evaluate."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sejax import checks
from sejax._compile import xla
from sejax.learners import LEARNERS, Learner
from sejax.model.game import Game
from sejax.model.noise import Noise
from sejax.model.policy import Policy
from sejax.model.stage import AnyStage
from sejax.planning.incremental import Predecessors, plan_changed
from sejax.planning.induction import Bounds, at_start, plan_all
from sejax.planning.responses import back_up_responses
from sejax.training.self_play import Progress, play_episode


class Run(NamedTuple):
    """The record of a run, with an entry for each of its `T` evaluations."""

    episodes: Array  # [T], played so far
    samples: Array  # [T], steps played so far
    nash_conv: Array  # [T], of the evaluation policy
    lower: Array  # [T], the learner's bounds at the start of the game
    upper: Array  # [T]
    target_share: Array | None  # [T], of the episodes so far; None unless the game has a target
    failed: Array  # [], whether a Nash solve failed; NashConv and the bounds are NaN from then on
    policy: Policy  # the last evaluation policy
    state: Any  # the learner's last state


def train(
    learner: Learner,
    game: Game,
    key: Array,
    *,
    episodes: int,
    eval_every: int = 100,
    stop_gap: ArrayLike | None = None,
) -> Run:
    """Learn `game` by self-play, in one compiled computation.

    Use `jax.vmap` over keys, games or learners for many runs. A run's numbers depend neither on
    the rest of the batch nor on `eval_every`.

    Args:
        episodes: how many to play. The last is always followed by an evaluation.
        eval_every: the episodes between evaluations.
        stop_gap: stop at the first evaluation whose bounds are this close. Later entries of the
            record repeat that one.
    """
    _check(learner, game, episodes, eval_every)
    checks.number_within("stop_gap", stop_gap, 0)
    return _train(learner, game, key, stop_gap, int(episodes), int(min(eval_every, episodes)))


def run_bytes(learner: Learner, game: Game, evaluations: int) -> int:
    """A generous estimate of one run's memory in a batch. `game` may hold only shapes."""
    state = jax.eval_shape(lambda learner, game: learner.init(game), learner, game)
    tables = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves((game, state)))
    return 3 * tables + 2 * len(Run._fields) * 8 * evaluations


@functools.partial(jax.jit, static_argnums=(4, 5))
def _train(
    learner: Learner, game: Game, key: Array, stop_gap: Any, episodes: int, eval_every: int
) -> Run:
    run = functools.partial(_run, episodes=episodes, eval_every=eval_every)
    kernel = xla.native(run) if learner._incremental else run
    progress, curves = kernel(learner, game, key, stop_gap)
    policy = learner.policy(game, progress.state)
    policy = jax.tree.map(lambda weights: jnp.where(progress.failed, jnp.nan, weights), policy)
    return Run._make((*curves, progress.failed, policy, progress.state))


def _run(
    learner: Learner, game: Game, key: Array, stop_gap: Any, *, episodes: int, eval_every: int
) -> tuple[Progress, tuple[Any, ...]]:
    noise = Noise.from_key(key)
    predecessors = Predecessors.of(game) if learner._incremental else None
    Carry = tuple[Progress, Bounds, Array]

    def play_and_evaluate(carry: Carry, played: Array) -> tuple[Carry, tuple[Any, ...]]:
        before, responses, stopped = carry
        count = jnp.minimum(eval_every, episodes - played)
        progress = lax.fori_loop(
            jnp.int32(0),
            count if stop_gap is None else jnp.where(xla.in_any_run(~stopped), count, 0),
            lambda _, progress: play_episode(learner, game, progress, noise),
            before,
        )
        if stop_gap is not None and not learner._incremental:
            progress = xla.select(stopped, before, progress)  # the batch played on

        state, responses = _respond(learner, game, progress.state, responses, predecessors)
        worst, best = at_start(game, responses)
        measures = jnp.stack([best - worst, *learner.bounds(game, state)])
        failed = progress.failed | jnp.isnan(measures).any()
        nash_conv, lower, upper = jnp.where(failed, jnp.nan, measures)
        if stop_gap is not None:
            stopped = upper - lower <= stop_gap
        share = progress.on_target.astype(lower.dtype) / progress.episodes.astype(lower.dtype)
        share = None if game.target is None else share
        record = progress.episodes, progress.samples, nash_conv, lower, upper, share
        return (progress._replace(state=state, failed=failed), responses, stopped), record

    responses = Bounds(game.node_table(0), game.node_table(0))
    start = Progress.start(learner.init(game, key)), responses, jnp.bool_(False)
    schedule = jnp.arange(0, episodes, eval_every, dtype=jnp.int32)
    (progress, _, _), curves = lax.scan(play_and_evaluate, start, schedule)
    return progress, curves


def _respond(
    learner: Learner, game: Game, state: Any, responses: Bounds, predecessors: Predecessors | None
) -> tuple[Any, Bounds]:
    """Bring the best responses' values up to date with the learner's evaluation policy."""

    def back_up(stage: AnyStage, values: Bounds) -> Bounds:
        return back_up_responses(game, stage, learner._strategies_at(game, state, stage), values)

    if predecessors is None:
        return state, plan_all(game.layout, back_up, responses)
    responses, emptied, _ = plan_changed(
        game.layout, back_up, responses, state.revised, predecessors
    )
    return state._replace(revised=emptied), responses


def _check(learner: Any, game: Any, episodes: int, eval_every: int) -> None:
    if not isinstance(learner, Learner) or not isinstance(game, Game):
        raise TypeError(
            "train takes a learner, such as sejax.StrategicULCB(), and then a Game; not "
            f"{type(learner).__name__} and {type(game).__name__}"
        )
    if jax.tree_util.all_leaves([learner]):
        raise TypeError(
            f"{type(learner).__name__} is no pytree. Make it a frozen dataclass, and decorate it "
            "with jax.tree_util.register_dataclass."
        )
    if game.rewards.ndim != 2:
        raise ValueError("train takes one game. Use jax.vmap for a batch of them.")
    if isinstance(learner, tuple(LEARNERS.values())) and any(
        map(jnp.ndim, jax.tree.leaves(learner))
    ):
        raise ValueError("train takes one value of each setting. Use jax.vmap for a grid of them.")
    checks.whole_number("episodes", episodes)
    checks.whole_number("eval_every", eval_every)
    if episodes > (most := checks.MOST_INDICES // game.horizon):
        raise ValueError(f"samples are counted in 32 bits, so play at most {most:,} episodes")
