"""Plain JAX in, a program that XLA compiles well out. The meaning stays the same.

Everywhere, arithmetic is pinned down so that equal numbers stay equal. For a native kernel,
scatters also become updates of slices, and each table's reads are ordered before its next write.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from sejax import _compat
from sejax._compile import arithmetic, program, scatters, xla
from sejax._compile.program import Operation, Value
from sejax._compile.schedule import Schedule

T = TypeVar("T")

_PRODUCTS = {"mul", "integer_pow", "square", "div"}  # XLA multiplies by a constant's reciprocal
_SUMS = {"add", "sub", "add_any", "reduce_sum"}
_FOLDS = {
    **{"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min},
    **{"reduce_and": lax.bitwise_and, "reduce_or": lax.bitwise_or},
}
# What XLA may remove from between a product and a sum.
_TRANSPARENT = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "copy", "stop_gradient"),
    *("convert_element_type", "neg", "select_n"),
}


def rewritten(function: Callable[..., T], in_place: bool = False) -> Callable[..., T]:
    """Wrap a function so that its trace is rewritten; if `in_place`, for `xla.native`."""

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> T:
        closed, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _evaluate(closed, in_place and xla.on_cpu(), *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shape), results)

    return wrapper


def _evaluate(closed: Any, in_place: bool, *arguments: Any) -> list[Any]:
    expansion = scatters.as_slices if in_place else lambda equation: None
    operations, results = program.flatten(closed, [*map(Value, arguments)], expansion)
    if in_place:
        Schedule(operations, results, functools.partial(_run, in_place=True)).run()
    else:
        for operation in operations:
            _run(operation, in_place)
    return [result.array for result in results]


def _run(operation: Operation, in_place: bool) -> None:
    equation, name = operation.equation, operation.equation.primitive.name
    arrays = [
        arithmetic.apart(value.array) if value.is_product and name in _SUMS else value.array
        for value in operation.inputs
    ]
    with equation.ctx.manager:
        if replacement := _replacement(equation, in_place):
            results: Sequence[Any] = [replacement(*arrays)]
        else:
            results = _compat.bind(equation, _with_rewritten_bodies(equation, in_place), arrays)
    passes_product = name in _TRANSPARENT and any(value.is_product for value in operation.inputs)
    for output, var, result in zip(operation.outputs, equation.outvars, results, strict=True):
        output.array = result
        output.is_product = (name in _PRODUCTS or passes_product) and _is_real(var)


def _replacement(equation: Any, in_place: bool) -> Callable[..., Any] | None:
    name, parameters = equation.primitive.name, equation.params
    if not equation.invars or not getattr(equation.invars[0].aval, "size", 0):
        return None
    operand, result = equation.invars[0], equation.outvars and equation.outvars[0]
    if name in ("argmax", "argmin") and operand.aval.dtype == jnp.float64:
        better = lax.gt if name == "argmax" else lax.lt
        return lambda x: arithmetic.position(better, x, parameters["axes"], result.aval.dtype)
    if name == "dot_general":
        axes, dtype = parameters["dimension_numbers"], result.aval.dtype
        native = in_place and dtype != jnp.bool_
        if native and arithmetic.is_small_product(operand.aval, result.aval, axes):
            return lambda left, right: arithmetic.product(left, right, axes, dtype)
        if dtype == jnp.float64:
            # A later `vmap`, which knows of no float64, would narrow a product that asks for it.
            return lambda left, right: lax.dot_general(
                left.astype(dtype), right.astype(dtype), axes
            )
    if not xla.on_cpu():  # exact agreement between devices is not promised
        if name in _FOLDS and arithmetic.is_short(operand.aval, parameters["axes"]):
            return lambda values: arithmetic.folded(_FOLDS[name], values, parameters["axes"])
        return None
    if name == "reduce_sum" and _is_real(operand):
        return lambda values: arithmetic.total(values, parameters["axes"])
    if not in_place:
        return None
    if name in _FOLDS and arithmetic.is_wide_row(operand.aval, parameters["axes"]):
        reduce = getattr(lax, name)
        return lambda x: arithmetic.across_row(reduce, _FOLDS[name], x).reshape(result.aval.shape)
    if name in ("reduce_max", "reduce_min") and arithmetic.needs_a_library(operand.aval):
        combine = lax.max if name == "reduce_max" else lax.min
        return lambda values: arithmetic.extreme(combine, values, parameters["axes"])
    return None


def _with_rewritten_bodies(equation: Any, in_place: bool) -> dict[str, Any]:
    def rewrite(body: Any) -> Any:
        if isinstance(body, tuple):
            return tuple(map(rewrite, body))
        return jax.make_jaxpr(functools.partial(_evaluate, body, in_place))(*body.in_avals)

    bodies = program.BODIES.get(equation.primitive.name, ())
    return equation.params | {name: rewrite(equation.params[name]) for name in bodies}


def _is_real(var: Any) -> bool:
    return hasattr(var.aval, "dtype") and jnp.issubdtype(var.aval.dtype, jnp.floating)
