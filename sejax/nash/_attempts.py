"""No answer without a check, and another attempt when the check fails.

Rounding can spoil a path that meets a nearly singular basis, or payoffs of very different sizes.
That happens to about one game in a thousand among those full of near ties, and a slightly
different path, or one through clipped payoffs, almost always avoids it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax import indexing
from sejax.nash._verdict import Verdict

Weights = tuple[Array, Array]  # [M] and [N], in proportion to the players' strategies
Played = tuple[Array, Array]  # [M] and [N], true where a weight is above zero

_ZERO: Any = np.int32(0)
_ATTEMPTS = 25
_REFINEMENTS = 6  # the most attempts spent on an answer that already counts as converged

# Each attempt's nudge, leniency, reach and whether it settles: see `Attempt`.
_FIRST = [(1e-10, 0, np.inf, 0), (1e-10, 0, 1e3, 0), (1e-12, 0, 1e6, 0)]
_LATER = [(3e-11, 0, np.inf, 1), (3e-11, 1e-10, np.inf, 1), (3e-12, 3e-10, np.inf, 1)]
_LATER += [(1e-13, 0, 1e9, 0), (1e-13, 0, np.inf, 0), (1e-12, 1e-11, 1e4, 0)]
_SETTINGS = np.vstack([_FIRST, np.resize(_LATER, (_ATTEMPTS - len(_FIRST), 4))])


class Attempt(NamedTuple):
    number: Array  # [] from 0
    nudge: Array  # [] how far the constraints are moved to break ties
    leniency: Array  # [] how far a constraint may be broken to avoid a tiny pivot
    reach: Array  # [] payoffs are clipped at this many times the differences that matter
    settles: Array  # [] for the answer to the moved constraints, if not zero

    @classmethod
    def numbered(cls, number: Array) -> "Attempt":
        return cls(number, *indexing.get(_SETTINGS, number))

    def irregular(self, size: int) -> Array:
        """[size] numbers in (1, 3) that differ between attempts, and that no fractions cancel."""
        integers = np.arange(1, size * _ATTEMPTS + 1).reshape(size, _ATTEMPTS).T
        return indexing.get(2 + np.sin(integers**2.0), self.number)


class Method(NamedTuple):
    """A way to pivot from the origin to an answer."""

    begin: Callable[[Attempt], Any]  # a path
    is_open: Callable[[Any, Attempt], Array]  # whether it goes on
    advance: Callable[[Any, Attempt], Any]  # one pivot further
    weights: Callable[[Any], Weights]  # where it has come to


class Refit(NamedTuple):
    """A way to solve for the equilibrium that plays given actions."""

    solve: Callable[[Played], Weights]
    start: Played | None


def best_attempt(
    method: Method,
    judge: Callable[[Weights], Verdict],
    first: Verdict,
    max_steps: Array,
    refit: Refit | None = None,
) -> Verdict:
    """The first accurate answer, or else the best one. `first` is the one to beat."""
    if refit is not None:
        return _with_refits(method, judge, first, max_steps, refit)

    def attempt(state: tuple[Array, Verdict]) -> tuple[Array, Verdict]:
        number, best = state
        return number + 1, _better(judge(_follow(method, number, max_steps)), best)

    return lax.while_loop(lambda state: _should_try(*state), attempt, (_ZERO, first))[1]


def _should_try(number: Array, best: Verdict) -> Array:
    return ~best.is_final & (number < jnp.where(best.converged, _REFINEMENTS, _ATTEMPTS))


def _better(found: Verdict, best: Verdict) -> Verdict:
    return indexing.select(found.beats(best), found, best)


def _follow(method: Method, number: Array, max_steps: Array) -> Weights:
    attempt = Attempt.numbered(number)
    path, _ = lax.while_loop(
        lambda state: method.is_open(state[0], attempt) & (state[1] < max_steps),
        lambda state: (method.advance(state[0], attempt), state[1] + 1),
        (method.begin(attempt), _ZERO),
    )
    return method.weights(path)


def _with_refits(
    method: Method,
    judge: Callable[[Weights], Verdict],
    first: Verdict,
    max_steps: Array,
    refit: Refit,
) -> Verdict:
    """Try pivoting paths in turn, and after an inexact one solve again on the actions it played."""
    State = tuple[Array, Verdict, Played, Array]

    def played_in(verdict: Verdict) -> Played:
        return verdict.strategies[0] > 0, verdict.strategies[1] > 0

    def is_square(played: Played) -> Array:
        rows, columns = (jnp.sum(side, dtype=jnp.int32) for side in played)
        return (rows == columns) & (rows > 1)

    def attempt(state: State) -> State:
        number, best, guess, refits = state
        found = judge(
            lax.cond(refits, lambda: refit.solve(guess), lambda: _follow(method, number, max_steps))
        )
        played = played_in(found)
        is_same = jnp.all(jnp.concatenate(played) == jnp.concatenate(guess))
        improves = found.beats(best)
        fits = is_same & (found.is_exact | (improves & (number > 0)))
        best = indexing.select(jnp.where(refits, fits, improves), found, best)
        refits_next = ~refits & is_square(played) & ~found.is_exact
        return number + (~refits).astype(jnp.int32), best, played, refits_next

    if refit.start is None:
        guess, refits = played_in(first), jnp.bool(False)
    else:
        guess, refits = refit.start, is_square(refit.start) & ~first.is_final
    return lax.while_loop(
        lambda state: state[3] | _should_try(*state[:2]),
        attempt,
        (_ZERO, first, guess, refits),
    )[1]
