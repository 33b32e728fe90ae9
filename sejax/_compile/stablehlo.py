"""Reads a StableHLO module as one program without calls, repeated or unused work, and orders it."""

import collections
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.extend.mlir import ir, passmanager
from jax.extend.mlir.dialects import stablehlo

_DTYPES = {"i1": np.dtype(bool), "f32": np.dtype("f4"), "f64": np.dtype("f8")} | {
    f"{prefix}{bits}": np.dtype(f"{kind}{bits}")
    for prefix, kind in (("i", "int"), ("ui", "uint"))
    for bits in (8, 16, 32, 64)
}
_IDENTITIES = {"optimization_barrier", "sharding_constraint"}
_CALLEES = {"call": "callee", "composite": "decomposition"}
_DIMENSION_NUMBERS = {
    "gather": stablehlo.GatherDimensionNumbers,
    "scatter": stablehlo.ScatterDimensionNumbers,
    "dot_general": stablehlo.DotDimensionNumbers,
}

stablehlo.register_stablehlo_passes()


class Untranslatable(Exception):
    """The program holds something for which there is no C. The message names it."""


@dataclass(eq=False, slots=True)
class Value:
    shape: tuple[int, ...]
    dtype: np.dtype
    size: int
    needs: list["Value"]  # what has to be computed for it
    same_as: "Value | None" = None  # for a loop's argument that turned out never to change


@dataclass(eq=False, slots=True)
class Operation:
    name: str  # as in the specification
    operands: list[Value]
    results: list[Value]
    attributes: dict[str, Any]
    regions: list["Region"]
    captured: list[Value] = field(default_factory=list)  # what its regions read from outside

    @property
    def inputs(self) -> list[Value]:
        return self.operands + self.captured


@dataclass(eq=False, slots=True)
class Region:
    arguments: list[Value]
    operations: list[Operation]
    results: list[Value]
    captured: list[Value] = field(default_factory=list)

    @property
    def plain_operation(self) -> str | None:
        """The name of the operation that it applies to its arguments, if that is all it does."""
        if len(self.operations) == 1:
            (only,) = self.operations
            has_settings = only.attributes.keys() - {"updates"}  # which `schedule` adds
            if (only.operands, only.results) == (self.arguments, self.results) and not has_settings:
                return only.name
        return None


def read(module: ir.Module) -> Region:
    """Read the module's main function. Its special functions are first expanded, in place."""
    with module.context:
        expand = "builtin.module(func.func(chlo-legalize-to-stablehlo))"
        passmanager.PassManager.parse(expand).run(module.operation)
        reader = _Reader(module)
        main = reader.region(reader.functions["main"], {}, {})
    needed, pending = set(), [*main.results]
    while pending:
        if (value := pending.pop()) not in needed:
            needed.add(value)
            pending += value.needs
    _prune(main, needed)
    return main


