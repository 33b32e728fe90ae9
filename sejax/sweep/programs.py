"""Keeping compiled programs between commands.

JAX's own cache finds a program by tracing and lowering it, which takes most of a short sweep. One
that is made of sejax's code alone is also kept under a description of all that decides it.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import threading
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from sejax import environment
from sejax.results.store import atomic_write

_CACHE_BYTES = 10**9  # for each of the two caches
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")
_CHECKSUM = hashlib.sha256().digest_size

_own_code = threading.Event()
_warnings_lock = threading.RLock()  # the filters belong to the whole process


@functools.cache
def use_compilation_cache() -> None:
    """Keep compilations where JAX is told to, or else in the user's cache."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        folder = Path(home, "sejax", "jax")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:  # a read-only home: compile every time
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _mend_or(warnings.showwarning)


def note_own_code() -> None:
    """A user's module may patch sejax, so from now on no description is enough."""
    _own_code.set()


def compiled(function: Callable[..., Any], arguments: tuple, device: Any, description: Any) -> Any:
    """`function`, compiled for `device`. The `repr` of `description` must identify it."""
    path = _path(function.__name__, (description, device.id, device.device_kind, _client(device)))
    with contextlib.suppress(Exception):  # whatever is wrong with an entry, it is replaced
        if stored := _read(path):
            loading = {"backend": device.client, "execution_devices": [device]}
            return serialize_executable.deserialize_and_load(*stored, **loading)
    with jax.default_device(device):
        program = jax.jit(function).lower(*arguments).compile()
    if path:
        with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            _write(path, serialize_executable.serialize(program))
    return program


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[Warning]]:
    """Collect the warnings that are meant for users, rather than show them."""
    found: list[Warning] = []
    with _warnings_lock, warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        _mend_or(lambda message, *_: found.append(message))
        yield found


def _mend_or(show: Callable[..., Any]) -> None:
    """JAX warns of a damaged entry but never overwrites one, so remove it before it is written."""

    def show_or_mend(message: Any, *details: Any, **options: Any) -> None:
        unreadable = _UNREADABLE.match(str(message))
        if not (unreadable and _remove_damaged(unreadable[1])):
            show(message, *details, **options)

    warnings.filterwarnings("always", _UNREADABLE.pattern)
    warnings.showwarning = show_or_mend


def _remove_damaged(name: str) -> bool:
    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    try:
        for path in folder.glob(f"{name}-*-cache"):
            try:
                zlib.decompress(path.read_bytes())
            except (zlib.error, FileNotFoundError):  # or in another compression, and costs time
                path.unlink(missing_ok=True)
                path.with_name(f"{path.name.removesuffix('cache')}atime").unlink(missing_ok=True)
    except OSError:
        return False
    return folder.is_dir()


def _path(name: str, description: Any) -> Path | None:
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    enabled = folder and settings["jax_enable_compilation_cache"] and "://" not in folder
    if not enabled or _own_code.is_set():
        return None
    chosen = sorted((key, str(value)) for key, value in settings.items() if "cache" not in key)
    flags = os.environ.get("XLA_FLAGS"), os.environ.get("LIBTPU_INIT_ARGS")
    whole = description, environment.versions(), chosen, flags, _processor()
    return Path(folder, "sejax", f"{name}-{hashlib.sha256(repr(whole).encode()).hexdigest()}-cache")


def _client(device: Any) -> tuple[str, str]:
    return device.client.platform, device.client.platform_version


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
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as stream:
            stream.write(hashlib.sha256(content).digest() + content)
        room = _CACHE_BYTES
        entries = {entry: entry.stat() for entry in path.parent.glob("*-cache")}
        for entry in sorted(entries, key=lambda entry: -entries[entry].st_mtime):
            room -= entries[entry].st_size
            if room < 0:
                entry.unlink()
