"""One policy's values, and how much better each action is than the policy's own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax.indexing import gather, get, put
from sejax.planning import chains, components
from sejax.planning.chains import Effort
from sejax.planning.components import Order
from sejax.planning.elimination import SMALLEST, Factors
from sejax.planning.moves import Chain, Moves, loop

ROUNDING = 2.0**-50  # of a sum, as a share of its terms' sizes
_KEPT_BITS = 36  # of a correction
_MOST_PASSES = 64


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
        ends = components.is_closed(chain, order) & (roots == states)
        paying = ends & jnp.zeros_like(pays).at[roots].max(pays)

        def between_returns() -> Array:
            sent = -chains.times(chain, paying.astype(jnp.float64), transposed=True)
            return chains.solve_checked(chain.ending_at(ends), order, sent * ~ends, transposed=True)

        visits = lax.cond(paying.any(), between_returns, lambda: jnp.zeros(len(pays)))
        visits = jnp.where(ends, 1, visits)
        # Sums up to a state that play seldom visits would lose their digits.
        is_most = (visits > 0) & (
            visits == gather(jnp.zeros_like(visits).at[roots].max(visits), roots)
        )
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
        order = components.components(chain)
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


def evaluate(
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
        most = jnp.where(roughness > 0, 1, _MOST_PASSES)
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
