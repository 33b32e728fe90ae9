"""One run: play, learn, evaluate."""

import functools
import math
import numbers
from collections.abc import Iterable, Mapping, Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sejax._compile import execution
from sejax._compile.kernel import kernel
from sejax._support import checks
from sejax._support.compat import float64_allowed
from sejax.learners import LEARNERS, Learner
from sejax.learners._local import jit_by_class, runs_batched
from sejax.learners._settings import settings_of
from sejax.model.game import Game, check_learnable
from sejax.model.policy import Policy
from sejax.planning.backups import blank_policy
from sejax.planning.solution import gain_from
from sejax.training import batched, sequential
from sejax.training.data import SELF_PLAY, Data, Generative, as_data
from sejax.training.metrics import (
    EXPLORATION_NASH_CONV,
    EXPLORATION_REGRET,
    OF_PLAY,
    RETURN,
    Metric,
    Metrics,
    as_static,
    finish,
    measure,
    played_nash_conv,
    regret_so_far,
)
from sejax.training.record import Run, checksums, first_progress, resumable
from sejax.training.step import Progress, Streams

_ROUNDING = 2.0**-44  # float64 bounds that differ by this share of their size have met
_BYTES_PER_EVALUATION = 64  # of the schedule and one run's record
_BATCH_BYTES_PER_EVALUATION = 144  # of a run's record in a batch, with a copy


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
    resume: Run | None = None,
    data: Policy | str = SELF_PLAY,
) -> Run:
    """Let a learner play a game, and evaluate its policy exactly at intervals.

    The whole run is one compiled computation, and calls with the same number of evaluations share
    it. For many runs, use `sejax.parallel_map` or `jax.vmap` over keys, games or learners. A run's
    numbers depend neither on the rest of its batch nor on when it is evaluated. A neural network is
    the exception: its rounding changes with the size of the batch.

    Args:
        learner: the algorithm and its settings, such as `sejax.StrategicULCB()`.
        game: one game.
        key: a JAX key, the source of all the run's randomness.
        episodes: how many to play. The last is always followed by an evaluation.
        eval_every: the number of episodes between evaluations.
        eval_at: the episodes after which to evaluate, in place of `eval_every`.
        stop_gap: stop at the first evaluation whose bounds are this close. Later entries of the
            record repeat that one.
        metrics: what else to record at each evaluation, by name. Each is a function of the game and
            the learner's state, or one of five texts. `"return"` is the mean return of the
            episodes since the last evaluation. `"max_exploitability"` and `"min_exploitability"`
            are what that player's policy loses to a best response, compared with the game's value.
            `"exploration_nash_conv"` is the NashConv of the policy that plays the next episode, and
            `"exploration_regret"` is its sum over all the episodes played.
        resume: an earlier run of this learner, game and key, to continue for `episodes` more. The
            record, `eval_every` and `eval_at` all count from that run's start.
        data: what the learner observes. In `"self_play"` it chooses the actions. With a `Policy`
            or `"uniform"`, that policy plays instead. With `"generative"`, an episode draws one
            outcome of every joint action, from the last step to the first.

    Returns:
        A `Run`, with an entry for each evaluation.

    Raises:
        ValueError: if a setting does not suit the game, `data` does not suit either, the run could
            exceed 2³¹ steps, or its record would not fit in memory.

    Examples:
        >>> game, learner = sejax.games.deep_sea(size=3), sejax.StrategicULCB()
        >>> run = sejax.train(learner, game, jax.random.key(0), episodes=20, eval_every=10)
        >>> run.episodes.tolist(), run.nash_conv.tolist()
        ([10, 20], [0.0, 0.0])
    """
    check_arguments(learner, game, episodes, eval_every)
    source = as_data(learner, game, data)
    checks.number_within("stop_gap", stop_gap, 0)
    if isinstance(stop_gap, numbers.Real):
        stop_gap = float(stop_gap)  # so that 0 and 0.1 share a program
    played: Any = 0
    if resume is not None:
        resume = resumable(learner, game, resume)
        played = resume.episodes[-1]
        if not checks.is_traced(played):
            played = int(played)
    check_length(game, source, episodes + (0 if checks.is_traced(played) else played))
    lengths = interval_lengths(int(episodes), int(eval_every), eval_at, played)
    run = train_with(
        learner, game, key, lengths, stop_gap, resume, as_static(metrics, source), data=source
    )
    run._origin = type(learner).__name__, game.layout
    return run


