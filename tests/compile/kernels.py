"""Finding out, without a clock, how many kernels XLA's CPU backend makes of a program."""

import tempfile
from pathlib import Path

import jax


def count_kernels(function, *arguments):
    """XLA writes an object file for each. Its runtime dispatches every one of them separately."""
    with tempfile.TemporaryDirectory() as folder:
        jax.jit(function).lower(*arguments).compile({"xla_dump_to": folder})
        return len(list(Path(folder).glob("*.o")))
