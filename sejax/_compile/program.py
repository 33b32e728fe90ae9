"""A jaxpr as one flat list of operations, and which tables each of them overwrites."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax.extend import core

from sejax import _compat

_TABLE_SIZE = 64  # copying anything smaller costs less than ordering its reads
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
BODIES = {"while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",), "cond": ("branches",)}


@dataclass(eq=False)
class Value:
    """A variable of the flat program."""

    array: Any = None  # once it is computed
    uses: int = 0  # by operations that have yet to run, and as a result
    is_product: bool = False


@dataclass(eq=False)
class Operation:
    equation: Any
    inputs: list[Value]
    outputs: list[Value]


def flatten(
    closed: Any,
    inputs: Sequence[Value],
    expansion: Callable[[Any], Callable[..., Any] | None],
    kept: Collection[str] = (),
) -> tuple[list[Operation], list[Value]]:
    """Inline a jaxpr's calls into one list of operations, and return it with the results.

    Calls that are not `kept` are inlined, as is the function `expansion` gives for an equation.
    """
    operations: list[Operation] = []

    def inline(closed: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr, tagged = closed.jaxpr, _tagged(closed.jaxpr)
        values = dict(zip(jaxpr.constvars, map(Value, closed.consts), strict=True))
        values.update(zip(jaxpr.invars, inputs, strict=True))

        def read(var: Any) -> Value:
            return Value(var.val) if isinstance(var, core.Literal) else values[var]

        for equation in jaxpr.eqns:
            name, given = equation.primitive.name, [read(var) for var in equation.invars]
            if name in _CALLS and name not in kept and tagged.isdisjoint(equation.outvars):
                outputs = inline(equation.params[_CALLS[name]], given)
            elif function := expansion(equation):
                types = (var.aval for var in equation.invars)
                outputs = inline(jax.make_jaxpr(function)(*types), given)
            else:
                outputs = [Value() for _ in equation.outvars]
                operations.append(Operation(equation, given, outputs))
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]

    results, needed = inline(closed, inputs), []
    for result in results:
        result.uses += 1
    for operation in reversed(operations):
        if operation.equation.effects or any(value.uses for value in operation.outputs):
            needed.append(operation)
            for value in operation.inputs:
                value.uses += 1
    return needed[::-1], results


def overwritten(equation: Any, least: int = _TABLE_SIZE) -> dict[int, int]:
    """Map each result that updates a large table in place to that table's operand."""
    name, inputs, outputs = equation.primitive.name, equation.invars, equation.outvars
    found: dict[int, int] = {}
    if name == "dynamic_update_slice" or name.startswith("scatter"):
        found = {0: 0}
    elif name == "while":
        found = {result: len(inputs) - len(outputs) + result for result in range(len(outputs))}
    elif name == "scan":
        # What is carried has the same shape inside and outside, and follows the constants.
        body = equation.params["jaxpr"].jaxpr
        carried, kept = _same_shapes(outputs, body.outvars), _same_shapes(inputs, body.invars)
        found = {result: kept - carried + result for result in range(carried)}
    elif name == "cond":
        for branch in equation.params["branches"]:
            found |= {result: 1 + at for result, at in origins(branch.jaxpr, least).items()}
    elif name in _CALLS:
        found = origins(equation.params[_CALLS[name]].jaxpr, least)
    return {r: at for r, at in found.items() if getattr(outputs[r].aval, "size", -1) >= least}


def origins(jaxpr: Any, least: int = _TABLE_SIZE) -> dict[int, int]:
    """Map each result that is an argument, perhaps updated in place, to that argument."""
    sources = {var: place for place, var in enumerate(jaxpr.invars)}
    for equation in jaxpr.eqns:
        for result, operand in overwritten(equation, least).items():
            source = equation.invars[operand]
            if not isinstance(source, core.Literal) and source in sources:
                sources[equation.outvars[result]] = sources[source]
    results = (item for item in enumerate(jaxpr.outvars) if not isinstance(item[1], core.Literal))
    return {place: sources[var] for place, var in results if var in sources}


def _tagged(jaxpr: Any) -> set[Any]:
    """The results of fences and of native kernels, whose calls have to stay."""
    tags = (eqn for eqn in jaxpr.eqns if eqn.primitive.name == _compat.METADATA_PRIMITIVE)
    return {var for tag in tags for var in tag.invars if not isinstance(var, core.Literal)}


def _same_shapes(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))