def run_bytes(learner: Learner, game: Game, evaluations: int) -> int:
    """A generous estimate of one run's memory in a batch. `game` may hold only shapes."""
    state = jax.eval_shape(lambda learner, game: learner.init(game), learner, game)
    tables = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves((game, state)))
    return 3 * tables + _BATCH_BYTES_PER_EVALUATION * evaluations


@functools.partial(jit_by_class, static_argnums=(6, 7))
def train_with(
    learner: Learner,
    game: Game,
    key: Array,
    lengths: Any,  # [T], the episodes before each evaluation
    stop_gap: Any = None,
    resume: Run | None = None,
    metrics: Metrics = (),
    is_batched: bool | None = None,  # by default, what suits the learner
    data: Data = None,
) -> Run:
    """Compile a run for the batched executor, or else for the sequential one."""
    is_batched = runs_batched(learner) if is_batched is None else is_batched
    plain = functools.partial(_run, batched if is_batched else sequential, metrics)
    # A learner that is not `local` works on large arrays, for which XLA is the better compiler.
    run = execution.run_kernel(plain, is_batched) if learner.local else kernel(plain, platforms=())
    result = run(learner, game, data, key, lengths, stop_gap, resume)
    return result._replace(metrics=finish(metrics, game, result.metrics))


def _run(
    executor: Any,
    metrics: Metrics,
    learner: Learner,
    game: Game,
    data: Data,
    key: Array,
    lengths: Array,
    stop_gap: Any,
    resume: Run | None,
) -> Run:
    streams, evaluate = Streams.from_key(key), executor.evaluator(learner, game)
    wanted = [name for name in OF_PLAY if any(metric == name for _, metric in metrics)]
    Carry = tuple[Progress, Policy, Any, dict[str, Array]]

    def play(progress: Progress, count: Array, stopped: Any, regret: Any) -> tuple[Progress, Any]:
        if regret is None:
            return executor.play(learner, game, data, streams, progress, count, stopped), None

        def play_one(_: Array, now: tuple[Progress, Array]) -> tuple[Progress, Array]:
            before, regret = now
            after, _ = play(before, jnp.int32(1), stopped, None)
            loss = played_nash_conv(learner, game, data, before.state)
            return after, regret + jnp.where(after.episodes > before.episodes, loss, 0)

        return lax.fori_loop(jnp.int32(0), count, play_one, (progress, regret))

    def play_and_evaluate(carry: Carry, count: Array) -> tuple[Carry, dict[str, Any]]:
        before, policy, stopped, of_play = carry
        progress, regret = play(before, count, stopped, of_play.get(EXPLORATION_REGRET))
        of_play = of_play | ({} if regret is None else {EXPLORATION_REGRET: regret})
        if RETURN in wanted:
            played = progress.episodes - before.episodes
            of_play[RETURN] = jnp.where(played > 0, progress.rewards / played, of_play[RETURN])
            progress = progress._replace(rewards=jnp.zeros_like(progress.rewards))
        if EXPLORATION_NASH_CONV in wanted:
            loss = played_nash_conv(learner, game, data, progress.state)
            of_play[EXPLORATION_NASH_CONV] = loss.astype(of_play[EXPLORATION_NASH_CONV].dtype)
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
        record |= {
            "episodes": progress.episodes,
            "samples": progress.samples,
            "target_share": None if game.target is None else share,
            "target_episodes": None if game.target is None else progress.on_target,
            "metrics": measure(metrics, game, progress, responses, of_play),
        }
        progress = progress._replace(failed=failed, memory=memory)
        return (progress, policy, stopped, of_play), record

    progress, stopped = first_progress(learner, game, key, resume), None
    if stop_gap is not None:
        stopped = jnp.bool_(False) if resume is None else resume.gap[-1] <= stop_gap
    zero = jnp.zeros((), jnp.float64 if learner.local else game.rewards.dtype)
    of_play = dict.fromkeys(wanted, zero + jnp.nan)
    if RETURN in wanted:
        progress = progress._replace(rewards=zero)
    if EXPLORATION_REGRET in wanted:
        of_play[EXPLORATION_REGRET] = zero + regret_so_far(metrics, resume)
    progress = progress._replace(memory=executor.start(game, progress))
    start = progress, blank_policy(game), stopped, of_play
    (progress, policy, *_), curves = lax.scan(play_and_evaluate, start, lengths)
    policy = jax.tree.map(lambda weights: jnp.where(progress.failed, jnp.nan, weights), policy)
    ends = {"failed": progress.failed, "policy": policy, "state": progress.state}
    return Run(**curves, **ends, game_checksums=checksums(game))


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
    if kind.explore is Learner.explore and kind.exploration_weights is Learner.exploration_weights:
        raise TypeError(f"{kind.__name__} needs a method `explore`, or `exploration_weights`")
    if game.rewards.ndim != 2:
        raise ValueError("train takes one game. Use jax.vmap for a batch of them.")
    if kind in LEARNERS.values() and any(map(jnp.ndim, jax.tree.leaves(settings_of(learner)))):
        raise ValueError("train takes one value of each setting. Use jax.vmap for a grid of them.")
    check_learnable(game)
    learner.check_game(game)
    checks.whole_number("episodes", episodes)
    checks.whole_number("eval_every", eval_every)


