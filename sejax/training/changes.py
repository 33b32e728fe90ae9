"""Which tables a function reads, and whether another has changed them: both from their traces."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from sejax._support import compat

T = TypeVar("T")

Flag = Array | bool  # a plain bool where that is known while tracing


def leaves_read(function: Callable[[Any], Any], state: Any) -> list[bool]:
    """For each leaf of `state`, whether the result can depend on it."""
    return compat.inputs_used(jax.make_jaxpr(function)(state).jaxpr)


def watching(update: Callable[[T], T], state: T, watched: Sequence[bool]) -> tuple[T, Flag]:
    """`update(state)`, and a flag that is true at least if one of the `watched` leaves changed."""
    closed, shape = jax.make_jaxpr(update, return_shape=True)(state)
    places = {place: place for place, is_watched in enumerate(watched) if is_watched}
    leaves, changed = _evaluate(closed, places, jax.tree.leaves(state))
    return jax.tree.unflatten(jax.tree.structure(shape), leaves), changed


def _evaluate(closed: Any, places: dict[int, int], arguments: Any) -> tuple[list[Any], Flag]:
    """Run a jaxpr, and flag whether a result in `places` differs from its argument there."""
    jaxpr, compared = closed.jaxpr, collections.defaultdict[int, dict[int, int]](dict)
    flags: list[Flag] = []
    for result, argument in places.items():
        origin, writes = _history(jaxpr, result)
        flags.append(origin != argument)
        for number, place, operand in writes:
            compared[number][place] = operand

    arrays = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

    def read(variables: Any) -> list[Any]:
        return [var.val if isinstance(var, Literal) else arrays[var] for var in variables]

    for number, equation in enumerate(jaxpr.eqns):
        if number in compared and not any(flag is True for flag in flags):
            write = _WRITES[equation.primitive.name]
            outputs, flag = write(equation, compared[number], read(equation.invars))
            flags.append(flag)
        else:
            outputs = compat.bind(equation, read(equation.invars))
        arrays.update(zip(equation.outvars, outputs, strict=True))
    flags = [flag for flag in flags if flag is not False]
    changed = any(flag is True for flag in flags) or functools.reduce(lax.max, flags or [False])
    return read(jaxpr.outvars), changed


def _history(jaxpr: Any, result: int) -> tuple[int | None, list[tuple[int, int, int]]]:
    """Follow a result back through the writes that made it, to the argument that it began as.

    A write is the number of its equation, and the places of the table's new and old version.
    """
    table, writes = jaxpr.outvars[result], []
    for number, equation in reversed([*enumerate(jaxpr.eqns)]):
        if equation.primitive.name in _WRITES and table in equation.outvars:
            place = equation.outvars.index(table)
            if (operand := _overwritten(equation, place)) is None:
                break
            writes.append((number, place, operand))
            table = equation.invars[operand]
    return jaxpr.invars.index(table) if table in jaxpr.invars else None, writes


def _overwritten(equation: Any, place: int) -> int | None:
    """The operand of which a write's result is a new version."""
    if equation.primitive.name == "jit":
        return _history(equation.params["jaxpr"].jaxpr, place)[0]
    if equation.primitive.name != "cond":
        return 0
    origins = (_history(branch.jaxpr, place)[0] for branch in equation.params["branches"])
    return next((1 + origin for origin in origins if origin is not None), None)


def _slice(equation: Any, _: dict[int, int], arrays: list[Any]) -> tuple[Sequence[Any], Flag]:
    table, new, *starts = arrays
    old = lax.dynamic_slice(table, starts, jnp.shape(new), allow_negative_indices=False)
    return compat.bind(equation, arrays), jnp.any(old != new)


def _scatter(equation: Any, _: dict[int, int], arrays: list[Any]) -> tuple[Sequence[Any], Flag]:
    (table, indices, updates), axes = arrays, equation.params["dimension_numbers"]
    window = iter(jnp.shape(updates)[axis] for axis in axes.update_window_dims)
    collapsed = *axes.inserted_window_dims, *axes.operand_batching_dims
    sizes = [1 if axis in collapsed else next(window) for axis in range(table.ndim)]
    results, gathered = compat.bind(equation, arrays), lax.GatherDimensionNumbers(*axes)
    old, new = (lax.gather(one, indices, gathered, sizes, mode="clip") for one in (table, *results))
    return results, jnp.any(old != new)


def _call(equation: Any, places: dict[int, int], arrays: list[Any]) -> tuple[Sequence[Any], Flag]:
    return _evaluate(equation.params["jaxpr"], places, arrays)


def _branch(equation: Any, places: dict[int, int], arrays: list[Any]) -> tuple[Sequence[Any], Flag]:
    def case(branch: Any, *operands: Any) -> tuple[list[Any], Array]:
        outputs, flag = _evaluate(branch, {r: o - 1 for r, o in places.items()}, operands)
        return outputs, jnp.bool_(flag)

    cases = [functools.partial(case, branch) for branch in equation.params["branches"]]
    return lax.switch(arrays[0], cases, *arrays[1:])


_WRITES = {"dynamic_update_slice": _slice, "cond": _branch, "jit": _call} | dict.fromkeys(
    ["scatter", *(f"scatter-{name}" for name in ("add", "sub", "mul", "min", "max"))], _scatter
)
