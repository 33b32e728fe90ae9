"""Policy iteration for games of turns, with one player or two, at any discount up to 1.

Each round evaluates the policy and improves it. docs/explanation/solving.md explains the method.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._support.indexing import gather, get, put
from sejax.model.game import Game
from sejax.planning import chains
from sejax.planning.chains import SMALLEST, Chain, Effort, Factors, Order, loop, span
from sejax.planning.moves import Moves

_ACCURACY = 1e-7  # the largest error that is accepted, as a share of a value's size
_AIM = 2.0**-33  # the same, where a discount makes more digits cheap
ROUNDING = 2.0**-50  # the error of a sum, as a share of its terms' sizes
_KEPT_BITS = 36  # the significant bits of a correction
_CORRECTING_PASSES = 64
_BETTER = 1 + 2.0**-44  # a factor that rounding does not explain
_IMPROVING_PASSES = 4
_FREE_ROUNDS = 32  # after so many, max moves only once min has responded fully (Hoffman and Karp)
# After so many rounds that change no value, the smallest advantages count as ties. They may be
# real, so a game gets as many rounds as it can afford.
_STALE_ROUNDS, _STALE_OUTCOMES = (16, 500), 10**7
_LOOSE_ROUNDS = 3  # these try loops whose rewards cancel only up to their storage's rounding

# `_improve` for the current policy, from `[A]` advantages, their margins and the allowed actions.
Improve = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


class Fault(enum.IntEnum):
    """Why a solver gave NaN."""

    NONE = 0
    INPUT = 1  # the game or the policy held NaN
    SLOW = 2  # play ends too slowly
    EFFORT = 3  # the limit of work was reached
    UNATTAINED = 4  # no policy that was tried attains the value
    TINY_GAIN = 5  # a loop's gain may or may not be rounding


def ends_slowly(leak: float) -> bool:
    """Whether a discount of `1 - leak` is too close to 1 for residuals alone to bound the error."""
    return leak < 2.0**-20


class Scales(NamedTuple):
    """The sizes of a game's rewards."""

    least: Array  # [], the smallest that is not 0
    width: Array  # [], their range, including the 0 after an episode's end if there is one
    storage: float  # the share of a reward or a probability that storing it may have changed
    cancelling: Array  # [], what storing may leave of rewards that cancel around a loop; or 0
    rarest: Array  # [], the smallest chance, if no reward can have been rounded; or else infinite

    @classmethod
    def of(cls, game: Game) -> "Scales":
        real = slice(game.num_edges)
        possible, rewards = game.probabilities[real] > 0, game.rewards[real]
        ends = game.successors[real] == game.num_states

        def largest(table: Array, counts: Array) -> Array:
            return jnp.where(possible & counts, table, -jnp.inf).max().astype(jnp.float64)

        going_on = [largest(own, ~ends) for own in (rewards, -rewards)]
        ending = [largest(jnp.maximum(own, 0), ends) for own in (rewards, -rewards)]
        width = jnp.add(*map(jnp.maximum, going_on, ending))
        storage = max(2 * float(jnp.finfo(rewards.dtype).eps), 2.0**-46)
        cancelling = jnp.where(jnp.minimum(*going_on) > 0, storage * jnp.maximum(*going_on), 0)
        are_exact = (jnp.floor(256 * rewards) == 256 * rewards).all()
        rarest = -largest(-game.probabilities[real], are_exact)
        return cls(-largest(-abs(rewards), rewards != 0), width, storage, cancelling, rarest)

    def tolerance(self, values: Array, leak: Any) -> Array:
        """Compute the largest residuals that keep the values' errors within the aim."""
        # Each state has its own scale, or one with a huge penalty would excuse the rest.
        return _AIM * leak * jnp.minimum(jnp.maximum(abs(values), self.least), self.width)


class Solved(NamedTuple):
    values: Array  # [S], NaN after a fault
    ties: Array  # [A], true for the best actions
    fault: Array  # [], a `Fault`


class Search(NamedTuple):
    """The state of policy iteration after a round."""

    choices: Array  # [S], each state's action
    values: Array  # [S]
    ties: Array  # [A], true for the best actions
    fault: Array  # [], a `Fault`
    effort: Effort
    is_best: Array  # [], whether the values are accurate, and no action has an advantage
    memory: Any  # a `Memory`, or with a discount the share of the choices that last changed