class _Reader:
    def __init__(self, module: Any) -> None:
        functions = (one for one in module.body.operations if one.operation.name == "func.func")
        self.functions = {function.name.value: function.entry_block for function in functions}
        self.types: dict[Any, tuple[tuple[int, ...], np.dtype, int]] = {}
        self.attributes: dict[Any, Any] = {}

    def region(self, block: Any, values: dict[Any, Value], known: dict[Any, Any]) -> Region:
        """Read a block. `known` has the results of the operations that come before it."""
        region = Region([self.value(one, []) for one in block.arguments], [], [])
        values.update(zip(block.arguments, region.arguments, strict=True))
        region.results = self.inline(block, values, dict(known), region.operations)
        return region

    def inline(
        self, block: Any, values: dict[Any, Value], known: dict[Any, Any], into: list[Operation]
    ) -> list[Value]:
        for source in block.operations:
            name = source.operation.name.partition(".")[2]
            operands = [values[operand] for operand in source.operands]
            if name == "return":
                return operands
            if name in _IDENTITIES:
                results = operands
            elif name in _CALLEES:
                callee = self.functions[source.attributes[_CALLEES[name]].value]
                given = dict(zip(callee.arguments, operands, strict=True))
                results = self.inline(callee, given, known, into)
            elif name == "custom_call":
                raise Untranslatable(f"the call {source.attributes['call_target_name']}")
            else:
                results = self.operation(name, source, operands, values, known, into)
            values.update(zip(source.results, results, strict=True))
        raise AssertionError("a block ends with a return")

    def operation(
        self,
        name: str,
        source: Any,
        operands: list[Value],
        values: dict[Any, Value],
        known: dict[Any, Any],
        into: list[Operation],
    ) -> list[Value]:
        attributes = {key: source.attributes[key] for key in source.attributes}
        regions = [self.region(one.blocks[0], values, known) for one in source.regions]
        outputs = [*source.results]
        if name in ("while", "case"):
            key: Any = source
        else:
            types = [one.type for one in outputs]
            bodies = (region.plain_operation or region for region in regions)
            key = name, *operands, *attributes.items(), *types, *bodies
            if key in known:
                return known[key]
        needs = operands + [value for region in regions for value in region.results]
        results = [self.value(output, needs) for output in outputs]
        parsed = {
            key: self.attribute(name, key, attribute) for key, attribute in attributes.items()
        }
        into.append(operation := Operation(name, operands, results, parsed, regions))
        known[key] = _CONTROL_FLOW[name](operation) if name in _CONTROL_FLOW else results
        return known[key]

    def value(self, source: Any, needs: list[Value]) -> Value:
        if (kind := source.type) not in self.types:
            if str(getattr(kind, "element_type", None)) not in _DTYPES:
                raise Untranslatable(f"the type {getattr(kind, 'element_type', kind)}")
            shape = tuple(kind.shape)
            self.types[kind] = shape, _DTYPES[str(kind.element_type)], math.prod(shape)
        return Value(*self.types[kind], needs)

    def attribute(self, name: str, key: str, attribute: Any) -> Any:
        if attribute not in self.attributes:
            self.attributes[attribute] = _parsed(name, key, attribute)
        return self.attributes[attribute]


def _parsed(name: str, key: str, attribute: Any) -> Any:
    if key.endswith("dimension_numbers") and name in _DIMENSION_NUMBERS:
        return _DIMENSION_NUMBERS[name](attribute)
    if key in ("comparison_direction", "compare_type"):
        return re.findall("[A-Z]+", str(attribute))[-1]
    if isinstance(attribute, ir.DenseI64ArrayAttr):
        return tuple(attribute)
    if not isinstance(attribute, ir.DenseElementsAttr):
        return getattr(attribute, "value", None)
    return _as_array(attribute)


def _as_array(attribute: Any) -> np.ndarray:
    shape, dtype = attribute.type.shape, _DTYPES[str(attribute.type.element_type)]
    if attribute.is_splat:
        return np.broadcast_to(np.array(attribute.get_splat_value().value).astype(dtype), shape)
    return np.array([*attribute] if dtype.kind == "b" else attribute, dtype).reshape(shape)


def _link_loop(loop: Operation) -> list[Value]:
    """Let each carried value need only its own sources, and pass on those that never change."""
    (test, body), passed = loop.regions, []
    for first, result, tested, before, after in zip(
        loop.operands, loop.results, test.arguments, body.arguments, body.results, strict=True
    ):
        result.needs = [first, after, *test.results]
        tested.needs = before.needs = [first if after is before else result]
        if after is before:
            tested.same_as = before.same_as = first
        passed.append(first if after is before else result)
    return passed


def _link_branches(case: Operation) -> list[Value]:
    """Let each result need only its own sources, and pass on those that all branches share."""
    passed = []
    for result, *choices in zip(case.results, *(one.results for one in case.regions), strict=True):
        result.needs = case.operands + choices
        is_shared = len(choices) > 1 and len(set(choices)) == 1
        passed.append(choices[0] if is_shared else result)
    return passed


