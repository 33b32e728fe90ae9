"""One rule for each StableHLO operation, which writes its C or gives a recipe for its result."""

import collections
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from sejax._compile import arithmetic
from sejax._compile.code import (
    UNROLLED,
    Array,
    Buffer,
    Index,
    Offset,
    Scope,
    Shape,
    literal,
    strides,
)
from sejax._compile.stablehlo import Operation, Region, Untranslatable, Value

Rule = Callable[..., Array | list[Array]]  # of the scope, the operation and its operands' arrays

RULES: dict[str, Rule] = {}

# Sums of these lengths add their terms in turn, and all others pair them up. The order decides a
# sum's last bit, and so a run's ties: stored runs repeat only as long as it stays.
_SUMMED_IN_TURN = range(65, 4097)
_INDEX = np.dtype(np.int32)


def rule(function: Rule) -> Rule:
    """Make a function the rule for the operation that it is named after."""
    RULES[function.__name__.strip("_")] = function
    return function


def run(scope: Scope, region: Region) -> list[Array]:
    """Write a region, whose arguments and captured values the scope holds, and give its results."""
    inputs = [operation.inputs for operation in region.operations]
    scope.uses = uses = collections.Counter(v for own in (*inputs, region.results) for v in own)
    given, scope.arrays = scope.arrays, {}
    for value, array in given.items():
        if uses[value]:
            scope.keep(value, array)
    for operation, own in zip(region.operations, inputs, strict=True):
        for value in own:
            uses[value] -= 1
        operands = [scope.arrays[value] for value in operation.operands]
        results = RULES.get(operation.name, _elementwise)(scope, operation, *operands)
        for value in own:
            if not uses[value]:
                scope.arrays.pop(value, None)
        results = results if isinstance(results, list) else [results]
        for value, array in zip(operation.results, results, strict=True):
            if uses[value]:
                scope.keep(value, array)
        scope.release(scope.arrays.values())
    return [scope.arrays[value] for value in region.results]


def enter(
    scope: Scope, region: Region, arguments: Iterable[Array], writable: Iterable[Array] = ()
) -> Scope:
    """Make the scope of a region inside this one."""
    arrays = {value: scope.arrays[value] for value in region.captured}
    arrays.update(zip(region.arguments, arguments, strict=True))
    return Scope(scope.memory, arrays, writable)


def apply(scope: Scope, region: Region, elements: Iterable[str]) -> list[str]:
    """Write a region of scalars, such as a reduction's, and give its results' variables."""
    pairs = zip(region.arguments, elements, strict=True)
    inner = enter(scope, region, (_full(value, element) for value, element in pairs))
    return [scope.code.element(result) for result in run(inner, region)]


def view(result: Value, recipe: Callable[[Index], str], *sources: Array, cost: int = 0) -> Array:
    """An array whose elements come from anywhere in its sources."""
    reads = frozenset[Buffer]().union(*(source.reads for source in sources))
    cost += sum(source.cost for source in sources)
    return Array(result.shape, result.dtype, recipe, cost, None, reads, reads)


def _rearranged(scope: Scope, op: Operation, source: Array, place: Callable[[Index], Any]) -> Array:
    """The result whose element at each index is the source's at `place(index)`."""
    return view(op.results[0], lambda at: scope.code.element(source, tuple(place(at))), source)


def _full(result: Value, element: str) -> Array:
    return Array(result.shape, result.dtype, lambda _: element)


def _clamped(scope: Scope, starts: Array, index: Index, last: int) -> Any:
    """Read a start from an array and move it into range, as a user's index may be anything."""
    if not last:
        return 0
    start = scope.code.element(starts, index)
    start = start if starts.dtype.kind == "u" else f"({start} > 0 ? {start} : 0)"
    return scope.code.offset(f"{start} < {last} ? {start} : {last}")


