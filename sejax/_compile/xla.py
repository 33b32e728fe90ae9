"""Every XLA workaround in sejax, each with its reason.

None of them changes a result. If a release of XLA ignores the attributes set here, sejax gets
slower and stays right. docs/architecture.md has the overview.
"""

import functools
import itertools
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import ArrayLike

T = TypeVar("T")

_UNROLLED = 64  # larger sums stay loops, so that wide states do not lengthen compilation
_RUNTIME_OPERATIONS = re.compile("scatter|sort|top_k|fft|callback|debug|ffi")


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def native(function: Callable[..., T]) -> Callable[..., T]:
    """Compile `function` to one CPU kernel, which `vmap` runs on one example after another.

    XLA's CPU runtime dispatches each operation of a loop separately, at many times the cost of
    scalar work. A "small call" is instead compiled whole, loops and branches included. It cannot
    hold a scatter, a sort or a custom call, so a function with one is left to the runtime.

    Batching it would gain nothing: a loop whose length differs between runs selects over all of
    its tables on every iteration, and one run's tables fit in cache while a batch's do not.
    """
    # JAX 0.10 aborts on a small call with an unused parameter. The inner fence uses them all, and
    # the outer one keeps XLA from putting constants in their place.
    compiled = jax.jit(lambda *arguments: function(*fence(arguments)))

    @jax.custom_batching.sequential_vmap
    def kernel(*arguments: Any) -> T:
        arguments = fence(arguments)
        results = compiled(*arguments)
        if not on_cpu() or _needs_runtime(compiled.trace(*arguments).jaxpr):
            return results
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    return kernel


def _needs_runtime(program: Any) -> bool:
    """Whether a jaxpr has an operation that a small call cannot hold, as a user's schedule may."""
    return any(
        _RUNTIME_OPERATIONS.search(equation.primitive.name)
        or any(
            _needs_runtime(inner)
            for inner in jax.tree.leaves(equation.params)
            if hasattr(inner, "eqns")
        )
        for equation in program.eqns
    )


@jax.custom_batching.custom_vmap
def in_any_run(flag: Array) -> Array:
    """`flag` for one run; under `vmap`, one unbatched answer, so a `cond` on it stays a branch."""
    return flag


@in_any_run.def_vmap
def _in_any_run_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_run(jnp.any(flags, axis=0)), False


@jax.jit
def _identity(values: T) -> T:
    return values


def fence(values: T) -> T:
    """Finish computing all of `values` before anything uses one of them.

    XLA updates a table in place only if it can prove that every read comes first; otherwise it
    copies the table, on each iteration. Passing a table and what was read from it through an
    opaque call is that proof. `lax.optimization_barrier` is removed too early in JAX 0.10.
    """
    return set_xla_metadata(_identity(values), inlineable="false") if on_cpu() else values


def once(values: T) -> T:
    """Keep `values` in memory. XLA would compute them again inside each of their many uses."""
    return fence(values)


def unfolded(constant: ArrayLike) -> Array:
    """Hide a large constant, as XLA evaluates operations on one slowly while it compiles."""
    return fence(lax.optimization_barrier(jnp.asarray(constant)))


def get(tables: Any, index: ArrayLike) -> Any:
    """`table[index]` for each table, without the code that wraps negative indices."""
    return jax.tree.map(
        lambda table: lax.dynamic_index_in_dim(
            table, index, keepdims=False, allow_negative_indices=False
        ),
        tables,
    )


def get_range(tables: Any, start: ArrayLike, size: int) -> Any:
    """`table[start : start + size]` for each table."""
    return jax.tree.map(
        lambda table: lax.dynamic_slice_in_dim(table, start, size, allow_negative_indices=False),
        tables,
    )


def gather(tables: Any, indices: Array) -> Any:
    """`table[indices]` for each table, given indices that are in range."""
    return jax.tree.map(
        lambda table: (
            jnp.asarray(table)
            .at[indices]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
        ),
        tables,
    )


def after(tables: T, found: Any) -> tuple[T, Any]:
    """Return both. Writes to the returned `tables` wait until `found` has been read from them."""
    return fence((tables, found))


def fetch(tables: T, index: ArrayLike) -> tuple[T, Any]:
    """`get` from tables that are about to be written: write to the ones returned here."""
    return fence((tables, get(tables, index)))


def put(tables: T, index: ArrayLike, values: Any) -> T:
    """`table[index] = value`, or a range from `index` on, without a scatter."""
    return jax.tree.map(
        lambda table, value: lax.dynamic_update_index_in_dim(
            table, jnp.asarray(value, table.dtype), index, 0, allow_negative_indices=False
        ),
        tables,
        values,
    )


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def when(condition: ArrayLike, function: Callable[[T], T], carry: T) -> T:
    return lax.cond(condition, function, lambda unchanged: unchanged, carry)


def total(values: Array) -> Array:
    """The sum over the first axis, in a fixed order.

    XLA orders `jnp.sum` to suit the shape, so its last bit can differ between a batch and one
    example. Exact ties decide what a learner explores, so that bit matters.
    """
    if values.size > _UNROLLED:
        return _in_a_loop(lax.add, values)
    extra = (1 << (len(values) - 1).bit_length()) - len(values)
    padding = [(0, extra, 0)] + [(0, 0, 0)] * (values.ndim - 1)
    values = lax.pad(values, np.zeros((), values.dtype), padding)
    while half := len(values) // 2:
        values = lax.add(*(lax.slice_in_dim(values, start, start + half) for start in (0, half)))
    return lax.squeeze(values, (0,))


def running_totals(values: Array) -> Array:
    """`jnp.cumsum` of a vector, in order."""
    if len(values) <= 4:
        return fence(jnp.stack(list(itertools.accumulate(values))))
    start = jnp.zeros((), values.dtype)
    return lax.scan(lambda so_far, value: (so_far + value,) * 2, start, values)[1]


def largest(values: Array) -> Array:
    """The maximum over the first axis.

    JAX 0.10 hands a large reduction to a library, which a native kernel cannot call.
    """
    return _in_a_loop(lax.max, values) if values.size > 1024 else lax.reduce_max(values, (0,))


def times(values: Array, weights: Array) -> Array:
    """The product, and 0 wherever the weight is.

    XLA may compute an expression twice, and fuse the product with a following sum only once. Then
    a number does not equal itself. The `where` keeps the two apart.
    """
    product, zero = values * weights, weights == 0
    if jnp.ndim(weights) == 0:
        zero |= product == 0  # LLVM would lift one condition for all entries out of the loop
    return jnp.where(zero, 0, product)


def over_root(numerator: Array, radicand: Array) -> Array:
    """`numerator / sqrt(radicand)`, which XLA would approximate, differently in a batch."""
    return jnp.sqrt(numerator * numerator / radicand)


def _in_a_loop(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    return lax.scan(lambda so_far, value: (combine(so_far, value), None), values[0], values[1:])[0]
