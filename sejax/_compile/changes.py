"""Which tables a function reads, and whether another has changed them: both from their traces."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax import _compat
from sejax._compile import program, scatters
from sejax._compile.program import Value

T = TypeVar("T")

Flag = Array | bool  # a plain bool where that is known while tracing


def leaves_read(function: Callable[[Any], Any], state: Any) -> list[bool]:
    """For each leaf of `state`, whether the result can depend on it."""
    return _compat.inputs_used(jax.make_jaxpr(function)(state).jaxpr)


def watching(update: Callable[[T], T], state: T, watched: Sequence[bool]) -> tuple[T, Flag]:
    """`update(state)`, and a flag that is true at least if one of the `watched` leaves changed."""
    closed, shape = jax.make_jaxpr(update, return_shape=True)(state)
    places = {place: place for place, is_watched in enumerate(watched) if is_watched}
    leaves, changed = _evaluate(closed, places, jax.tree.leaves(state))
    return jax.tree.unflatten(jax.tree.structure(shape), leaves), changed


def _evaluate(closed: Any, places: dict[int, int], arguments: Any) -> tuple[list[Any], Flag]:
    """Run a jaxpr, and flag whether a result in `places` differs from its argument there."""
    inputs = [*map(Value, arguments)]
    # The run may yet be differentiated, so rules for that stay.
    operations, results = program.flatten(closed, inputs, scatters.as_slices, ["custom_jvp_call"])
    flags: list[Flag] = []
    compared: dict[program.Operation, dict[int, int]] = {}
    makers = {output: operation for operation in operations for output in operation.outputs}
    for result, argument in places.items():
        value = results[result]
        while (maker := makers.get(value)) and maker.equation.primitive.name in _WRITES:
            place = maker.outputs.index(value)
            if (source := program.overwritten(maker.equation, least=0).get(place)) is None:
                break
            compared.setdefault(maker, {})[place] = source
            value = maker.inputs[source]
        flags.append(value is not inputs[argument])

    for operation in operations:
        equation, arrays = operation.equation, [value.array for value in operation.inputs]
        if operation in compared and not any(flag is True for flag in flags):
            outputs, flag = _WRITES[equation.primitive.name](equation, compared[operation], arrays)
            flags.append(flag)
        else:
            outputs = _compat.bind(equation, equation.params, arrays)
        for value, array in zip(operation.outputs, outputs, strict=True):
            value.array = array
    flags = [flag for flag in flags if flag is not False]
    changed = any(flag is True for flag in flags) or functools.reduce(
        jnp.logical_or, flags or [False]
    )
    return [result.array for result in results], changed


def _slice(equation: Any, _: dict[int, int], arrays: list[Any]) -> tuple[Sequence[Any], Flag]:
    table, new, *starts = arrays
    old = lax.dynamic_slice(table, starts, jnp.shape(new), allow_negative_indices=False)
    return _compat.bind(equation, equation.params, arrays), jnp.any(old != new)


def _branch(equation: Any, places: dict[int, int], arrays: list[Any]) -> tuple[Sequence[Any], Flag]:
    def case(branch: Any, *operands: Any) -> tuple[list[Any], Array]:
        outputs, flag = _evaluate(branch, {r: o - 1 for r, o in places.items()}, operands)
        return outputs, jnp.bool_(flag)

    cases = [functools.partial(case, branch) for branch in equation.params["branches"]]
    return lax.switch(arrays[0], cases, *arrays[1:])


_WRITES = {"dynamic_update_slice": _slice, "cond": _branch}
