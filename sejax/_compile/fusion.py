"""Which values XLA should compute once. Left alone, it repeats a long formula for each user."""

import re
from collections import defaultdict

from sejax._compile import xla
from sejax._compile.program import Operation, Value

_WORTH_KEEPING = 8  # operations
_FREE = re.compile("broadcast_in_dim|reshape|squeeze|^slice|convert_element|metadata|stop_grad")
_LONG = {"nextafter", "reduce_sum", "dot_general"}
_NEVER_REPEATED = re.compile("reduce_(m|and|or)|^arg|^div$|^rem$|sqrt|^exp|^log|^pow$")


def is_opaque(operation: Operation) -> bool:
    """Whether XLA runs it where it stands, and fuses it into nothing that uses it."""
    name = operation.equation.primitive.name
    return name == "dynamic_update_slice" or any(xla.bodies(operation.equation))


def worth_keeping(operations: list[Operation], results: list[Value]) -> set[Value]:
    """The values of long formulas that would otherwise be fused into several others."""
    # The values in whose formulas each value ends up.
    formulas: dict[Value, set[Value]] = defaultdict(set, {result: {result} for result in results})
    shared = set()
    for operation in reversed(operations):
        found = set().union(*(formulas[output] for output in operation.outputs))
        if len(found) > 1 or _is_reduction(operation):
            shared.update(operation.outputs)
            found = set(operation.outputs)
        for value in operation.inputs:
            formulas[value] |= {value} if is_opaque(operation) else found

    lengths: dict[Value, int] = defaultdict(int)
    kept = set()
    for operation in operations:
        name = operation.equation.primitive.name
        if is_opaque(operation) or _is_reduction(operation) or not operation.inputs:
            continue
        own = 0 if _FREE.search(name) else _WORTH_KEEPING if name in _LONG else 1
        length = own + sum(lengths[value] for value in set(operation.inputs))
        for output in operation.outputs:
            if output not in shared or length < _WORTH_KEEPING:
                lengths[output] = length
            elif not _NEVER_REPEATED.search(name):
                kept.add(output)
    return kept


def _is_reduction(operation: Operation) -> bool:
    equation = operation.equation
    return equation.primitive.name.startswith(("reduce_m", "reduce_and", "reduce_or", "arg")) and (
        equation.invars[0].aval.size > equation.outvars[0].aval.size
    )