_CONTROL_FLOW = {"while": _link_loop, "case": _link_branches}


def _prune(region: Region, needed: set[Value]) -> None:
    """Drop what is not `needed`, and note what each region reads from outside."""
    region.operations = [one for one in region.operations if not needed.isdisjoint(one.results)]
    region.results = _resolved(region.results)
    defined, used = set(region.arguments), [*region.results]
    for operation in region.operations:
        if operation.name in _CONTROL_FLOW:
            kept = [place for place, result in enumerate(operation.results) if result in needed]
            lists = [operation.results, *(one.results for one in operation.regions)]
            if operation.name == "while":
                test, body = operation.regions
                lists[1:2] = operation.operands, test.arguments, body.arguments
            for values in lists:
                values[:] = [values[place] for place in kept]
        for inner in operation.regions:
            _prune(inner, needed)
        operation.operands = _resolved(operation.operands)
        operation.captured = [*dict.fromkeys(v for one in operation.regions for v in one.captured)]
        defined.update(operation.results)
        used += operation.inputs
    region.captured = [value for value in dict.fromkeys(used) if value not in defined]


def _resolved(values: Iterable[Value]) -> list[Value]:
    return [_resolved([value.same_as])[0] if value.same_as else value for value in values]


def schedule(region: Region) -> dict[Value, Value]:
    """Reorder a region and those inside it, so that a table is read before it is overwritten.

    Each operation gets the attribute `updates`. That maps each result that is a new version of a
    table to the input that holds the old one.

    Returns:
        For each value that is such a version, the first one that this region has.
    """
    origins: dict[Value, Value] = {}
    for operation in region.operations:
        updates = _updates(operation, [schedule(inner) for inner in operation.regions])
        operation.attributes["updates"] = updates
        if operation.name == "reshape":
            updates = {operation.results[0]: operation.operands[0]}
        origins |= {new: origins.get(old, old) for new, old in updates.items()}
    region.operations = _reads_first(region.operations)
    return origins


def _updates(operation: Operation, origins: list[dict[Value, Value]]) -> dict[Value, Value]:
    found: dict[Value, Value] = {}
    if operation.name in ("dynamic_update_slice", "scatter", "while"):
        found = dict(zip(operation.results, operation.operands, strict=False))
    elif operation.name == "case":
        for branch, own in zip(operation.regions, origins, strict=True):
            for result, value in zip(operation.results, branch.results, strict=True):
                origin = own.get(value, value)
                if origin in branch.captured and origin not in found.values():
                    found.setdefault(result, origin)
    return {new: old for new, old in found.items() if new.size > 1}


def _reads_first(operations: list[Operation]) -> list[Operation]:
    """Keep the order, but move each reader of a table ahead of its update where it can be."""
    ancestors: dict[Value, int] = collections.defaultdict(int)  # a bit for each operation
    tables: dict[Value, Value] = {}  # what a reshaped array is a view of
    readers: dict[Value, list[int]] = collections.defaultdict(list)
    for place, operation in enumerate(operations):
        bits = 1 << place
        for value in operation.inputs:
            bits |= ancestors[value]
            readers[tables.get(value, value)].append(place)
        ancestors.update(dict.fromkeys(operation.results, bits))
        if operation.name == "reshape":
            tables[operation.results[0]] = tables.get(operation.operands[0], operation.operands[0])

    ordered: list[Operation] = []
    done = 0

    def run(wanted: int, waiting: int) -> None:
        nonlocal done
        while left := wanted & ~done:
            first = left & -left
            operation = operations[first.bit_length() - 1]
            for table in operation.attributes["updates"].values():
                for reader in readers[tables.get(table, table)]:
                    needs = ancestors[operations[reader].results[0]]
                    if not needs & (waiting | first):
                        run(needs, waiting | first)
            ordered.append(operation)
            done |= first

    run((1 << len(operations)) - 1, 0)
    return ordered