def _shifted(starts: Sequence[Any], index: Index) -> Index:
    return tuple(start + at for start, at in zip(starts, index, strict=True))


def _elementwise(scope: Scope, op: Operation, *operands: Array) -> Array:
    formula, (result,), code = arithmetic.formula(op), op.results, scope.code

    def recipe(index: Index) -> str:
        elements = (code.element(one, index if one.shape else ()) for one in operands)
        return code.let(result.dtype, formula.format(*elements))

    array = view(result, recipe, *dict.fromkeys(operands), cost=arithmetic.cost(op))
    array.reads_elsewhere = frozenset[Buffer]().union(*(one.reads_elsewhere for one in operands))
    return array


@rule
def bitcast_convert(scope: Scope, op: Operation, operand: Array) -> Array:
    (result,) = op.results
    if result.shape == operand.shape:
        return _elementwise(scope, op, operand)
    source, target = scope.copy(operand).buffer, scope.allocate(result.shape, result.dtype)
    assert source and target.buffer
    scope.code.line(f"memcpy({target.buffer.name}, {source.name}, {source.bytes});")
    return target


@rule
def constant(scope: Scope, op: Operation) -> Array:
    (result,), values = op.results, op.attributes["value"]
    if result.size and not any(values.strides):
        return _full(result, literal(values.flat[0], result.dtype))
    if result.size <= UNROLLED:
        elements = [literal(value, result.dtype) for value in values.flat]
        return scope.code.scalars(result.shape, result.dtype, elements)
    buffer = Buffer(scope.code.name("k"), result.dtype, result.size)
    scope.memory.constants[buffer] = values
    return scope.code.contents(buffer, result.shape)


@rule
def iota(scope: Scope, op: Operation) -> Array:
    (result,), axis = op.results, op.attributes["iota_dimension"]
    return view(result, lambda index: scope.code.let(result.dtype, index[axis]))


@rule
def broadcast_in_dim(scope: Scope, op: Operation, operand: Array) -> Array:
    dimensions = [*op.attributes["broadcast_dimensions"]]
    if op.results[0].size == operand.size and dimensions == sorted(dimensions):
        return reshape(scope, op, operand)  # type: ignore[return-value]
    axes = [*zip(dimensions, operand.shape, strict=True)]
    return _rearranged(
        scope, op, scope.computed(operand), lambda at: (at[a] if n > 1 else 0 for a, n in axes)
    )


