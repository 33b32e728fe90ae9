"""Which of the two executors is being traced, and the control flow that differs between them.

The *sequential* executor runs one run at a time, and branches to skip work. The *batched* one takes
the same steps in all runs at once, which suits a neural network and full planning. Users' learners
call `only_if` without naming an executor, so a context variable holds it.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax._compile.kernel import CPU_ONLY, EVERYWHERE, kernel
from sejax._support import indexing
from sejax._support.compat import float64_allowed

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


def run_kernel(
    function: Callable[..., T], batched: bool, platforms: Sequence[str] | None = None
) -> Callable[..., T]:
    """Make a kernel of a function that calls a `local` learner, for one of the two executors."""

    def traced(*arguments: Any) -> T:
        with tracing(batched):
            return function(*arguments)

    return kernel(traced, platforms or (CPU_ONLY if batched else EVERYWHERE))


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
    return indexing.select(needed, new, old) if is_batched() else new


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
