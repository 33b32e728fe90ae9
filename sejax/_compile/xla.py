"""What XLA's CPU backend needs to be told, each with its reason.

None of it changes a result. If a release of XLA ignores the attributes set here, sejax gets
slower and stays right. docs/explanation/architecture.md has the overview.
"""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sejax import _compat

T = TypeVar("T")

# Primitives that XLA leaves to its runtime or to a library.
_RUNTIME_OPERATIONS = re.compile(
    "scatter|sort|top_k|fft|callback|debug|ffi|conv_general|dot_general|ragged_dot|^lu$|^lu_"
    "|cholesky|^eig|^svd|^qr$|geq[pr]|householder|hessenberg|schur|triangular|tridiagonal"
)


def on_cpu() -> bool:
    """Whether what is being traced will be compiled for a CPU."""
    device = jax.config.values["jax_default_device"]
    platform = jax.default_backend() if device is None else getattr(device, "platform", device)
    return platform == "cpu"


def native(function: Callable[..., T]) -> Callable[..., T]:
    """Compile `function` to one CPU kernel, which `vmap` runs on one example after another.

    XLA's CPU runtime dispatches each operation of a loop separately, at many times the cost of
    scalar work. A "small call" is instead compiled whole, loops and branches included. It cannot
    hold a scatter, a sort or a custom call, so a function with one is left to the runtime.

    Batching it would gain nothing: a loop whose length differs between runs selects over all of
    its tables on every iteration, and one run's tables fit in cache while a batch's do not.
    """

    def kernel(*arguments: Any) -> T:
        # Given a pytree, JAX's batching would rebuild it around flags, which settings refuse.
        leaves, structure = jax.tree.flatten(arguments)
        return of_structure(structure)(*leaves)

    @functools.cache
    def of_structure(structure: Any) -> Callable[..., T]:
        # JAX 0.10 aborts on a small call with an unused parameter. The inner fence uses them all,
        # and the outer one keeps XLA from putting constants in their place.
        compiled = jax.jit(lambda *leaves: function(*structure.unflatten(fence(leaves))))

        @jax.custom_batching.sequential_vmap
        def call(*leaves: Any) -> T:
            leaves = fence(leaves)
            results = compiled(*leaves)
            if not on_cpu() or runtime_operations(compiled.trace(*leaves).jaxpr):
                return results
            return _compat.as_one_kernel(results)

        return call

    return kernel


def runtime_operations(program: Any) -> set[str]:
    """The names of a jaxpr's operations that a native kernel cannot hold."""
    names = {equation.primitive.name for equation in equations(program)}
    return set(filter(_RUNTIME_OPERATIONS.search, names))


def equations(program: Any) -> Iterator[Any]:
    """All of a jaxpr's equations, those of its loops, branches and calls included."""
    for equation in program.eqns:
        yield equation
        for body in bodies(equation):
            yield from equations(body)


def bodies(equation: Any) -> Iterator[Any]:
    for parameter in equation.params.values():
        for inner in parameter if isinstance(parameter, tuple) else (parameter,):
            if hasattr(inner, "eqns"):
                yield inner


@jax.jit
def _identity(values: T) -> T:
    return values


def fence(values: T) -> T:
    """Finish computing all of `values` before anything uses one of them.

    XLA updates a table in place only if it can prove that every read comes first; otherwise it
    copies the table, on each iteration. Passing a table and what was read from it through an
    opaque call is that proof. `lax.optimization_barrier` is removed too early in JAX 0.10.
    """
    return _compat.never_inlined(_identity(values)) if on_cpu() else values


def unfolded(constant: ArrayLike) -> Array:
    """Hide a large constant, as XLA evaluates operations on one slowly while it compiles."""
    return fence(lax.optimization_barrier(jnp.asarray(constant)))


def at_most(index: Array, last: int) -> Array:
    """Clamp an index to at most `last`, so that the compiler can drop later range checks."""
    return lax.min(_unsigned(index), jnp.uint32(last)).astype(jnp.int32)


def _unsigned(index: ArrayLike) -> Array:
    return lax.convert_element_type(index, jnp.uint32)


def get(tables: Any, index: ArrayLike) -> Any:
    """`table[index]` for each table, without the code that wraps negative indices."""
    return jax.tree.map(
        lambda table: lax.dynamic_index_in_dim(
            table, _unsigned(index), keepdims=False, allow_negative_indices=False
        ),
        tables,
    )


def get_range(tables: Any, start: ArrayLike, size: int) -> Any:
    """`table[start : start + size]` for each table."""
    return jax.tree.map(
        lambda table: lax.dynamic_slice_in_dim(
            table, _unsigned(start), size, allow_negative_indices=False
        ),
        tables,
    )


def gather(tables: Any, indices: Array) -> Any:
    """`table[indices]` for each table, given indices that are in range."""

    def one(table: Array) -> Array:
        rest = tuple(range(indices.ndim, indices.ndim + table.ndim - 1))
        axes = lax.GatherDimensionNumbers(rest, (0,), (0,))
        starts = lax.expand_dims(indices, (-1,))
        return lax.gather(table, starts, axes, (1, *table.shape[1:]), mode="promise_in_bounds")

    return jax.tree.map(one, tables)


def put(tables: T, index: ArrayLike, values: Any) -> T:
    """`table[index] = value`, or a range from `index` on, for an index that is in range."""
    return jax.tree.map(
        lambda table, value: lax.dynamic_update_index_in_dim(
            table,
            jnp.asarray(value, table.dtype),
            _unsigned(index),
            0,
            allow_negative_indices=False,
        ),
        tables,
        values,
    )


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)
