"""One run: play, learn, evaluate."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sejax import checks
from sejax._compat import float64_allowed
from sejax._compile import execution, sharding
from sejax.learners import LEARNERS, Learner
from sejax.learners._local import narrowed, runs_batched
from sejax.model.game import Game
from sejax.model.policy import Policy
from sejax.planning.backups import blank_policy
from sejax.planning.responses import gain_from
from sejax.training import batched, sequential
from sejax.training.record import Run
from sejax.training.step import Progress, Streams

Metric = Callable[[Game, Any], Any]

_ROUNDING = 2.0**-44  # float64 bounds that differ by this share of their size have met


class Recording(NamedTuple):
    """When to evaluate, and what else to measure then."""

    episodes: int
    eval_every: int
    eval_at: tuple[int, ...] | None = None
    metrics: tuple[tuple[str, Metric], ...] = ()

    def lengths(self) -> Array:  # [T], the episodes before each evaluation
        if self.eval_at is not None:
            return jnp.asarray(np.diff(self.eval_at, prepend=0), jnp.int32)
        played = jnp.arange(0, self.episodes, self.eval_every, dtype=jnp.int32)
        return jnp.minimum(self.eval_every, self.episodes - played)


def train(
    learner: Learner,
    game: Game,
    key: Array,
    *,
    episodes: int,
    eval_every: int = 100,
    eval_at: Iterable[int] | None = None,
    stop_gap: ArrayLike | None = None,
    metrics: Mapping[str, Metric] | None = None,
) -> Run:
    """Learn `game` by self-play, in one compiled computation.

    Use `jax.vmap` over keys, games or learners for many runs. A run's numbers depend neither on
    the rest of the batch nor on when it is evaluated.

    Args:
        episodes: how many to play. The last is always followed by an evaluation.
        eval_every: the episodes between evaluations.
        eval_at: the episodes after which to evaluate, in place of `eval_every`.
        stop_gap: stop at the first evaluation whose bounds are this close. Later entries of the
            record repeat that one.
        metrics: functions of the game and the learner's state, to record at each evaluation.
    """
    check_arguments(learner, game, episodes, eval_every)
    checks.number_within("stop_gap", stop_gap, 0)
    recording = Recording(
        int(episodes),
        int(min(eval_every, episodes)),
        None if eval_at is None else _evaluation_times(eval_at, int(episodes)),
        _named_metrics(metrics),
    )
    return _train(learner, game, key, stop_gap, recording)


def run_bytes(learner: Learner, game: Game, evaluations: int) -> int:
    """A generous estimate of one run's memory in a batch. `game` may hold only shapes."""
    state = jax.eval_shape(lambda learner, game: learner.init(game), learner, game)
    tables = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves((game, state)))
    return 3 * tables + 2 * len(Run._fields) * 8 * evaluations


@functools.partial(jax.jit, static_argnums=4)
def _train(learner: Learner, game: Game, key: Array, stop_gap: Any, recording: Recording) -> Run:
    return train_with(learner, game, key, stop_gap, recording, runs_batched(learner))


def train_with(
    learner: Learner, game: Game, key: Array, stop_gap: Any, recording: Recording, is_batched: bool
) -> Run:
    """Trace a run for the batched executor, or else for the sequential one."""
    run = functools.partial(_run, batched if is_batched else sequential, recording)
    if learner.local:
        kernel = execution.kernel(run, is_batched)
    else:
        kernel = execution.differentiated_first(run)
    result = sharding.on_each_device(kernel)(learner, game, key, stop_gap)
    policy = jax.tree.map(lambda weights: jnp.where(result.failed, jnp.nan, weights), result.policy)
    return result._replace(policy=policy)