def solve(moves: Moves, signs: Array | None, scales: Scales, both_move: bool = False) -> Solved:
    """Compute the optimal values.

    Args:
        moves: the game.
        signs: `[S]`, 1 where max moves and -1 where min does. None if nobody has a choice.
        scales: of the rewards.
        both_move: whether both players have choices, so that they may chase each other for ever.
    """
    count, is_slow = moves.num_states, ends_slowly(moves.leak)
    order = None if signs is None else _by_distance(moves)
    movers = jnp.zeros(count) if signs is None else signs

    def one_round(now: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        last, number, content = now  # the last is how many players can find nothing better
        take_turns = (number >= _FREE_ROUNDS) & both_move

        def improve(
            advantages: Array, margins: Array, allowed: Array
        ) -> tuple[Array, Array, Array]:
            if order is None:
                return last.choices, jnp.zeros(count), jnp.bool_(True)
            sign = gather(movers, moves.states)
            allowed &= ~take_turns | (sign < 0) | (content > 0)
            gains = jnp.where(allowed, sign * advantages - margins, -jnp.inf)
            gains = gains.at[last.choices].set(0)
            return _improve(moves, order, movers, last.choices, gains)

        if is_slow:
            found = _ranked_round(moves, movers, scales, last, improve)
        else:
            found = _discounted_round(moves, scales, last, improve, take_turns)
        return found, number + 1, jnp.where(found.is_best, content + 2 - take_turns, 0)

    def goes_on(now: tuple[Search, Array, Array]) -> Array:
        return (now[2] < 2) & (now[0].effort.left > 0) & (now[0].fault == Fault.NONE)

    first = Search(
        moves.first_actions[:-1] if order is None else _toward_the_end(moves, order),
        jnp.zeros(count),
        jnp.zeros(len(moves.states), bool),
        jnp.where(jnp.isfinite(moves.rewards).all(), jnp.int32(Fault.NONE), Fault.INPUT),
        Effort.of(len(moves.targets), is_slow),
        jnp.bool_(False),
        Memory.start(moves) if is_slow else jnp.float64(signs is not None),
    )
    found, _, content = lax.while_loop(goes_on, one_round, (first, jnp.int32(0), jnp.int32(0)))
    fault = jnp.where((content < 2) & (found.fault == Fault.NONE), Fault.EFFORT, found.fault)
    values = jnp.where(fault == Fault.NONE, found.values, jnp.nan)
    return Solved(values, found.ties.at[found.choices].set(True) & moves.is_listed, fault)


def _discounted_round(
    moves: Moves, scales: Scales, last: Search, improve: Improve, is_careful: Array
) -> Search:
    """Do a round at a discount low enough for residuals to bound the error.

    Values may be rough while many choices change.
    """
    system, effort = System.of(moves, last.choices, last.effort)
    roughness = jnp.clip(last.memory / 4, 2**-12, 2**-4) * (~is_careful & (last.memory > 0))

    def tolerance(values: Array) -> Array:
        return scales.tolerance(values, moves.leak)

    found = _evaluate(moves, system, moves.rewards, last.values, tolerance, effort, roughness)
    own = gather(tolerance(found.values) + ROUNDING * abs(found.values), moves.states)
    margins = 4 * (own + ROUNDING * found.terms)
    choices, changes, is_best = improve(found.advantages, margins, moves.is_listed)
    ties, is_best = abs(found.advantages) <= 16 * margins, is_best & found.is_accurate
    changed = (choices != last.choices).mean(dtype=jnp.float64)
    return Search(choices, found.values + changes, ties, last.fault, found.effort, is_best, changed)


# Evaluating a policy


class Loops(NamedTuple):
    """The components that play never leaves. The end of an episode is one."""

    roots: Array  # [S], of each state's component
    shares: Array  # [S], of the time in its loop that play spends at a state; 0 outside of loops
    anchors: Array  # [S], true for one state of each loop
    pay: Array  # [], whether any has a reward

    @classmethod
    def of(cls, chain: Chain, order: Order, pays: Array) -> "Loops":
        """Find the loops. One with no state that `pays` is taken to stay at its root."""
        states, roots = lax.iota(jnp.int32, len(pays)), order.roots
        ends = chains.is_closed(chain, order) & (roots == states)
        paying = ends & jnp.zeros_like(pays).at[roots].max(pays)

        def between_returns() -> Array:
            sent = -chains.times(chain, paying.astype(jnp.float64), transposed=True)
            return chains.solve_checked(chain.ending_at(ends), order, sent * ~ends, transposed=True)

        visits = lax.cond(paying.any(), between_returns, lambda: jnp.zeros(len(pays)))
        visits = jnp.where(ends, 1, visits)
        # Sums up to a state that play seldom visits would lose their digits.
        most = gather(jnp.zeros_like(visits).at[roots].max(visits), roots)
        is_most = (visits > 0) & (visits == most)
        anchors = jnp.full_like(roots, -1).at[roots].max(jnp.where(is_most, states, -1))
        shares = jnp.where(visits == 0, 0, visits / _sums(visits, roots))
        return cls(roots, shares, gather(anchors, roots) == states, paying.any())

    def mean(self, x: Array) -> Array:
        """`[S]`: the mean of `x` over time in each state's loop. It is 0 where no loop pays."""
        return lax.cond(
            self.pay, lambda: _sums(self.shares * x, self.roots), lambda: jnp.zeros_like(x)
        )


def _sums(x: Array, roots: Array) -> Array:
    """`[S]`: the sum of `x` over each state's component."""
    return gather(jax.ops.segment_sum(x, roots, len(x)), roots)


class System(NamedTuple):
    """A policy's chain, ready for solving. With a discount of 1 it ends at the loops' anchors."""

    choices: Array  # [S], each state's action
    chain: Chain
    factors: Factors
    loops: Loops | None

    @classmethod
    def of(cls, moves: Moves, choices: Array, effort: Effort) -> tuple["System", Effort]:
        chain, loops = moves.chain(choices), None
        order = chains.components(chain)
        if moves.leak == 0:
            loops = Loops.of(chain, order, gather(moves.sizes, choices) > 0)
            chain = chain.ending_at(loops.anchors)
        factors, effort = chains.factorise(chain, order, effort)
        return cls(choices, chain, factors, loops), effort


class Evaluation(NamedTuple):
    values: Array  # [S]
    advantages: Array  # [A], each action's reward and following value, less its state's value
    terms: Array  # [A], the sizes of the numbers that were added up for that
    is_accurate: Array  # [], whether the policy's own advantages are within their tolerance
    effort: Effort


def _evaluate(
    moves: Moves,
    system: System,
    rewards: Array,  # [A]
    start: Array | None,  # [S], values to start from
    tolerance: Any,  # from the values to `[S]` advantages that count as 0, besides rounding
    effort: Effort,
    roughness: Any = 0,  # if above 0, correct the values once, and leave this share of the error
    shifts: Any = None,  # from the values to `[S]` what their mean in each loop lacks
) -> Evaluation:
    """Correct the values until each of the policy's own actions has no advantage.

    Without a `start`, each correction is added to the advantages, which are never computed afresh.
    They then keep differences that are too small to show in the values. Where play ends slowly,
    those decide which action is best.
    """
    choices, chain, factors, loops = system

    def correct(now: tuple[Evaluation, Array, Array, Array]) -> Any:
        (values, advantages, terms, _, effort), change, passes, _ = now
        values += change
        if start is None:
            advantages, terms = _shaped(moves, advantages, terms, change)
            sizes = gather(terms, choices)
        else:
            advantages, terms = _shaped(moves, rewards, abs(rewards), values)
            sizes = gather(terms, choices) + abs(values)
        residual = gather(advantages, choices)
        if loops is not None:
            shift = shifts(values)
            is_off = abs(shift) > 16 * ROUNDING * loops.mean(abs(values))
            residual = jnp.where(loops.anchors, jnp.where(is_off, shift, 0), residual)
        allowed = ROUNDING * sizes + tolerance(values) + SMALLEST
        excess = jnp.max(abs(residual) / allowed)
        most = jnp.where(roughness > 0, 1, _CORRECTING_PASSES)
        goes_on = (excess > 1) & (passes < most) & (effort.level == first.effort.level)

        def solve() -> tuple[Array, Effort]:
            # Rounding in large values must not drown what is left to do in small ones.
            right = jnp.where(factors.is_exact | (abs(residual) > allowed / 2), residual, 0)
            share = jnp.maximum(jnp.maximum(roughness, 2.0**-_KEPT_BITS), 0.25 / excess)
            found, left = chains.solve(chain, factors, right, share, effort)
            return _shortened(found) if start is None else found, left

        change, effort = lax.cond(goes_on, solve, lambda: (change, effort))
        found = Evaluation(values, advantages, terms, excess <= 1, effort)
        return found, change, passes + 1, goes_on

    zeros = jnp.zeros(moves.num_states)
    first = Evaluation(zeros, rewards, abs(rewards), jnp.bool_(False), effort)
    now = first, zeros if start is None else start, jnp.int32(0), jnp.bool_(True)
    return lax.while_loop(lambda now: now[3], correct, now)[0]


def _shaped(moves: Moves, advantages: Array, terms: Array, x: Array) -> tuple[Array, Array]:
    """Add the expected change of `x` to each action's advantage, and its sizes to the terms."""

    def shape(action: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
        own = get(x, get(moves.states, action))

        def add(target: Array, chance: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            term = chance * (get(x, target) - own)
            return sums[0] + term, sums[1] + abs(term)

        advantage, size = get(tables, action)
        sums = advantage - moves.leak * own, size + moves.leak * abs(own)
        return put(tables, action, moves.over(action, add, sums))

    return loop(0, moves.first_actions[-1], shape, (advantages, terms))


def _shortened(x: Array) -> Array:
    """Round off the last bits (Veltkamp), so that numbers which differ by rounding are equal."""
    large = x * (2.0 ** (53 - _KEPT_BITS) + 1)
    return large - (large - x)


# Improving it


def _by_distance(moves: Moves) -> Order:
    """Order the states by how soon play can end. The end comes last."""
    graph = moves.chain()._replace(most=len(moves.targets))
    return chains.search_back(graph, lax.iota(jnp.int32, moves.num_states))


def _toward_the_end(moves: Moves, order: Order) -> Array:
    """`[S]`: each state's likeliest action to come closer to the end."""

    def choose(state: Array, choices: Array) -> Array:
        place = get(order.places, state)

        def consider(action: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            chance = moves.over(
                action, lambda to, p, sum_: sum_ + p * (get(order.places, to) > place), 0.0
            )
            return lax.select(chance > best[1], action, best[0]), lax.max(chance, best[1])

        first, stop = span(moves.first_actions, state)
        return put(choices, state, loop(first, stop, consider, (first, 0.0))[0])

    return loop(0, moves.num_states, choose, jnp.zeros(moves.num_states, jnp.int32))


def _improve(
    moves: Moves,
    order: Order,
    signs: Array,  # [S], 1 where max moves and -1 where min does
    choices: Array,  # [S]
    gains: Array,  # [A], to the mover, of playing an action once; 0 for the `choices`
) -> tuple[Array, Array, Array]:
    """Give better choices, `[S]` the changes of the values, and whether no action had a gain.

    Each state sees the changes made before it (Gauss-Seidel), so that one pass carries an
    improvement along a whole corridor.
    """
    count = moves.num_states

    def choose(state: Array, now: tuple[Array, ...]) -> tuple[Array, ...]:
        choices, changes, switches = now
        sign, held = get(signs, state), get(choices, state)

        def add(target: Array, chance: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            return sums[0] + chance * get(changes, target), sums[1] + chance

        def consider(action: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            ahead, leaves = moves.over(action, add, (0.0, moves.leak))
            gain = (get(gains, action) + sign * ahead) / jnp.where(leaves > 0, leaves, 1)
            chosen = lax.select(gain > best[1], action, best[0])
            return chosen, lax.max(gain, best[1]), lax.select(action == held, gain, best[2])

        chosen, best, own = loop(*span(moves.first_actions, state), consider, (held, -jnp.inf, 0.0))
        is_better = best > lax.max(own * _BETTER, own / _BETTER)
        chosen, gain = lax.select(is_better, chosen, held), lax.select(is_better, best, own)
        return *put((choices, changes), state, (chosen, sign * gain)), switches + is_better

    def one_pass(now: Any) -> Any:
        """Go away from the end, or in every other pass toward it."""
        number, _, *tables, switches = now

        def visit(step: Array, now: tuple[Array, ...]) -> tuple[Array, ...]:
            place = lax.select(number % 2 == 0, count - 1 - step, step)
            return choose(get(order.states, place), now)

        return number + 1, switches, *loop(0, count, visit, (*tables, jnp.int32(0)))

    def goes_on(now: tuple[Array, ...]) -> Array:
        return (now[0] < _IMPROVING_PASSES) & (now[1] + now[-1] > 0)

    is_best, zero = gains.max() <= 0, jnp.int32(0)
    first = zero, zero, choices, jnp.zeros(count), (~is_best).astype(jnp.int32)
    return *lax.while_loop(goes_on, one_pass, first)[2:4], is_best


# Where play may end slowly or never, actions are ranked by three criteria in turn (Veinott): the
# *gain*, which is the reward for each step of endless play; the *value*; and the *delay*, which
# prefers to win soon and lose late. Each is the total of a reward of its own, and so is the bound
# on the values' error, which comes last.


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


def _ranked_round(
    moves: Moves, signs: Array, scales: Scales, last: Search, improve: Improve
) -> Search:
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
        found, tolerance = _evaluate_criterion(moves, system, scales, rewards, loop_gains, now)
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
        bound = _ACCURACY / 2 * jnp.maximum(abs(search.values), largest)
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
    criterion = jnp.where(fault == Fault.NONE, criterion, Criterion.DONE)
    zeros = jnp.zeros(len(choices))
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


def _evaluate_criterion(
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
    found = _evaluate(moves, system, paid, None, tolerance, now.search.effort, once * 0.5, shifts)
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
