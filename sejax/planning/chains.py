"""Sparse Markov chains, and the linear system whose solution is a chain's discounted return.

Vectors over states start with an entry for the end of an episode, which is always 0. The states
follow in groups, each with its own number of outcomes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax import indexing

_DIVERGED = 2.0**40  # a residual that has grown by this factor leaves too few correct digits
_NEGLIGIBLE = 2.0**-20  # the chance of a path that is not followed any further


class Transitions(NamedTuple):
    """The outcomes of a group of `n` states. The axes `...` run over actions, if there are any."""

    rewards: Array  # [..., n], expected
    successors: Array  # [K, ..., n], places in a vector over states
    probabilities: Array  # [K, ..., n]

    def drift(self, values: Array, own: Any) -> Array:
        """`[..., n]`: the expected change of `values` in one step, from the states' `own` entries.

        Summing differences keeps the digits that matter when the discount is close to 1.
        """
        return jnp.sum(
            self.probabilities * (indexing.gather(values, self.successors) - own), axis=0
        )


def split(groups: Sequence[Transitions], vector: Array) -> Sequence[Array]:
    """Each group's entries of a vector over states."""
    return lax.split(vector, [1, *(group.rewards.shape[-1] for group in groups)])[1:]


def join(parts: Sequence[Array]) -> Array:
    """The inverse of `split`."""
    return jnp.concatenate([jnp.zeros(1, parts[0].dtype), *parts])


