"""An order of operations in which XLA can prove that nobody needs a table's old entries.

A write waits until its result is needed, so that reads written after it can come first. Whatever
could still read the table then passes a fence together with it.
"""

from collections import defaultdict
from collections.abc import Callable

from sejax._compile import fusion, program, xla
from sejax._compile.program import Operation, Value


class Schedule:
    def __init__(
        self, operations: list[Operation], results: list[Value], run: Callable[[Operation], None]
    ) -> None:
        self.operations, self.run_one = operations, run
        self.kept = fusion.worth_keeping(operations, results)
        self.targets = {
            operation: {operation.inputs[operand] for operand in tables.values()}
            for operation in operations
            if (tables := program.overwritten(operation.equation))
        }
        self.tables = set().union(*self.targets.values())
        self.waiting: dict[Value, Operation] = {}
        # A formula may be computed wherever it is used, and so reads its tables until it is fenced.
        self.reads: dict[Value, set[Value]] = defaultdict(set)
        self.formulas: dict[Value, list[Value]] = defaultdict(list)
        # An opaque operation has read its tables once any of its results exists. Each has a bit.
        self.readers: dict[Value, list[int]] = defaultdict(list)
        self.follows: dict[Value, int] = defaultdict(int)
        self.computed: list[Value] = []
        self.next_bit = 1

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
        passing: dict[Value, None] = {}
        for write in writes:
            for table in (value for value in write.inputs if value in self.targets[write]):
                if unfinished := self._unfinished_reads(write, table):
                    passing |= dict.fromkeys([table, *unfinished])
        if passing:
            self._fence([*passing])
        for write in writes:
            self._execute(write)

    def _forget(self, writes: list[Operation]) -> None:
        for write in writes:
            for output in write.outputs:
                self.waiting.pop(output, None)

    def _unfinished_reads(self, write: Operation, table: Value) -> list[Value]:
        """Values that have to pass a fence with `table`, for all of its reads to come first."""
        # A branch or a loop gets its operands finished.
        operands = write.inputs if any(xla.bodies(write.equation)) else []
        needed = [
            value
            for value in self.formulas.pop(table, ())
            if table in self.reads[value] and value.uses > operands.count(value)
        ]
        known = self._after([table, *needed, *_surely_used(write)])
        for bit in self.readers.pop(table, ()):
            if not known & bit:
                live = (v for v in reversed(self.computed) if v.uses and self.follows[v] & bit)
                needed += [value for value in [next(live, None)] if value is not None]
                known |= self._after(needed)
        return needed

    def _fence(self, values: list[Value]) -> None:
        for value, array in zip(values, xla.fence([v.array for v in values]), strict=True):
            value.array = array
        tables = set().union(*(self.reads.pop(value, ()) for value in values))
        self._finish(tables.difference(values), values, values)

    def _execute(self, operation: Operation) -> None:
        self.run_one(operation)
        inputs, outputs = operation.inputs, operation.outputs
        tables = self.tables.intersection(inputs).union(*(self.reads[value] for value in inputs))
        for value in inputs:
            value.uses -= 1
        self.computed += outputs
        tables = {table for table in tables - self.targets.get(operation, set()) if table.uses}
        if fusion.is_opaque(operation):
            self._finish(tables, _surely_used(operation), outputs)
            return
        for output in outputs:
            self.follows[output], self.reads[output] = self._after(inputs), tables
            for table in tables:
                self.formulas[table].append(output)
            if output in self.kept:
                self._fence([output])

    def _finish(self, tables: set[Value], inputs: list[Value], outputs: list[Value]) -> None:
        bit, self.next_bit = self.next_bit, 2 * self.next_bit
        follows = bit | self._after(inputs)
        for output in outputs:
            self.follows[output] = follows
        for table in tables:
            self.readers[table].append(bit)

    def _after(self, values: list[Value]) -> int:
        bits = 0
        for value in values:
            bits |= self.follows[value]
        return bits


def _surely_used(operation: Operation) -> list[Value]:
    """The inputs that XLA cannot drop. A branch or a loop may not need all of its operands."""
    name, inputs = operation.equation.primitive.name, operation.inputs
    return inputs[:1] if name == "cond" else [] if name in program.BODIES else inputs
