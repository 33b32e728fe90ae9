"""Decides where arrays live: in variables, in a recipe, on the stack or in working memory.

StableHLO's arrays never change, but a run cannot afford to copy its tables. So an operation takes
over its operand's buffer whenever nothing else still needs the old contents.
"""

import collections
import math
from collections.abc import Iterable, Sequence

import numpy as np

from sejax._compile.code import UNROLLED, Array, Buffer, Code, Shape, c_type
from sejax._compile.stablehlo import Operation, Value

_STACK_BYTES = 512  # of one array, as a GPU reserves a stack for every thread that it could run
_REPEATED_COST = 2  # a recipe that costs more is not followed twice
_LONGEST_COST = 48  # bounds the depth of recursion


class Memory:
    """What all parts of a kernel share: its source, its constants and its working memory."""

    def __init__(self) -> None:
        self.code = Code()
        self.constants: dict[Buffer, np.ndarray] = {}  # passed in, so the source holds no table
        self.work: list[Buffer] = []
        self.free: list[Buffer] = []  # of `work`
        self.depth = 0  # of the loops around what is being written
        self.copied: list[tuple[int, int]] = []  # the depth and size of each array written whole


class Scope:
    """The arrays of one region that are still needed, and the buffers that it may overwrite."""

    def __init__(
        self, memory: Memory, arrays: dict[Value, Array], writable: Iterable[Array] = ()
    ) -> None:
        self.memory, self.code, self.arrays = memory, memory.code, arrays
        self.uses: collections.Counter[Value] = collections.Counter()  # after this operation
        self._writable = {array.buffer for array in writable}
        self._borrowed: list[Buffer] = []  # from the working memory

    def allocate(self, shape: Shape, dtype: np.dtype) -> Array:
        """Make room for an array, which lasts until the next `release` unless it is kept."""
        size, memory = math.prod(shape), self.memory
        buffer = Buffer(self.code.name("b"), dtype, size)
        if buffer.bytes <= _STACK_BYTES:
            self.code.line(f"{c_type(dtype)} {buffer.name}[{max(size, 1)}];")
        else:
            memory.copied.append((memory.depth, size))
            spare = [one for one in memory.free if (one.dtype, one.size) == (dtype, size)]
            if spare:
                memory.free.remove(buffer := spare[-1])
            else:
                memory.work.append(buffer)
            self._borrowed.append(buffer)
        self._writable.add(buffer)
        return self.code.contents(buffer, shape)

    def release(self, kept: Iterable[Array] = ()) -> None:
        """Give back the working memory that no `kept` array reads."""
        if self._borrowed:
            needed = set().union(*(array.reads for array in kept))
            self.memory.free += [buffer for buffer in self._borrowed if buffer not in needed]
            self._borrowed = [buffer for buffer in self._borrowed if buffer in needed]

    def copy(self, array: Array) -> Array:
        self.code.fill(target := self.allocate(array.shape, array.dtype), array)
        return target

    def computed(self, array: Array) -> Array:
        """The same array, in a form that costs nothing to read again."""
        return self.copy(array) if array.cost else array

    def keep(self, value: Value, array: Array) -> None:
        """Note a value's array, which is computed now if its recipe would be wasteful."""
        is_table = array.buffer and value.size > 1
        if value.size <= UNROLLED and (array.cost or array.reads) and not is_table:
            elements = [self.code.element(array, index) for index in self.code.indices(array.shape)]
            array = self.code.scalars(array.shape, array.dtype, elements)
        elif array.cost > (_REPEATED_COST if self.uses[value] > 1 else _LONGEST_COST):
            array = self.copy(array)
        self.arrays[value] = array

    def take_over(self, value: Value, operation: Operation) -> Array | None:
        """Give the value's own buffer for the operation to overwrite, unless that needs a copy."""
        array = self.arrays[value]
        if array.buffer not in self._writable or self.uses[value]:
            return None
        readers = [one for one, own in self.arrays.items() if array.buffer in own.reads]
        readers.remove(value)
        if operation.inputs.count(value) > 1 or sum(one.size for one in readers) >= value.size:
            return None
        for reader in readers:
            self.arrays[reader] = self.copy(self.arrays[reader])
        return array

    def overwritable(self, value: Value, operation: Operation) -> Array:
        """A buffer that holds the value, and that the operation may overwrite."""
        return self.take_over(value, operation) or self.copy(self.arrays[value])

    def assign(self, targets: Sequence[Array], sources: Sequence[Array]) -> None:
        """Overwrite the targets all at once, though the sources may read them."""
        pending = {t: s for t, s in zip(targets, sources, strict=True) if t.buffer is not s.buffer}

        def readers(target: Array) -> list[Array]:
            return [
                other
                for other, source in pending.items()
                if target.buffer in (source.reads_elsewhere if other is target else source.reads)
            ]

        while pending:
            target = next((one for one in pending if not readers(one)), next(iter(pending)))
            for reader in readers(target):
                pending[reader] = self.copy(pending[reader])
            self.memory.copied.append((self.memory.depth, target.size))
            self.code.fill(target, pending.pop(target))

    def written(self, target: Array) -> Array:
        """The array that a buffer holds, now that it has been written to."""
        assert target.buffer is not None
        return self.code.contents(target.buffer, target.shape)