def check_length(game: Game, data: Data, episodes: int) -> None:
    """Refuse a run whose samples could not be counted."""
    # So many episodes of a stationary game are not twice as long as expected.
    steps = game.horizon or math.ceil(2 * game.effective_horizon)
    steps = game.num_edges if isinstance(data, Generative) else steps
    if episodes > (most := checks.MOST_INDICES // steps):
        raise ValueError(f"samples are counted in 32 bits, so play at most {most:,} episodes")


def interval_lengths(
    episodes: int, eval_every: int, eval_at: Iterable[int] | None, played: Any = 0
) -> Array | np.ndarray:
    """`[T]`: how many of `episodes` further episodes come before each evaluation.

    `eval_every` and `eval_at` count the episodes already `played` too. If that number is traced,
    `T` cannot depend on it, and is what it would be for 0.
    """
    xp, known = (jnp, None) if checks.is_traced(played) else (np, int(played))
    last = played + episodes
    if eval_at is None:
        eval_every = min(eval_every, checks.MOST_INDICES)
        count = ((known or 0) % eval_every + episodes - 1) // eval_every
        _check_fits(count + 1)
        times = (played // eval_every + 1 + xp.arange(count)) * eval_every
    else:
        times = xp.clip(xp.asarray(_checked(eval_at, episodes, known), int), played, last)
    return xp.diff(xp.append(times, last), prepend=played).astype(np.int32)


def _checked(eval_at: Iterable[int], episodes: int, played: int | None) -> list[int]:
    """The different times in `eval_at`, in order, without that of the last episode if known."""
    if checks.is_traced(eval_at) or not isinstance(eval_at, Iterable) or isinstance(eval_at, str):
        raise ValueError(f"eval_at must list numbers of episodes, such as [1, 10, 100]: {eval_at}")
    first, last = (1, checks.MOST_INDICES) if played is None else (played + 1, played + episodes)
    if isinstance(eval_at, Sized):
        _check_fits(len(eval_at))
    times = set()
    for time in map(checks.real, eval_at):
        if time is None or not time.is_integer() or not first <= time <= last:
            end = f"episodes={episodes}" if played == 0 else f"{last}, counted from the run's start"
            raise ValueError(f"eval_at must hold whole numbers from {first} to {end}, not {time}")
        times.add(int(time))
    return sorted(times - {last})


def _check_fits(evaluations: int) -> None:
    checks.fits_in_memory(
        f"a record of {evaluations:,} evaluations",
        evaluations * _BYTES_PER_EVALUATION,
        "Raise eval_every, or list fewer episodes in eval_at.",
    )
