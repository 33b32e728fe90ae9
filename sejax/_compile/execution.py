"""Which of the two executors is being traced, and the control flow that differs between them.

The *sequential* executor runs one run at a time, and branches to skip work. The *batched* one takes
the same steps in all runs at once, with fixed trip counts, as an accelerator needs. Users' learners
call `only_if` without naming an executor, so a context variable holds it.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._compat import float64_allowed
from sejax._compile import rewrite, xla

T = TypeVar("T")

_batched: contextvars.ContextVar[bool | None] = contextvars.ContextVar("batched", default=None)


@contextlib.contextmanager
def tracing(batched: bool) -> Iterator[None]:
    """Trace for one of the two executors, with float64 allowed."""
    token = _batched.set(batched)
    try:
        with float64_allowed():
            yield
    finally:
        _batched.reset(token)


def is_chosen() -> bool:
    return _batched.get() is not None


def is_batched() -> bool:
    """Whether to trace for the batched executor. That is the default, as it is always right."""
    return _batched.get() is not False


def kernel(function: Callable[..., T], batched: bool) -> Callable[..., T]:
    """`function`, compiled for one of the two executors and for the device at hand."""

    def compiled(function: Callable[..., T]) -> Callable[..., T]:
        def traced(*arguments: Any) -> T:
            with tracing(batched):
                return rewrite.rewritten(function, in_place=True)(*arguments)

        # A CPU gains nothing from a batch, and loses its cache.
        return xla.native(traced) if xla.on_cpu() or not batched else traced

    return differentiated_first(function, compiled)


def differentiated_first(
    function: Callable[..., T], prepare: Callable[[Any], Any] = lambda function: function
) -> Callable[..., T]:
    """Apply `prepare` to a function, and likewise to its forward-mode derivative.

    Afterwards it is too late: float64 is no longer allowed, and a rewritten program passes numbers
    through integers.
    """

    def call(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)

        def of_leaves(*leaves: Any) -> T:
            return function(*jax.tree.unflatten(structure, leaves))

        def with_tangents(values: Any, tangents: Any) -> Any:
            with float64_allowed():
                results, tangents = jax.jvp(of_leaves, values, _filled(values, tangents))
            return results, _real(tangents)

        def rule(values: Any, tangents: Any) -> Any:
            results, tangents = prepare(with_tangents)(values, _real(tangents))
            return results, _filled(results, tangents)

        prepared = jax.custom_jvp(prepare(of_leaves))
        prepared.defjvp(rule)
        return prepared(*leaves)

    return call


def _real(tangents: Any) -> Any:
    """Replace the tangents of integers by None, as a kernel can neither take nor return them."""
    return jax.tree.map(
        lambda tangent: None if tangent.dtype == jax.dtypes.float0 else tangent, tangents
    )


def _filled(arrays: Any, tangents: Any) -> Any:
    def fill(array: Any, tangent: Any) -> Any:
        return np.zeros(array.shape, jax.dtypes.float0) if tangent is None else tangent

    return jax.tree.map(fill, arrays, tangents)


def only_if(needed: Array | bool, work: Callable[[T], T], state: T) -> T:
    """Compute `work(state)`, but skip it if it is not needed and skipping saves time.

    A batch of runs does the work in any case, so it must change nothing unless it is needed.

    Args:
        needed: false only if the work would change nothing.
        work: a function that returns a pytree like its argument.
        state: its argument.

    Returns:
        The result of `work(state)`.

    Examples:
        >>> best, new = jnp.array(3), 5
        >>> int(sejax.learners.only_if(new > best, lambda old: jnp.maximum(old, new), best))
        5
    """
    if needed is True or is_batched():
        return work(state)
    return lax.cond(needed, work, lambda unchanged: unchanged, state)


def if_needed(needed: Array | bool, new: T, old: T) -> T:
    """Inside `only_if(needed, ...)`: `new`, but `old` in a batched run that did not need it."""
    return xla.select(needed, new, old) if is_batched() else new


def switch(index: Array, branches: Sequence[Callable[[], T]]) -> T:
    """`branches[index]()`. A batch computes them all, as its runs may differ."""
    if not is_batched():
        return lax.switch(index, branches)
    return jax.tree.map(lambda *cases: lax.select_n(index, *cases), *(case() for case in branches))


@jax.custom_batching.custom_vmap
def _in_any_run(flag: Array) -> Array:
    return flag


@_in_any_run.def_vmap
def _in_any_run_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_run(jnp.any(flags, axis=0)), False


def in_any_run(flag: Array) -> Array:
    """Reduce a flag over all runs of a `vmap`, so that a loop on it needs no batching."""
    return _in_any_run(flag) if is_batched() else flag
