"""Orders operations so that a table's reads come before the update that overwrites it."""

import collections

from sejax._compile.stablehlo import Operation, Region, Value


def schedule(region: Region) -> dict[Value, Value]:
    """Reorder a region and those inside it. Each operation gets the attribute `updates`.

    That maps each result that is a new version of a table to the input that holds the old one.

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
