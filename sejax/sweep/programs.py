"""Compiling a worker's programs, and keeping them between commands.

JAX's own cache finds a program by tracing and lowering it, which takes most of a short sweep. Here,
one that is made of sejax's code alone is found by a description of all that decides it.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from sejax import environment
from sejax._compile import xla
from sejax.results.store import atomic_write

_CACHE_BYTES = 10**9
_PATIENCE = 10  # seconds, as the other process may have been stopped
_CHECKSUM = hashlib.sha256().digest_size
# This compiles in about half the time, and runs about six times slower.
_HASTY = {"xla_backend_optimization_level": 0}
# XLA approximates these, with a last bit that may depend on its optimisations.
_APPROXIMATED = re.compile(r"exp|log|pow$|rsqrt|cbrt|erf|gamma|sin|cos|tan")

_own_code = threading.Event()
_folder: Path | None = None


@functools.cache
def use_compilation_cache() -> None:
    """Keep compilations where JAX is told to, or else in the user's cache."""
    global _folder
    chosen = jax.config.values["jax_compilation_cache_dir"]
    if not jax.config.values["jax_enable_compilation_cache"] or "://" in (chosen or ""):
        return
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    _folder = Path(chosen, "sejax") if chosen else Path(home, "sejax", "jax")
    # A program from JAX's cache loses its machine code when it is stored again.
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()


def note_own_code() -> None:
    """A user's module may patch sejax, so from now on no description is enough."""
    _own_code.set()


def compiled(
    function: Callable[..., Any],
    arguments: tuple,
    device: Any,
    description: Any,  # its `repr` must identify the program
    hasty: bool = False,  # it will run too briefly to repay optimisation
) -> Any:
    """`function`, whose arguments and results are arrays in lists, tuples and dictionaries."""
    with jax.default_device(device):
        traced = functools.cache(lambda: jax.jit(function).trace(*arguments))
        lowered = functools.cache(lambda: traced().lower())
        if _own_code.is_set():
            if any("callback" in name for name in _operations(traced())):
                return lowered().compile()  # it holds Python's objects
            description = description, _folder and lowered().as_text()
        paths = [_path(function.__name__, (description, x), device) for x in (False, True)]
        load = functools.partial(_load, paths[: 1 + hasty], device)
        if program := load():
            return program
        with _after_others(paths[0]):
            if program := load():
                return program
            hasty = hasty and not any(map(_APPROXIMATED.match, _operations(traced())))
            program = lowered().compile(_HASTY if hasty else None)
            if path := paths[hasty]:
                with contextlib.suppress(Exception):  # not every program or device can be stored
                    _write(path, serialize_executable.serialize(program))
    return program


@contextlib.contextmanager
def _after_others(path: Path | None) -> Iterator[None]:
    """Wait for a process that is already compiling this, as it will finish sooner.

    Only the first holds the lock, so the others do not queue if it has stored nothing.
    """
    import filelock

    with contextlib.ExitStack() as stack:
        if path:
            lock = filelock.FileLock(path.with_name(f"{path.name}.lock"))
            with contextlib.suppress(OSError, NotImplementedError):  # a timeout is an OSError
                try:
                    stack.enter_context(lock.acquire(blocking=False))
                    stack.callback(_remove, lock.lock_file)
                except filelock.Timeout:
                    with lock.acquire(timeout=_PATIENCE, poll_interval=0.01):
                        _remove(lock.lock_file)
        yield


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)


def _load(paths: Sequence[Path | None], device: Any) -> Any:
    for path in paths:
        with contextlib.suppress(Exception):  # whatever is wrong with an entry, it is replaced
            if stored := _read(path):
                loading = {"backend": device.client, "execution_devices": [device]}
                with jax.enable_x64(True):  # or JAX 0.12 narrows the program's float64 constants
                    program = serialize_executable.deserialize_and_load(*stored, **loading)
                    if constants := program._params.const_args:
                        constants[:] = jax.device_put(constants, device)
                return program
    return None


def _operations(traced: Any) -> set[str]:
    return {equation.primitive.name for equation in xla.equations(traced.jaxpr)}


def _path(name: str, description: Any, device: Any) -> Path | None:
    if _folder is None:
        return None
    settings = sorted((k, str(v)) for k, v in jax.config.values.items() if "cache" not in k)
    flags = os.environ.get("XLA_FLAGS"), os.environ.get("LIBTPU_INIT_ARGS")
    target = device.id, device.device_kind, device.client.platform_version, _processor()
    whole = description, environment.versions(), settings, flags, target
    return _folder / f"{name}-{hashlib.sha256(repr(whole).encode()).hexdigest()}-cache"


@functools.cache
def _processor() -> Any:
    """The nodes of a cluster share a home folder, but not always their instructions."""
    try:
        with open("/proc/cpuinfo") as lines:
            first = lines.read(2**14).partition("\n\n")[0].splitlines()
        if found := [x for x in first if x.startswith(("model", "flags", "Features", "CPU part"))]:
            return found
    except OSError:
        pass
    return platform.machine(), platform.node()


def _read(path: Path | None) -> Any:
    """Like JAX's entries these hold machine code, and are as trusted as their folder."""
    content = path.read_bytes() if path else b""
    if not path or hashlib.sha256(content[_CHECKSUM:]).digest() != content[:_CHECKSUM]:
        return None
    with contextlib.suppress(OSError):
        path.touch()  # the least recently used go first
    return pickle.loads(content[_CHECKSUM:])


def _write(path: Path, value: Any) -> None:
    content = pickle.dumps(value)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as stream:
        stream.write(hashlib.sha256(content).digest() + content)
    room = _CACHE_BYTES
    entries = {entry: entry.stat() for entry in path.parent.glob("*-cache")}
    for entry in sorted(entries, key=lambda entry: -entries[entry].st_mtime):
        room -= entries[entry].st_size
        if room < 0:
            entry.unlink()
