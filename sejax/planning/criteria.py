"""A round of policy iteration where play may end slowly, or never.

Actions are ranked by three criteria in turn (Veinott): the *gain*, which is the reward for each
step of endless play; the *value*; and the *delay*, which prefers to win soon and lose late. Each is
the total of a reward of its own, and so is the bound on the values' error, which comes last.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax.indexing import gather
from sejax.planning.accuracy import ACCURACY, Fault, Scales
from sejax.planning.elimination import SMALLEST
from sejax.planning.evaluation import ROUNDING, Evaluation, System, evaluate
from sejax.planning.improvement import Improve, Search
from sejax.planning.moves import Moves

# After so many rounds that change no value, the smallest advantages count as ties. They may be
# real, so a game gets as many rounds as it can afford.
_STALE_ROUNDS, _STALE_OUTCOMES = (16, 500), 10**7
_LOOSE_ROUNDS = 3  # that try loops whose rewards cancel only up to their storage's rounding


class Criterion(enum.IntEnum):
    """What a round evaluates, in this order."""

    RISK = 0  # the gain if all loops' gains were positive, which is the size of its terms
    GAIN = 1
    VALUE = 2
    DELAY = 3
    ERROR = 4
    DONE = 5


class Memory(NamedTuple):
    """What one round passes on to the next."""

    rewards: Array  # [A], less the gains that were only rounding
    totals: Array  # [criteria], of the values by each
    stale: Array  # [], rounds that have changed none of those
    delays: Array  # [], rounds that have come as far as the delay

    @classmethod
    def start(cls, moves: Moves) -> "Memory":
        return cls(moves.rewards, jnp.zeros(Criterion.DONE), jnp.int32(0), jnp.int32(0))


class _Ranking(NamedTuple):
    """The state of a round, from one criterion to the next."""

    criterion: Array  # []
    risks: Array  # [S]
    gains: Array  # [S]
    noise: Array  # [S], what each step may add to the values' error
    allowed: Array  # [A], the actions that may be best by the criteria so far
    is_new: Array  # [criteria], whether the values by each have changed since the last round
    search: Search

    def is_finite(self, scales: Scales) -> Array:
        return abs(self.gains) <= scales.storage * self.risks


def one_round(moves: Moves, signs: Array, scales: Scales, last: Search, improve: Improve) -> Search:
    """Evaluate the policy by each criterion, until one of them can improve it."""
    system, effort = System.of(moves, last.choices, last.effort)
    choices, is_exact, memory = last.choices, system.factors.is_exact, last.memory
    rewards, loop_gains, is_doubtful = _loop_gains(moves, system, scales, memory.rewards)
    patience = int(np.clip(_STALE_OUTCOMES // len(moves.targets), *_STALE_ROUNDS))
    largest = gather(moves.sizes, choices).max()
    is_coarse = memory.stale >= patience  # or rounding could switch actions for ever
    looseness = jnp.where(memory.delays < _LOOSE_ROUNDS, scales.cancelling, 0)

    def rank(now: _Ranking) -> _Ranking:
        criterion, search = now.criterion, now.search
        is_risk, is_gain, is_value, is_delay, is_error = _flags(criterion)
        found, tolerance = _evaluated(moves, system, scales, rewards, loop_gains, now)
        x, decides = found.values, found.is_accurate & ~is_risk & ~is_error

        fine = 16 * (ROUNDING * found.terms + gather(tolerance, moves.states))
        coarse = 2.0**-40 * jnp.where(is_gain, now.risks, abs(x) + 2.0**-12 * abs(x).max())
        coarse = jnp.where(is_value, jnp.minimum(coarse, 2.0**-30 * largest), coarse)
        margins = fine + jnp.where(is_coarse, gather(coarse, moves.states), 0)
        better, _, is_best = improve(found.advantages, margins, now.allowed & decides)
        advantages = found.advantages * gather(signs, moves.states)
        is_tied = advantages >= -margins / 4 - jnp.where(is_value, looseness, 0)
        allowed = (now.allowed & (is_tied | ~decides)).at[choices].set(True)
        ties = search.ties & ((advantages >= -fine) | ~decides)
        ignored = jnp.where(now.allowed & is_coarse & (advantages <= margins), advantages, 0)

        counted = jnp.where(now.is_finite(scales) | ~is_value, x, 0)
        total, totals = counted.sum(), search.memory.totals
        is_new = abs(total - totals[criterion]) > 2.0**-40 * abs(counted).sum()
        kept = search.memory._replace(
            totals=totals.at[criterion].set(total), delays=search.memory.delays + is_delay
        )

        # The error's own evaluation may be short by half.
        bound = ACCURACY / 2 * jnp.maximum(abs(search.values), largest)
        is_slow = is_error & found.is_accurate & (now.is_finite(scales) & (x > bound)).any()
        is_slow |= ~jnp.isfinite(total) | (is_exact & ~found.is_accurate)
        is_slow |= is_risk & _is_unsure(x, is_exact, loop_gains)
        fault = jnp.where(is_slow, Fault.SLOW, search.fault)

        goes_on = found.is_accurate & ~is_slow & is_best
        skips_delay = is_value & ((system.loops is None) | (allowed.sum() == len(x)))
        values = jnp.where(is_value, x, search.values)
        return _Ranking(
            jnp.where(goes_on, criterion + 1 + skips_delay, Criterion.DONE),
            jnp.where(is_risk, x, now.risks),
            jnp.where(is_gain, x, now.gains),
            jnp.where(is_value, _noise(moves, system, found, ignored), now.noise),
            allowed,
            now.is_new.at[criterion].set(is_new),
            Search(better, values, ties, fault, found.effort, goes_on, kept),
        )

    is_slow = system.factors.is_too_slow | jnp.isnan(loop_gains).any()
    criterion = jnp.where((loop_gains != 0).any(), jnp.int32(Criterion.RISK), Criterion.VALUE)
    fault = jnp.where(is_slow, Fault.SLOW, jnp.where(is_doubtful, Fault.TINY_GAIN, last.fault))
    criterion, zeros = (
        jnp.where(fault == Fault.NONE, criterion, Criterion.DONE),
        jnp.zeros(len(choices)),
    )
    search = last._replace(ties=moves.is_listed, effort=effort, fault=fault)
    nothing = jnp.zeros(Criterion.DONE, bool)
    first = _Ranking(criterion, zeros, zeros, zeros, moves.is_listed, nothing, search)
    found = lax.while_loop(lambda now: now.criterion < Criterion.DONE, rank, first)

    stale = memory.stale + ~found.is_new[Criterion.DELAY]
    stale = jnp.where(found.is_new[: Criterion.DELAY].any() & ~is_coarse, 0, stale)
    memory = found.search.memory._replace(rewards=rewards, stale=stale)
    values = jnp.where(found.is_finite(scales), found.search.values, found.gains * jnp.inf)
    return found.search._replace(values=values, memory=memory)


def _flags(criterion: Array) -> list[Array]:
    return [criterion == own for own in range(Criterion.DONE)]


def _loop_gains(
    moves: Moves, system: System, scales: Scales, rewards: Array
) -> tuple[Array, Array, Array]:
    """Take gains that are only rounding out of the `[A]` rewards.

    Returns:
        Those rewards, the `[S]` gains that remain, and whether one that was taken out may be real.
    """
    if (loops := system.loops) is None:
        return rewards, jnp.zeros(moves.num_states), jnp.bool_(False)
    paid, sizes = gather((rewards, moves.sizes), system.choices)
    gains, size = loops.mean(paid), loops.mean(sizes)
    is_free = (abs(gains) <= scales.storage * size) & (size > 0)
    rewards = rewards.at[system.choices].add(jnp.where(is_free, -gains / size * sizes, 0))
    # Among exact rewards, a rare outcome explains a tiny gain as well as rounded chances do.
    is_rare = (loops.shares > 0) & (loops.shares * scales.rarest < 4 * scales.storage)
    is_doubtful = (is_free & is_rare & (abs(gains) > 16 * ROUNDING * size)).any()
    return rewards, jnp.where(is_free, 0, gains), is_doubtful


def _evaluated(
    moves: Moves, system: System, scales: Scales, rewards: Array, loop_gains: Array, now: _Ranking
) -> tuple[Evaluation, Array]:
    """Evaluate the policy by the current criterion. Give the `[S]` tolerance too."""
    is_risk, is_gain, is_value, is_delay, is_error = _flags(now.criterion)
    is_exact = system.factors.is_exact
    by_state = jnp.where(is_value, -now.gains, jnp.where(is_delay, -now.search.values, 0))
    by_state = jnp.where(is_error, now.noise, by_state)
    paid = gather(by_state, moves.states) + jnp.where(is_value, rewards, 0)

    def shifts(x: Array) -> Array:
        assert system.loops is not None
        means = jnp.where(is_risk, abs(loop_gains), jnp.where(is_gain, loop_gains, 0))
        return jnp.where(is_error, 0, means - system.loops.mean(x))

    def tolerance(x: Array) -> Array:
        # Approximate factors spread their errors over all states, and make each digit costly.
        own = jnp.where(scales.cancelling == 0, 2.0**-32 * abs(gather(paid, system.choices)), 0)
        floor = jnp.where(is_exact, 0, own + 2.0**-64 * abs(x).max())
        return jnp.where(is_error, now.noise / 2, floor + scales.tolerance(x, moves.leak))

    once = is_error & is_exact  # as a sum of positive terms needs no correction
    found = evaluate(moves, system, paid, None, tolerance, now.search.effort, once * 0.5, shifts)
    return found._replace(is_accurate=found.is_accurate | once), tolerance(found.values)


def _is_unsure(risks: Array, is_exact: Array, loop_gains: Array) -> Array:
    """Whether some state reaches loops that pay so seldom that its gain's sign is not known."""
    is_mixed = (loop_gains.min() < 0) & (loop_gains.max() > 0)
    least = jnp.where(is_exact, is_mixed * SMALLEST, 2.0**-40 * risks.max())
    return ((risks != 0) & (risks < least)).any()


def _noise(moves: Moves, system: System, found: Evaluation, ignored: Array) -> Array:
    """`[S]`: the most that one step adds to the error, with `[A]` advantages that were ignored."""
    own = gather(abs(found.advantages) + ROUNDING / 4 * found.terms, system.choices)
    own += jnp.zeros_like(own).at[moves.states].max(ignored)
    # Approximate factors need longer to sum terms that differ much in size.
    return own + jnp.where(system.factors.is_exact | (found.values == 0), 0, 2.0**-8 * own.mean())