@rule
def reshape(scope: Scope, op: Operation, operand: Array) -> Array:
    (result,) = op.results
    old, new = strides(operand.shape), strides(result.shape)
    merges_axes = not {*old} <= {*new, operand.size, 1}
    if merges_axes and operand.size > UNROLLED and not operand.buffer:
        operand = scope.copy(operand)  # dividing indices would keep loops from vectorising
    if operand.buffer:
        return scope.code.contents(operand.buffer, result.shape)
    if merges_axes:
        elements = [scope.code.element(operand, at) for at in scope.code.indices(operand.shape)]
        return scope.code.scalars(result.shape, result.dtype, elements)

    def place(index: Index) -> Iterable[Any]:
        for stride, length in zip(old, operand.shape, strict=True):
            parts = zip(index, new, strict=True)
            yield sum(at * (own // stride) for at, own in parts if stride <= own < stride * length)

    array = _rearranged(scope, op, operand, place)
    array.reads_elsewhere = operand.reads_elsewhere
    return array


@rule
def transpose(scope: Scope, op: Operation, operand: Array) -> Array:
    order = np.argsort(op.attributes["permutation"])
    return _rearranged(scope, op, operand, lambda index: (index[axis] for axis in order))


@rule
def reverse(scope: Scope, op: Operation, operand: Array) -> Array:
    def place(index: Index) -> Iterable[Any]:
        for axis, (at, length) in enumerate(zip(index, operand.shape, strict=True)):
            yield length - 1 + at * -1 if axis in op.attributes["dimensions"] else at

    return _rearranged(scope, op, operand, place)


@rule
def slice_(scope: Scope, op: Operation, operand: Array) -> Array:
    axes = [*zip(op.attributes["start_indices"], op.attributes["strides"], strict=True)]

    def place(index: Index) -> Iterable[Any]:
        return (start + at * step for at, (start, step) in zip(index, axes, strict=True))

    return _rearranged(scope, op, operand, place)


@rule
def concatenate(scope: Scope, op: Operation, *parts: Array) -> Array:
    (result,), axis, code = op.results, op.attributes["dimension"], scope.code
    target, starts = scope.allocate(result.shape, result.dtype), [0] * len(result.shape)
    for part in parts:
        for index in code.indices(part.shape):
            code.store(target, _shifted(starts, index), code.element(part, index))
        starts[axis] += part.shape[axis]
    return target


@rule
def pad(scope: Scope, op: Operation, operand: Array, padding: Array) -> Array:
    (result,), code, lows = op.results, scope.code, op.attributes["edge_padding_low"]
    steps = [gap + 1 for gap in op.attributes["interior_padding"]]
    # Negative padding cuts elements off.
    kept = [
        range(max(-(low // step), 0), min(old, -((low - new) // step)))
        for low, step, old, new in zip(lows, steps, operand.shape, result.shape, strict=True)
    ]
    target = scope.copy(_full(result, code.element(padding)))
    for index in code.indices([*map(len, kept)]):
        source = _shifted([own.start for own in kept], index)
        spread = tuple(at * step for at, step in zip(source, steps, strict=True))
        code.store(target, _shifted(lows, spread), code.element(operand, source))
    return target


def _window(scope: Scope, starts: Sequence[Array], table: Value, part: Value) -> list[Any]:
    axes = zip(starts, table.shape, part.shape, strict=True)
    return [_clamped(scope, start, (), whole - length) for start, whole, length in axes]


@rule
def dynamic_slice(scope: Scope, op: Operation, table: Array, *starts: Array) -> Array:
    first = _window(scope, starts, op.operands[0], op.results[0])
    return _rearranged(scope, op, table, lambda index: _shifted(first, index))


@rule
def dynamic_update_slice(scope: Scope, op: Operation, *operands: Array) -> Array:
    table, update = op.operands[:2]
    first, code = _window(scope, operands[2:], table, update), scope.code
    target = scope.overwritable(table, op)
    for index in code.indices(update.shape):
        code.store(target, _shifted(first, index), code.element(scope.arrays[update], index))
    return scope.written(target)


def _locate(
    index: Index,
    rank: int,  # of the table
    window_axes: Sequence[int],  # of `index`. The others choose a vector of starts.
    collapsed: Sequence[int],
    batching: dict[int, int],  # from axes of the table to those of the starts
    vector_axis: int,
    starts: Array,
    indexed: Sequence[int],  # the table's axis for each entry of a vector of starts
) -> tuple[list[Any], dict[int, Index]]:
    """For one element of a gather or scatter: its place in its window, and each start's index."""
    chosen = [at for axis, at in enumerate(index) if axis not in window_axes]
    if has_vectors := vector_axis < len(starts.shape):
        chosen.insert(vector_axis, None)
    within = (index[axis] for axis in window_axes)
    place = [
        chosen[batching[axis]] if axis in batching else 0 if axis in collapsed else next(within)
        for axis in range(rank)
    ]
    if not has_vectors:
        return place, {indexed[0]: tuple(chosen)}
    before, after = chosen[:vector_axis], chosen[vector_axis + 1 :]
    return place, {axis: (*before, entry, *after) for entry, axis in enumerate(indexed)}


@rule
def gather(scope: Scope, op: Operation, table: Array, starts: Array) -> Array:
    axes, sizes = op.attributes["dimension_numbers"], op.attributes["slice_sizes"]
    batching = dict(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    form = axes.offset_dims, axes.collapsed_slice_dims, batching, axes.index_vector_dim
    indexed = axes.start_index_map
    if op.results[0].size > table.size:
        table = scope.computed(table)
    if op.results[0].size > starts.size:
        starts = scope.computed(starts)

    def recipe(index: Index) -> str:
        place, entries = _locate(index, len(table.shape), *form, starts, indexed)
        for axis, entry in entries.items():
            place[axis] += _clamped(scope, starts, entry, table.shape[axis] - sizes[axis])
        return scope.code.element(table, tuple(place))

    return view(op.results[0], recipe, table, starts, cost=3)


@rule
def scatter(scope: Scope, op: Operation, *_: Array) -> list[Array]:
    axes, code, count = op.attributes["scatter_dimension_numbers"], scope.code, len(op.results)
    targets = [scope.overwritable(table, op) for table in op.operands[:count]]
    starts, *updates = (scope.arrays[value] for value in op.operands[count:])
    shape, batched = targets[0].shape, axes.input_batching_dims
    batching = dict(zip(batched, axes.scatter_indices_batching_dims, strict=True))
    form = axes.update_window_dims, axes.inserted_window_dims, batching, axes.index_vector_dim
    spanned = (axis for axis in range(len(shape)) if axis not in (*form[1], *batched))
    sizes = {axis: updates[0].shape[own] for axis, own in zip(spanned, form[0], strict=True)}
    for index in code.indices(updates[0].shape) if targets[0].size else ():
        place, entries = _locate(
            index, len(shape), *form, starts, axes.scattered_dims_to_operand_dims
        )
        tests = []  # as in XLA, a window that is partly out of range is dropped whole
        for axis, entry in entries.items():
            start = code.element(starts, entry)
            tests.append(f"(uint64_t){start} <= {shape[axis] - sizes.get(axis, 1)}")
            place[axis] += Offset(f"(index_t){start}")
        new = [code.element(update, index) for update in updates]
        with code.block(f"if ({' && '.join(tests) or 1})"):
            old = [code.element(scope.written(target), tuple(place)) for target in targets]
            combined = apply(scope, op.regions[0], old + new)
            for target, element in zip(targets, combined, strict=True):
                code.store(target, tuple(place), element)
    return [*map(scope.written, targets)]


@rule
def while_(scope: Scope, op: Operation, *_: Array) -> list[Array]:
    (test, body), code = op.regions, scope.code
    carried = [scope.overwritable(value, op) for value in op.operands]
    for value in op.captured:
        scope.arrays[value] = scope.computed(scope.arrays[value])
    scope.memory.depth += 1
    with code.block("for (;;)"):
        current = [*map(scope.written, carried)]
        inner = enter(scope, test, current)
        code.line(f"if (!{code.element(run(inner, test)[0])}) break;")
        inner.release()
        inner = enter(scope, body, current, carried)
        inner.assign(carried, run(inner, body))
        inner.release()
    scope.memory.depth -= 1
    return [*map(scope.written, carried)]


@rule
def case(scope: Scope, op: Operation, index: Array) -> list[Array]:
    targets, updates, chosen = [], op.attributes["updates"], scope.code.element(index)
    for result in op.results:
        own = scope.take_over(updates[result], op) if result in updates else None
        target = own or scope.allocate(result.shape, result.dtype)
        assert target.buffer
        targets.append(scope.code.contents(target.buffer, result.shape))
    for number, branch in enumerate(op.regions):
        test = f"if ({chosen} == {number})" * (branch is not op.regions[-1])
        with scope.code.block("else " * bool(number) + test):
            inner = enter(scope, branch, (), targets)
            inner.assign(targets, run(inner, branch))
            inner.release()
    return [*map(scope.written, targets)]


# Operations that combine many elements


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
            pairs = zip(arrays, found, strict=True)
            found = [code.variable(array.dtype, first) for array, first in pairs]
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
