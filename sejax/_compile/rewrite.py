"""Plain JAX in, a program that XLA compiles well out. The meaning stays the same.

Everywhere, arithmetic is pinned down so that equal numbers stay equal. For a native kernel,
scatters also become updates of slices, and each table's reads are ordered before its next write.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from sejax._compile import arithmetic, program, scatters, xla
from sejax._compile.program import Operation, Value

T = TypeVar("T")

_PRODUCTS = {"mul", "integer_pow", "square", "div"}  # XLA multiplies by a constant's reciprocal
_SUMS = {"add", "sub", "add_any", "reduce_sum"}
# What XLA may remove from between a product and a sum.
_TRANSPARENT = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "copy", "stop_gradient"),
    *("convert_element_type", "neg", "select_n"),
}


def rewritten(function: Callable[..., T], in_place: bool = False) -> Callable[..., T]:
    """`function` of pytrees of arrays; if `in_place`, fit for `xla.native`."""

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
        _Schedule(operations).run()
    else:
        for operation in operations:
            _run(operation, in_place)
    return [result.array for result in results]


class _Schedule:
    """Runs operations so that XLA can prove that nobody needs a table's old entries.

    A write waits until its result is needed, so that reads written after it can come first. Then
    the table passes a fence together with whatever was computed from it and is still needed.
    """

    def __init__(self, operations: list[Operation]) -> None:
        self.operations = operations
        self.targets = {
            operation: {operation.inputs[operand] for operand in tables.values()}
            for operation in operations
            if (tables := program.overwritten(operation.equation))
        }
        self.tables = set().union(*self.targets.values())
        self.readers: dict[Value, list[Value]] = defaultdict(list)
        self.waiting: dict[Value, Operation] = {}

    def run(self) -> None:
        for operation in self.operations:
            self._write([self.waiting[v] for v in operation.inputs if v in self.waiting])
            if operation not in self.targets:
                self._execute(operation)
            elif operation.equation.effects:
                self._write([operation])
            else:
                self.waiting.update(dict.fromkeys(operation.outputs, operation))
        self._write([*self.waiting.values()])

    def _write(self, writes: list[Operation]) -> None:
        writes = [*dict.fromkeys(writes)]
        # A waiting write that reads one of these tables goes first.
        for other in [*dict.fromkeys(self.waiting.values())] if writes else ():
            reads = set(other.inputs) - self.targets[other]
            if other.outputs[0] in self.waiting and any(reads & self.targets[w] for w in writes):
                self._forget(writes)
                self._write([other])
                writes = [write for write in writes if write is not other]
        self._forget(writes)
        self._fence([v for write in writes for v in write.inputs if v in self.targets[write]])
        for write in writes:
            self._execute(write)

    def _forget(self, writes: list[Operation]) -> None:
        for write in writes:
            for output in write.outputs:
                self.waiting.pop(output, None)

    def _fence(self, tables: list[Value]) -> None:
        passing: dict[Value, None] = {}
        for table in tables:
            needed = [reader for reader in self.readers.pop(table, ()) if reader.uses]
            for reader in needed:
                reader.read_from.discard(table)
            passing |= dict.fromkeys([table, *needed] if needed else [])
        if passing:
            fenced = xla.fence([value.array for value in passing])
            for value, array in zip(passing, fenced, strict=True):
                value.array = array

    def _execute(self, operation: Operation) -> None:
        _run(operation, in_place=True)
        sources = self.tables.intersection(operation.inputs)
        sources = sources.union(*(value.read_from for value in operation.inputs))
        sources -= self.targets.get(operation, set())
        for value in operation.inputs:
            value.uses -= 1
        for output in operation.outputs:
            output.read_from = {table for table in sources if table.uses}
            for table in output.read_from:
                self.readers[table].append(output)


def _run(operation: Operation, in_place: bool) -> None:
    equation, name = operation.equation, operation.equation.primitive.name
    arrays = [
        arithmetic.apart(value.array) if value.is_product and name in _SUMS else value.array
        for value in operation.inputs
    ]
    with equation.ctx.manager:
        if replacement := _replacement(equation, in_place):
            results = [replacement(*arrays)]
        else:
            results = _bind(equation, _with_rewritten_bodies(equation, in_place), arrays)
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
    if not xla.on_cpu():  # exact agreement between devices is not promised
        return None
    if name == "reduce_sum" and _is_real(operand):
        return lambda values: arithmetic.total(values, parameters["axes"])
    if not in_place:
        return None
    if name in ("reduce_max", "reduce_min") and arithmetic.needs_a_library(operand.aval):
        combine = lax.max if name == "reduce_max" else lax.min
        return lambda values: arithmetic.extreme(combine, values, parameters["axes"])
    if name == "dot_general" and result.aval.dtype != bool:
        axes = parameters["dimension_numbers"]
        if arithmetic.is_small_product(operand.aval, result.aval, axes):
            return lambda left, right: arithmetic.product(left, right, axes, result.aval.dtype)
    return None


def _with_rewritten_bodies(equation: Any, in_place: bool) -> dict[str, Any]:
    def rewrite(body: Any) -> Any:
        if isinstance(body, tuple):
            return tuple(map(rewrite, body))
        return jax.make_jaxpr(functools.partial(_evaluate, body, in_place))(*body.in_avals)

    bodies = program.BODIES.get(equation.primitive.name, ())
    return equation.params | {name: rewrite(equation.params[name]) for name in bodies}


def _bind(equation: Any, parameters: dict[str, Any], arrays: Sequence[Any]) -> Sequence[Any]:
    bound = equation.primitive.get_bind_params(parameters)
    functions, parameters = ((), bound) if isinstance(bound, dict) else bound
    results = equation.primitive.bind(*functions, *arrays, **parameters)
    return results if equation.primitive.multiple_results else [results]


def _is_real(var: Any) -> bool:
    return hasattr(var.aval, "dtype") and jnp.issubdtype(var.aval.dtype, jnp.floating)
