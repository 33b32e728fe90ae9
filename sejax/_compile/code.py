"""Writes C source, and decides where its arrays live: in variables, a recipe or memory.

StableHLO's arrays never change, but a run cannot afford to copy its tables. So an operation takes
over its operand's buffer whenever nothing else still needs the old contents.
"""

import collections
import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sejax._compile.stablehlo import Operation, Value

UNROLLED = 16  # an array with up to this many elements is held as separate variables
_SHORT_LOOP = 64  # the compiler may unroll an innermost loop up to this length. It is slow at that.
_STACK_BYTES = 512  # of one array, as a GPU reserves a stack for every thread that it could run
_REPEATED_COST = 2  # a recipe that costs more is not followed twice
_LONGEST_COST = 48  # bounds the depth of recursion

Shape = tuple[int, ...]
Index = tuple[Any, ...]  # for each axis an `int` or an `Offset`


class Offset(str):
    """A C expression for a position in an array, with arithmetic that leaves out 0 and 1."""

    def __add__(self, other: Any) -> Any:
        return self if other == 0 else Offset(f"({self} + {other})")

    def __mul__(self, factor: Any) -> Any:
        return 0 if factor == 0 else self if factor == 1 else Offset(f"{self} * {factor}")

    __radd__, __rmul__ = __add__, __mul__


@dataclass(eq=False, slots=True)
class Buffer:
    """A piece of memory that the C source knows by name."""

    name: str
    dtype: np.dtype
    size: int

    @property
    def bytes(self) -> int:
        return self.size * self.dtype.itemsize


@dataclass(eq=False, slots=True)
class Array:
    """An array's contents, as a recipe for any one element. Call `Code.element` to follow it.

    A recipe that combines other arrays needs no memory, and runs in its user's loop.
    """

    shape: Shape
    dtype: np.dtype
    recipe: Callable[[Index], str]  # writes what statements it needs, and gives a variable
    cost: int = 0  # of following it, in simple operations
    buffer: Buffer | None = None  # if the array is the whole of one
    reads: frozenset[Buffer] = frozenset()  # these must not change while it is needed
    reads_elsewhere: frozenset[Buffer] = frozenset()  # at other positions than the element's own

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def c_type(dtype: np.dtype) -> str:
    return _C_TYPES[dtype]


_C_TYPES = {np.dtype(bool): "bool", np.dtype("f4"): "float", np.dtype("f8"): "double"} | {
    np.dtype(f"{kind}{bits}"): f"{kind}{bits}_t"
    for kind in ("int", "uint")
    for bits in (8, 16, 32, 64)
}


def literal(number: Any, dtype: np.dtype) -> str:
    """Write a number in C, exactly and with this type."""
    if dtype.kind != "f":
        return f"({c_type(dtype)}){int(number) % 2**64}ULL"
    number = float(number)
    special = {math.inf: "INFINITY", -math.inf: "-INFINITY"}
    return f"({c_type(dtype)}){'NAN' if math.isnan(number) else special.get(number, number.hex())}"


def position(index: Index, shape: Shape) -> Any:
    """The place of an element in row-major order."""
    return sum(at * stride for at, stride in zip(index, strides(shape), strict=True))


def strides(shape: Shape) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


class Code:
    """The statements of one C function."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._numbers = itertools.count()
        self._variables: dict[Any, str] = {}  # what the enclosing blocks have computed

    def name(self, prefix: str) -> str:
        return f"{prefix}{next(self._numbers)}"

    def line(self, text: str) -> None:
        self.lines.append(text)

    def let(self, dtype: np.dtype, expression: str) -> str:
        """Evaluate an expression here, and give the variable that holds it."""
        self.line(f"const {c_type(dtype)} {(name := self.name('t'))} = {expression};")
        return name

    def variable(self, dtype: np.dtype, first: str) -> str:
        """Declare a variable that can be assigned to."""
        self.line(f"{c_type(dtype)} {(name := self.name('v'))} = {first};")
        return name

    def offset(self, expression: str) -> Offset:
        """Evaluate a position here. It must be computed from constants."""
        if expression not in self._variables:
            self._variables[expression] = name = Offset(self.name("p"))
            self.line(f"const index_t {name} = {expression};")
        return Offset(self._variables[expression])

    def element(self, array: Array, index: Index = ()) -> str:
        """The variable or literal that holds one element."""
        if (key := (array, index)) not in self._variables:
            self._variables[key] = array.recipe(index)
        return self._variables[key]

    @contextlib.contextmanager
    def block(self, header: str) -> Iterator[None]:
        self.line(f"{header} {{")
        known = len(self._variables)
        yield
        while len(self._variables) > known:
            self._variables.popitem()
        self.line("}")

    def indices(self, shape: Sequence[int]) -> Iterator[Index]:
        """Visit each element: one by one if there are few, or else once, inside of loops."""
        if math.prod(shape) <= UNROLLED:
            yield from itertools.product(*map(range, shape)) if all(shape) else ()
            return
        index = tuple(Offset(self.name("i")) if length > 1 else 0 for length in shape)
        axes = [(at, length) for at, length in zip(index, shape, strict=True) if length > 1]
        loops = [f"ROLLED for (index_t {i} = 0; {i} < {n}; {i}++)" for i, n in axes]
        if axes[-1][1] <= _SHORT_LOOP:
            loops[-1] = loops[-1].removeprefix("ROLLED ")
        with self.block(" ".join(loops)):
            yield index

    def scalars(self, shape: Shape, dtype: np.dtype, elements: Sequence[str]) -> Array:
        """Make an array of variables or literals, in row-major order."""
        name, declaration = self.name("s"), len(self.lines)
        self.line("")  # they are put into memory only if some index is not known yet

        def recipe(index: Index) -> str:
            at = position(index, shape)
            if isinstance(at, int) or len(set(elements)) == 1:
                return elements[at if isinstance(at, int) else 0]
            self.lines[declaration] = f"const {c_type(dtype)} {name}[] = {{{', '.join(elements)}}};"
            return self.let(dtype, f"{name}[{at}]")

        return Array(shape, dtype, recipe)

    def contents(self, buffer: Buffer, shape: Shape) -> Array:
        """View what a buffer holds now. After a write to it, make a new view."""

        def load(index: Index) -> str:
            return self.let(buffer.dtype, f"{buffer.name}[{position(index, shape)}]")

        return Array(shape, buffer.dtype, load, 0, buffer, frozenset([buffer]))

    def store(self, target: Array, index: Index, element: str) -> None:
        assert target.buffer is not None
        self.line(f"{target.buffer.name}[{position(index, target.shape)}] = {element};")

    def fill(self, target: Array, source: Array) -> None:
        for index in self.indices(source.shape):
            self.store(target, index, self.element(source, index))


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
