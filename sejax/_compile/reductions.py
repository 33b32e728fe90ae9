"""The rules for operations that combine many elements: reductions, products and sorting."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sejax._compile import arithmetic
from sejax._compile.code import UNROLLED, Array, Index, Offset, Shape, literal
from sejax._compile.operations import apply, rule
from sejax._compile.stablehlo import Operation, Region, Untranslatable
from sejax._compile.storage import Scope

# Sums of these lengths add their terms in turn, and all others pair them up. The order decides a
# sum's last bit, and so a run's ties: stored runs repeat only as long as it stays.
_SUMMED_IN_TURN = range(65, 4097)
_INDEX = np.dtype(np.int32)


@rule
def reduce(scope: Scope, op: Operation, *operands: Array) -> list[Array]:
    (body,), axes, code = op.regions, sorted(op.attributes["dimensions"]), scope.code
    arrays, firsts = operands[: len(op.results)], operands[len(op.results) :]
    shape, name = tuple(arrays[0].shape[axis] for axis in axes), body.plain_operation
    targets = [scope.allocate(result.shape, result.dtype) for result in op.results]
    for kept in code.indices(op.results[0].shape):

        def term(reduced: Index, array: Array = arrays[0], kept: Index = kept) -> str:
            return code.element(array, _merged(kept, reduced, axes))

        found = [code.element(first) for first in firsts]
        if name and math.prod(shape) and (neutral := _neutral(name, arrays[0].dtype)):
            total = _combined(scope, name, arrays[0].dtype, shape, term)
            found = [total] if found[0] == neutral else apply(scope, body, [*found, total])
        else:
            found = [
                code.variable(*own) for own in zip((a.dtype for a in arrays), found, strict=True)
            ]
            for reduced in code.indices(shape):
                _update(scope, body, found, [term(reduced, array) for array in arrays])
        for target, element in zip(targets, found, strict=True):
            code.store(target, kept, element)
    return targets


@rule
def reduce_window(scope: Scope, op: Operation, operand: Array, first: Array, *_: Array) -> Array:
    """Translate the windows that JAX uses for cumulative sums and their like."""
    attributes, code, rank = op.attributes, scope.code, len(operand.shape)
    sizes, padding = attributes["window_dimensions"], attributes.get("padding", np.zeros((rank, 2)))
    axis = int(np.argmax(sizes))
    length, steps = sizes[axis], ("window_strides", "base_dilations", "window_dilations")
    if (
        [result.shape for result in op.results] != [operand.shape]
        or not math.prod(sizes) == length == operand.shape[axis]
        or not abs(padding).sum() == padding[axis].max() == length - 1
        or any(step != 1 for name in steps for step in attributes.get(name, ()))
    ):
        raise Untranslatable("the operation reduce_window")
    target = scope.allocate(operand.shape, operand.dtype)
    for others in code.indices(operand.shape[:axis] + operand.shape[axis + 1 :]):
        total = code.variable(operand.dtype, code.element(first))
        for (at,) in code.indices((length,)):
            index = _merged(others, (length - 1 + at * -1 if padding[axis, 1] else at,), [axis])
            _update(scope, op.regions[0], [total], [code.element(operand, index)])
            code.store(target, index, total)
    return target


@rule
def dot_general(scope: Scope, op: Operation, *operands: Array) -> Array:
    (result,), axes, code = op.results, op.attributes["dot_dimension_numbers"], scope.code
    batches = axes.lhs_batching_dimensions, axes.rhs_batching_dimensions
    contracted = axes.lhs_contracting_dimensions, axes.rhs_contracting_dimensions
    sides = [scope.computed(one) if one.size else one for one in operands]
    shape, dtype = tuple(sides[0].shape[axis] for axis in contracted[0]), result.dtype
    target = scope.allocate(result.shape, dtype)
    for kept in code.indices(result.shape):

        def term(reduced: Index, kept: Index = kept) -> str:
            free, factors = iter(kept[len(batches[0]) :]), []
            for side, batch, own in zip(sides, batches, contracted, strict=True):
                given = dict(zip([*own, *batch], [*reduced, *kept], strict=False))
                index = tuple(
                    given[a] if a in given else next(free) for a in range(len(side.shape))
                )
                factors.append(code.let(dtype, code.element(side, index)))
            return code.let(dtype, arithmetic.named("multiply", dtype).format(*factors))

        total = _combined(scope, "add", dtype, shape, term) if math.prod(shape) else "0"
        code.store(target, kept, total)
    return target


@rule
def sort(scope: Scope, op: Operation, *operands: Array) -> list[Array]:
    """Sort by merging runs of doubling length, which is stable."""
    shape, code = operands[0].shape, scope.code
    axis = op.attributes.get("dimension", -1) % len(shape)
    length, arrays = shape[axis], [*map(scope.computed, operands)]
    targets = [scope.allocate(shape, array.dtype) for array in arrays]
    if not operands[0].size:
        return targets
    order, merged = (scope.allocate((length,), _INDEX) for _ in range(2))
    for others in code.indices(shape[:axis] + shape[axis + 1 :]):

        def elements(place: Any, others: Index = others) -> list[str]:
            source = Offset(code.element(scope.written(order), (place,)))
            return [code.element(array, _merged(others, (source,), [axis])) for array in arrays]

        for (at,) in code.indices((length,)):
            code.store(order, (at,), at)
        with code.block(f"for (int64_t width = 1; width < {length}; width *= 2)"):
            with code.block(f"for (int64_t first = 0; first < {length}; first += 2 * width)"):
                code.line(f"int64_t middle = first + width < {length} ? first + width : {length};")
                code.line(f"int64_t end = middle + width < {length} ? middle + width : {length};")
                with code.block("for (int64_t to = first, a = first, b = middle; to < end; to++)"):
                    code.line("bool takes_b = a == middle;")
                    with code.block("if (a < middle && b < end)"):
                        pairs = zip(elements(Offset("b")), elements(Offset("a")), strict=True)
                        (is_less,) = apply(
                            scope, op.regions[0], (x for pair in pairs for x in pair)
                        )
                        code.line(f"takes_b = {is_less};")
                    taken = code.element(scope.written(order), (Offset("takes_b ? b++ : a++"),))
                    code.store(merged, (Offset("to"),), taken)
            code.fill(order, scope.written(merged))
        for (at,) in code.indices((length,)):
            for target, element in zip(targets, elements(at), strict=True):
                code.store(target, _merged(others, (at,), [axis]), element)
    return targets


def _merged(kept: Index, reduced: Index, axes: Sequence[int]) -> Index:
    """The index that has `reduced` at the sorted `axes`, and `kept` at the others."""
    index = [*kept]
    for axis, at in zip(axes, reduced, strict=True):
        index.insert(axis, at)
    return tuple(index)


def _update(scope: Scope, body: Region, variables: list[str], terms: list[str]) -> None:
    """Fold one more term into each variable."""
    pairs = zip(body.arguments, variables, strict=False)
    old = [scope.code.let(argument.dtype, variable) for argument, variable in pairs]
    for variable, new in zip(variables, apply(scope, body, old + terms), strict=True):
        scope.code.line(f"{variable} = {new};")


def _neutral(name: str, dtype: np.dtype) -> str | None:
    """The literal that changes nothing under this operation."""
    least: float
    most: float
    if dtype.kind in "iu":
        least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    else:
        least, most = (-np.inf, np.inf) if dtype.kind == "f" else (0, 1)
    number = {"add": 0, "or": 0, "maximum": least, "minimum": most}.get(name)
    number = 1 if (name, dtype.kind) == ("and", "b") else number
    return None if number is None else literal(number, dtype)


def _combined(
    scope: Scope, name: str, dtype: np.dtype, shape: Shape, term: Callable[[Index], str]
) -> str:
    """Combine the terms at all indices of a shape by an associative operation."""
    code, count, formula = scope.code, math.prod(shape), arithmetic.named(name, dtype)
    halves = [2**power for power in reversed(range((count - 1).bit_length()))]
    is_real_extreme = dtype.kind == "f" and name != "add"
    if count <= UNROLLED:
        terms = [*map(term, code.indices(shape))]
        has_nan = " | ".join(f"({one} != {one})" for one in terms)
        if is_real_extreme:  # one test for NaN costs less than one in each comparison
            formula = arithmetic.named(name, _INDEX)
        for half in halves:
            for at, other in enumerate(terms[half:]):
                terms[at] = code.let(dtype, formula.format(terms[at], other))
            del terms[half:]
        return code.let(dtype, f"{has_nan} ? NAN : {terms[0]}") if is_real_extreme else terms[0]
    if is_real_extreme:  # compilers vectorise only the extremes of integers
        ranks, f = np.dtype(f"i{dtype.itemsize}"), "f" * (dtype.itemsize == 4)
        # NaNs have the first and the last ranks. This shift wraps them all round to the same end.
        nans = (2 ** np.finfo(dtype).nmant - 1) * (1 if name == "maximum" else -1)
        shift, back = literal(nans, ranks), arithmetic.named("add", ranks)

        def rank(index: Index) -> str:
            own = f"rank{f}({term(index)})"
            return code.let(ranks, arithmetic.named("subtract", ranks).format(own, shift))

        extreme = back.format(_combined(scope, name, ranks, shape, rank), shift)
        return code.let(dtype, f"of_rank{f}({extreme})")
    if dtype.kind != "f" or count in _SUMMED_IN_TURN:
        total = code.variable(dtype, str(_neutral(name, dtype)))
        for index in code.indices(shape):
            code.line(f"{total} = {formula.format(total, term(index))};")
        return total
    partial = scope.allocate(shape, dtype)
    for index in code.indices(shape):
        code.store(partial, index, term(index))
    assert partial.buffer
    sums = partial.buffer.name
    for half in halves:
        for (at,) in code.indices((min(count, 2 * half) - half,)):
            code.line(f"{sums}[{at}] += {sums}[{at + half}];")
    return code.let(dtype, f"{sums}[0]")
