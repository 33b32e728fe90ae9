"""The two ways to run, and the arithmetic that both trace in.

*One by one*, a run branches and skips work. *In lockstep*, a batch of runs takes the same steps
with fixed trip counts, as an accelerator needs.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._compat import float64_allowed
from sejax._compile import rewrite, xla

T = TypeVar("T")

_lockstep: contextvars.ContextVar[bool | None] = contextvars.ContextVar("lockstep", default=None)


@contextlib.contextmanager
def taking(lockstep: bool) -> Iterator[None]:
    """Trace for one of the two ways, with float64 allowed."""
    token = _lockstep.set(lockstep)
    try:
        with float64_allowed():
            yield
    finally:
        _lockstep.reset(token)


def is_taken() -> bool:
    return _lockstep.get() is not None


def in_lockstep() -> bool:
    """True unless the other way was taken: lockstep is right wherever it runs."""
    return _lockstep.get() is not False


def kernel(function: Callable[..., T], lockstep: bool) -> Callable[..., T]:
    """`function`, compiled for one of the two ways and for the device at hand."""

    def compiled(function: Callable[..., T]) -> Callable[..., T]:
        def traced(*arguments: Any) -> T:
            with taking(lockstep):
                return rewrite.rewritten(function, in_place=True)(*arguments)

        # A CPU gains nothing from a batch, and loses its cache.
        return xla.native(traced) if xla.on_cpu() or not lockstep else traced

    return differentiated_first(function, compiled)


def differentiated_first(
    function: Callable[..., T], prepare: Callable[[Any], Any] = lambda function: function
) -> Callable[..., T]:
    """`prepare(function)`, whose forward-mode derivative is prepared from `function`'s own.

    Afterwards it is too late: float64 is no longer allowed, and a rewritten program passes numbers
    through integers.
    """

    def call(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)

        def of_leaves(*leaves: Any) -> T:
            return function(*jax.tree.unflatten(structure, leaves))

        def with_slopes(values: Any, slopes: Any) -> Any:
            with float64_allowed():
                results, slopes = jax.jvp(of_leaves, values, _filled(values, slopes))
            return results, _real(slopes)

        def rule(values: Any, slopes: Any) -> Any:
            results, slopes = prepare(with_slopes)(values, _real(slopes))
            return results, _filled(results, slopes)

        prepared = jax.custom_jvp(prepare(of_leaves))
        prepared.defjvp(rule)
        return prepared(*leaves)

    return call


def _real(slopes: Any) -> Any:
    """None in place of the slopes of integers, which a kernel can neither take nor return."""
    return jax.tree.map(lambda slope: None if slope.dtype == jax.dtypes.float0 else slope, slopes)


def _filled(arrays: Any, slopes: Any) -> Any:
    def fill(array: Any, slope: Any) -> Any:
        return np.zeros(array.shape, jax.dtypes.float0) if slope is None else slope

    return jax.tree.map(fill, arrays, slopes)


def only_if(needed: Array | bool, work: Callable[[T], T], state: T) -> T:
    """`work(state)`, which must change nothing unless `needed`. It is skipped where that pays."""
    if needed is True or in_lockstep():
        return work(state)
    return lax.cond(needed, work, lambda unchanged: unchanged, state)


@jax.custom_batching.custom_vmap
def _in_any_run(flag: Array) -> Array:
    return flag


@_in_any_run.def_vmap
def _in_any_run_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_run(jnp.any(flags, axis=0)), False


def in_any_run(flag: Array) -> Array:
    """`flag` for one run; under `vmap`, one unbatched answer, so a loop on it stays one loop."""
    return _in_any_run(flag) if in_lockstep() else flag
