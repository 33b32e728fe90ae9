"""Translates a StableHLO module to the C source of a kernel, which serves a CPU and CUDA alike."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sejax._compile import operations, stablehlo
from sejax._compile.code import Buffer, Memory, Scope, c_type

_ALIGNMENT = 64  # bytes
_LARGEST = 2**31 - 1  # elements, as a GPU's indices have 32 bits


class Translation(NamedTuple):
    """A kernel's source, and how to call it: with the arguments, and then the constants."""

    source: str
    constants: list[np.ndarray]
    work: list[int]  # the bytes of each buffer in the working memory
    aliases: dict[int, int]  # from each argument that is updated in place to its result
    copied: list[tuple[int, int]]  # as in `Memory`

    @property
    def work_bytes(self) -> int:
        """The size of one run's working memory."""
        return _offsets(self.work)[-1]


def translate(module: Any) -> Translation:
    """Translate a module's main function, or raise `Untranslatable`."""
    main, memory = stablehlo.read(module), Memory()
    origins, code = stablehlo.schedule(main), memory.code
    inputs = {value: Buffer(code.name("a"), value.dtype, value.size) for value in main.arguments}
    arrays = {value: code.contents(buffer, value.shape) for value, buffer in inputs.items()}

    # An argument is updated in place. XLA copies it first only if it is needed afterwards.
    aliases: dict[int, int] = {}
    for place, value in enumerate(main.results):
        if (origin := origins.get(value, value)) in inputs and origin.shape == value.shape:
            aliases.setdefault(main.arguments.index(origin), place)
    targets = {place: arrays[main.arguments[argument]] for argument, place in aliases.items()}

    scope = Scope(memory, arrays, targets.values())
    results, work = operations.run(scope, main), memory.work
    for place, result in enumerate(results):
        if place in targets:
            continue
        if result.buffer in work:  # it is computed where XLA expects it
            work.remove(result.buffer)
            targets[place] = result
        else:
            buffer = Buffer(code.name("r"), result.dtype, result.size)
            targets[place] = code.contents(buffer, result.shape)
    outputs = [targets[place] for place in range(len(results))]
    scope.assign(outputs, results)

    given = [*inputs.values(), *memory.constants]
    written = [output.buffer for output in outputs if output.buffer]
    if max(buffer.size for buffer in given + written + work) > _LARGEST:
        raise stablehlo.Untranslatable(f"an array of more than {_LARGEST:,} elements")
    source = _source(code.lines, given, written, work, first_rank=len(outputs[0].shape))
    constants = [*memory.constants.values()]
    return Translation(source, constants, [one.bytes for one in work], aliases, memory.copied)


def _offsets(sizes: Iterable[int]) -> list[int]:
    """Where each buffer starts in the working memory, and where that ends."""
    return [0, *itertools.accumulate(size + -size % _ALIGNMENT for size in sizes)]


def _source(
    lines: list[str],
    given: list[Buffer],
    written: list[Buffer],
    work: list[Buffer],
    first_rank: int,
) -> str:
    """Wrap the statements in a function, which `runtime.h` calls for each run.

    Each buffer is a parameter, as only there do compilers trust that two never overlap.
    """
    arrays = [*given, *written]
    addresses = {buffer: f"arrays[{place}]" for place, buffer in enumerate(arrays)}
    offsets = _offsets(buffer.bytes for buffer in work)
    addresses |= {buffer: f"(work + {at})" for buffer, at in zip(work, offsets, strict=False)}
    types = {
        buffer: "const " * (buffer not in written and buffer not in work) + c_type(buffer.dtype)
        for buffer in addresses
    }
    parameters = (f"{types[buffer]} *__restrict__ {buffer.name}" for buffer in addresses)
    arguments = (f"({types[buffer]} *){address}" for buffer, address in addresses.items())
    sizes = (str(buffer.bytes) for buffer in arrays)
    source = [
        f"#define ARRAYS {len(arrays)}",
        f"#define ARRAY_BYTES {{{', '.join(sizes)}}}",
        f"#define WORK_BYTES {offsets[-1]}",
        f"#define FIRST_RESULT_RANK {first_rank}",
        '#include "runtime.h"',
        f"KERNEL void compute({', '.join(parameters)}) {{",
        *filter(None, lines),
        "}",
        "FUNCTION void run(char *const *arrays, char *work) {",
        f"compute({', '.join(arguments)});",
        "}\n",
    ]
    return "\n".join(source)