def _run(
    executor: Any, recording: Recording, learner: Learner, game: Game, key: Array, stop_gap: Any
) -> Run:
    streams, evaluate = Streams.from_key(key), executor.evaluator(learner, game)
    Carry = tuple[Progress, Policy, Any]

    def play_and_evaluate(carry: Carry, count: Array) -> tuple[Carry, dict[str, Any]]:
        progress, policy, stopped = carry
        progress = executor.play(learner, game, streams, progress, count, stopped)
        policy, responses, memory = evaluate(progress, policy)
        with float64_allowed():
            nash_conv = gain_from(game, responses).astype(game.rewards.dtype)
        lower, upper = map(jnp.asarray, learner.bounds(game, progress.state))
        gap = upper - lower
        gap = jnp.where(abs(gap) <= _ROUNDING * jnp.minimum(abs(lower), abs(upper)), 0, gap)
        measures = jnp.stack([x.astype(nash_conv.dtype) for x in (nash_conv, lower, upper, gap)])
        failed = progress.failed | jnp.isnan(measures).any()
        measures = jnp.where(failed, jnp.nan, measures)
        names = "nash_conv", "lower", "upper", "gap"
        record: dict[str, Any] = dict(zip(names, measures, strict=True))
        if stop_gap is not None:
            stopped = record["gap"] <= stop_gap

        share = progress.on_target.astype(nash_conv.dtype) / progress.episodes
        metrics = {name: metric(game, progress.state) for name, metric in recording.metrics}
        record |= {
            "episodes": progress.episodes,
            "samples": progress.samples,
            "target_share": None if game.target is None else share,
            "metrics": narrowed(game, metrics),
        }
        return (progress._replace(failed=failed, memory=memory), policy, stopped), record

    state, zero, no = learner.init(game, key), jnp.int32(0), jnp.bool_(False)
    progress = Progress(state, zero, zero, zero, no, executor.start(game, state))
    start = progress, blank_policy(game), None if stop_gap is None else no
    (progress, policy, _), curves = lax.scan(play_and_evaluate, start, recording.lengths())
    return Run(**curves, failed=progress.failed, policy=policy, state=progress.state)


def _evaluation_times(eval_at: Iterable[int], episodes: int) -> tuple[int, ...]:
    if checks.is_traced(eval_at) or not isinstance(eval_at, Iterable) or isinstance(eval_at, str):
        raise ValueError(f"eval_at must list numbers of episodes, such as [1, 10, 100]: {eval_at}")
    times = [checks.real(time) for time in eval_at]
    for time in times:
        if time is None or not time.is_integer() or not 1 <= time <= episodes:
            raise ValueError(
                f"eval_at must hold whole numbers from 1 to episodes={episodes}, not {time}"
            )
    return tuple(sorted({*(int(time) for time in times if time), episodes}))


def _named_metrics(metrics: Mapping[str, Metric] | None) -> tuple[tuple[str, Metric], ...]:
    metrics = {} if metrics is None else metrics
    if not isinstance(metrics, Mapping) or not all(
        isinstance(name, str) and callable(metric) for name, metric in metrics.items()
    ):
        raise TypeError(
            "metrics must map names to functions of the game and the learner's state, such as "
            '{"tried": lambda game, state: (state.counts > 0).sum()}'
        )
    # A callable object need not be hashable, as what is static under `jit` has to be.
    return tuple(
        (name, metric if isinstance(metric, Hashable) else functools.partial(metric))
        for name, metric in metrics.items()
    )


def check_arguments(learner: Any, game: Any, episodes: int = 1, eval_every: int = 1) -> None:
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
    kind = type(learner)
    if not learner._overrides(Learner, "explore", "exploration_weights"):
        raise TypeError(f"{kind.__name__} needs a method `explore`, or `exploration_weights`")
    if game.rewards.ndim != 2:
        raise ValueError("train takes one game. Use jax.vmap for a batch of them.")
    if kind in LEARNERS.values() and any(map(jnp.ndim, jax.tree.leaves(learner))):
        raise ValueError("train takes one value of each setting. Use jax.vmap for a grid of them.")
    checks.whole_number("episodes", episodes)
    checks.whole_number("eval_every", eval_every)
    # So many episodes of a stationary game are not twice as long as expected.
    steps = game.horizon or math.ceil(2 * game.effective_horizon)
    if episodes > (most := checks.MOST_INDICES // steps):
        raise ValueError(f"samples are counted in 32 bits, so play at most {most:,} episodes")
