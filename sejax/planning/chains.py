"""The linear system `(I - P) x = right`, whose solution is a Markov chain's expected return."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax.indexing import get, put
from sejax.planning.components import Order
from sejax.planning.elimination import Factors, eliminate
from sejax.planning.moves import Chain, loop

_DIVERGED = 2.0**40  # a residual that has grown by this factor leaves too few correct digits
_FACTORING = 12  # what an elimination and its round cost, in steps of `solve`


class Effort(NamedTuple):
    """How hard the linear solver tries, and for how much longer."""

    level: Array  # [], the number of failures
    work: Array  # [], for an elimination
    left: Array  # [], steps

    @classmethod
    def of(cls, outcomes: int, is_slow: bool) -> "Effort":
        """Allow about a minute of a CPU's time. Where play may end slowly, eliminate more."""
        steps = min(max(10**10 // outcomes, 8_000), 200_000)
        return cls(jnp.int32(0), jnp.int32(2**18 if is_slow else 2**8), jnp.int32(steps))

    def after(self, steps: Any, failed: Any = False) -> "Effort":
        work = jnp.where(failed, 32 * jnp.minimum(self.work, 2**24), self.work)
        return Effort(self.level + failed, work, self.left - steps)


def factorise(chain: Chain, order: Order, effort: Effort) -> tuple[Factors, Effort]:
    """Eliminate as much as the effort allows.

    A full loss suits chains that drift or mix fast, and a small one those that diffuse, as on a
    grid. So each failure changes from one to the other.
    """
    loss = jnp.where(effort.level % 2 == 0, 1, 1 / (4 + len(order.states)))
    return eliminate(chain, order, effort.work, loss), effort.after(_FACTORING)


class _Iterate(NamedTuple):
    steps: Array  # []
    solution: Array  # [S]
    residual: Array  # [S]
    error: Array  # [], the residual's squared norm
    direction: Array  # [S]
    moved: Array  # [S], its image
    sigma: Array  # [], the product of that and the shadow


def solve(
    chain: Chain,
    factors: Factors,
    right: Array,  # [S]
    share: Array,  # []
    effort: Effort,
    transposed: bool = False,
) -> tuple[Array, Effort]:
    """Solve the system. Exact factors do it at once, and others precondition BiCGSTAB.

    That goes on until a `share` of the residual is left. If it is slow, the effort's level rises.
    """
    count, largest = len(right), abs(right).max()
    unit = jnp.where(factors.is_exact | (largest == 0), 1, largest)  # or squares could underflow
    right /= unit
    first = jnp.where(factors.is_exact, largest, jnp.sum(right * right))
    aim = share * share * first
    patience = jnp.where(
        effort.level == 0, 48, (32 + int(count**0.5)) << jnp.minimum(effort.level, 9)
    )
    patience = jnp.minimum(patience, effort.left)
    # BiCGSTAB needs a vector that is not orthogonal to the residual. The usual one, the first
    # residual, soon is where residuals are sparse.
    places = lax.iota(jnp.uint32, count)
    shadow = ((places * places + places) * np.uint32(0x9E3779B1) >> 8).astype(jnp.float64)

    def step(last: _Iterate) -> _Iterate:
        """Do either half of an iteration, so that the factors are compiled once."""
        is_first = last.steps % 2 == 0
        change = factors.solve(jnp.where(is_first, last.direction, last.residual), transposed)
        done = last._replace(steps=last.steps + 1, solution=change, error=jnp.float64(0))
        return lax.cond(factors.is_exact, lambda: done, lambda: along(last, change, is_first))

    def along(last: _Iterate, change: Array, is_first: Array) -> _Iterate:
        image = times(chain, change, transposed)
        test, sigma = jnp.where(is_first, shadow, image), jnp.sum(shadow * image)
        length = _ratio(jnp.sum(test * last.residual), jnp.sum(test * image))
        residual = last.residual - length * image
        turned = residual - _ratio(sigma, last.sigma) * (last.direction - length * last.moved)
        return _Iterate(
            last.steps + 1,
            last.solution + length * change,
            residual,
            jnp.sum(residual * residual),
            jnp.where(is_first, last.direction, turned),
            image,
            sigma,
        )

    def goes_on(last: _Iterate) -> Array:
        return (last.error > aim) & (last.error / _DIVERGED**2 < first) & (last.steps < patience)

    zeros = jnp.zeros(count)
    found = lax.while_loop(
        goes_on, step, _Iterate(jnp.int32(0), zeros, right, first, right, zeros, first)
    )
    effort = effort.after(found.steps + 1, ~(found.error <= jnp.maximum(aim, 2.0**-24 * first)))
    return jnp.where(found.error < first, found.solution * unit, 0), effort


def solve_checked(chain: Chain, order: Order, right: Array, transposed: bool) -> Array:
    """Solve the system exactly, to 12 digits of `right`, or to rounding. NaN if that fails."""

    def size(vector: Array) -> Array:
        return abs(vector).sum() if transposed else abs(vector).max()

    def refine(now: tuple[Array, Array, Array, Array, Effort]) -> Any:
        solution, residual, _, _, effort = now
        factors, effort = factorise(chain, order, effort)
        change, effort = solve(chain, factors, residual, jnp.float64(2**-42), effort, transposed)
        solution += change
        residual = right - times(chain, solution, transposed)
        error = jnp.where(factors.is_exact, 0, size(residual) + 2.0**-53 * size(solution))
        is_done = error <= jnp.maximum(2.0**-40 * size(right), 2.0**-49 * size(solution))
        error = jnp.where(factors.is_too_slow, jnp.nan, error)
        return solution, residual, error, ~is_done & ~jnp.isnan(error) & (effort.left > 0), effort

    start = (
        jnp.zeros_like(right),
        right,
        jnp.float64(0),
        jnp.bool_(True),
        Effort.of(chain.most, True),
    )
    solution, _, error, _, _ = lax.while_loop(lambda now: now[3], refine, start)
    return jnp.where(error <= 2.0**-17 * size(right), solution, jnp.nan)


def times(chain: Chain, x: Array, transposed: bool) -> Array:
    """Multiply by `I - P`, or by its transpose."""

    def gathered(state: Array, image: Array) -> Array:
        own = get(x, state)  # differences from it keep their digits where play ends slowly
        total = chain.over(
            state, lambda to, p, sum_: sum_ + p * (own - get(x, to)), get(image, state)
        )
        return put(image, state, total)

    def scattered(state: Array, image: Array) -> Array:
        def move(target: Array, chance: Array, image: Array) -> Array:
            flow = chance * get(x, state)
            image = put(image, state, get(image, state) + flow)
            return put(image, target, get(image, target) - flow)

        return chain.over(state, move, image)

    return loop(0, len(x), scattered if transposed else gathered, chain.leaks * x)


def _ratio(above: Array, below: Array) -> Array:
    return jnp.where(below == 0, 0, above / below)