class Effort(NamedTuple):
    """The linear solver's choice of method and remaining budget, kept between solves."""

    use_paths: Array  # [], whether to start with `_along_paths`, or else with BiCGSTAB
    patience: Array  # [], the iterations that one of them gets before the other has a turn
    left: Array  # [], the iterations before the solver gives up

    @classmethod
    def of(cls, groups: Sequence[Transitions]) -> "Effort":
        """Allow about a minute of a CPU's time, so that a hopeless solve ends."""
        outcomes = sum(group.successors.size for group in groups)
        iterations = min(max(10**10 // outcomes, 2_000), 500_000)
        return cls(jnp.bool_(False), jnp.int32(128), jnp.int32(iterations))


class _Iterate(NamedTuple):
    solution: Array  # [1 + N]
    residual: Array  # [1 + N]
    error: Array  # [], the residual's norm
    iterations: Array  # []


def solve(
    chain: Sequence[Transitions],
    discount: Any,
    right: Array,  # [1 + N]
    norm: Array,  # [], of `right`
    tolerance: Array,  # []
    effort: Effort,
    transposed: bool = False,
) -> tuple[Array, Effort]:
    """Solve `(I - discount * P) x = right` until the residual's norm is within the tolerance.

    BiCGSTAB is fast where chance mixes the states, but can diverge on long deterministic paths.
    The second method, which follows each state's likeliest path, always converges and is exact on
    just those. They take turns until one
    succeeds or no effort is left, so the caller has to check the result.
    """
    times = _bellman_matrix(chain, discount, transposed)
    # BiCGSTAB needs a vector that is not orthogonal to the residual. The usual one, the first
    # residual, soon is where residuals are sparse. That is why JAX's own solver breaks down here.
    places = lax.iota(jnp.uint32, len(right))
    shadow = ((places * places + places) * np.uint32(0x9E3779B1) >> 8).astype(jnp.float64)

    def attempt(loop: tuple[_Iterate, Effort]) -> tuple[_Iterate, Effort]:
        start, (use_paths, patience, left) = loop

        def goes_on(loop: tuple[_Iterate, Array]) -> Array:
            error, iterations = loop[0][2:]
            return (error > tolerance) & (error < _DIVERGED * start.error) & (iterations < patience)

        def improve(loop: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
            """Do one iteration of BiCGSTAB, or of the second method, which takes full steps."""
            (solution, residual, _, iterations), direction = loop
            along_paths = functools.partial(_along_paths, chain, discount, residual, transposed)
            direction = lax.cond(use_paths, along_paths, lambda: direction)
            moved = times(direction)
            rho, sigma = _sums(shadow * residual, shadow * moved)
            alpha = jnp.where(use_paths, 1, _ratio(rho, sigma))
            half = residual - alpha * moved
            turned = times(half)
            hh, ht, tt, tau = _sums(half * half, half * turned, turned * turned, turned * shadow)
            omega = jnp.where(use_paths, 1, _ratio(ht, tt))
            error = jnp.sqrt(abs(hh - omega * (2 * ht - omega * tt)))
            solution, residual = solution + alpha * direction + omega * half, half - omega * turned
            direction = residual - _ratio(tau, sigma) * (direction - omega * moved)
            return _Iterate(solution, residual, error, iterations + 1), direction

        found = lax.while_loop(goes_on, improve, (start, start.residual))[0]
        failed = ~(found.error <= tolerance)
        longer = jnp.minimum(jnp.where(failed & ~use_paths, 2 * patience, patience), left)
        effort = Effort(use_paths ^ failed, longer, left - jnp.maximum(found.iterations, 1))
        kept = indexing.select(use_paths | (found.error < start.error), found, start)
        return kept._replace(iterations=jnp.int32(0)), effort

    start = _Iterate(jnp.zeros_like(right), right, norm, jnp.int32(0))
    found, effort = lax.while_loop(
        lambda loop: (loop[0].error > tolerance) & (loop[1].left > 0), attempt, (start, effort)
    )
    return found.solution, effort


def solve_checked(
    chain: Sequence[Transitions], discount: float, right: Array, transposed: bool
) -> Array:
    """Solve the same system to 12 digits of `right`, or to rounding. NaN if that fails."""
    times, aim = _bellman_matrix(chain, discount, transposed), 2.0**-40 * norms(right)[0]

    def refine(loop: tuple[Array, Array, Array, Effort]) -> tuple[Array, Array, Array, Effort]:
        solution, residual, (error, _), effort = loop
        step, effort = solve(chain, discount, residual, error, aim / 2, effort, transposed)
        residual = right - times(solution + step)
        return solution + step, residual, norms(residual, solution + step), effort

    def is_solved(sizes: Array) -> Array:
        return sizes[0] <= jnp.maximum(aim, 2.0**-48 * sizes[1])

    def goes_on(loop: tuple[Array, Array, Array, Effort]) -> Array:
        return ~is_solved(loop[2]) & jnp.isfinite(loop[2][0]) & (loop[3].left > 0)

    zeros = jnp.zeros_like(right)
    start = zeros, right, norms(right, zeros), Effort.of(chain)
    solution, _, sizes, _ = lax.while_loop(goes_on, refine, start)
    return jnp.where(is_solved(sizes), solution, jnp.nan)


def norms(*vectors: Array) -> Array:
    """The Euclidean norm of each vector."""
    return jnp.sqrt(_sums(*(vector * vector for vector in vectors)))


def _bellman_matrix(
    chain: Sequence[Transitions], discount: Any, transposed: bool
) -> Callable[[Array], Array]:
    """The function that multiplies a vector by `I - discount * P`, or by its transpose."""

    def times(vector: Array) -> Array:
        pairs = zip(chain, split(chain, vector), strict=True)
        parts = [(1 - discount) * own - discount * group.drift(vector, own) for group, own in pairs]
        return join(parts)

    def transposed_times(vector: Array) -> Array:
        return jax.linear_transpose(times, vector)(vector)[0].at[0].set(0)

    return transposed_times if transposed else times


def _along_paths(
    chain: Sequence[Transitions], discount: Any, right: Array, transposed: bool
) -> Array:
    """Solve the system of the chain that keeps only each state's likeliest outcome."""

    def likelier(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
        wins = (one[0] > other[0]) | ((one[0] == other[0]) & (one[1] > other[1]))
        return lax.select(wins, one[0], other[0]), lax.select(wins, one[1], other[1])

    outcomes = ((group.probabilities, group.successors) for group in chain)
    first = jnp.zeros((), jnp.float64), jnp.int32(0)
    chances, successors = zip(
        *(lax.reduce(own, first, likelier, (0,)) for own in outcomes), strict=True
    )

    def double(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Extend sums over the next `k` steps of each path to sums over the next `2 k`."""
        sums, weights, ahead = loop
        if transposed:
            sums = sums.at[ahead].add(weights * sums).at[0].set(0)
        else:
            sums += weights * indexing.gather(sums, ahead)
        return sums, weights * indexing.gather(weights, ahead), indexing.gather(ahead, ahead)

    start = right, discount * join(chances), join(successors)
    return lax.while_loop(lambda loop: loop[1].max() > _NEGLIGIBLE, double, start)[0]


def _sums(*vectors: Array) -> Array:
    return jnp.stack([vector.sum() for vector in vectors])


def _ratio(above: Array, below: Array) -> Array:
    return jnp.where(below == 0, 0, above / below)
