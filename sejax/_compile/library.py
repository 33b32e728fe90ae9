"""Compiles a kernel's source to a shared library, keeps it in the user's cache, and loads it."""

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jaxlib

from sejax._support import cache
from sejax._support.files import atomic_write

_HEADER = Path(__file__).with_name("runtime.h")
# Exact ties decide what a learner explores, so no multiplication may be fused with an addition.
_C_FLAGS = "-O2 -g0 -w -ffp-contract=off -fno-math-errno -fno-trapping-math -shared -fPIC"
_CUDA_FLAGS = "-x cu -O2 -w -fmad=false -shared -Xcompiler -fPIC"

_handlers: dict[str, Any] = {}


class BuildError(Exception):
    """A kernel cannot be built or loaded. The arguments are the cause and fix, and any details."""


def load(source: str, target: str) -> str:
    """Make a kernel known to XLA on the `target` platform, and give the name to call it by."""
    command = _cuda_command() if target == "cuda" else _c_command()
    return _load(source, target, command, cache.default_folder() / "kernels")


@functools.cache
def _load(source: str, target: str, command: tuple[str, ...], folder: Path) -> str:
    if problem := cache.why_unfit(folder):
        raise BuildError(
            f"kernels cannot be kept in {folder}: {problem}. Set XDG_CACHE_HOME to a folder that "
            "only you can write to."
        )
    compiler = Path(command[0]).stat()
    identity = source, _HEADER.read_text(), command, compiler.st_size, compiler.st_mtime_ns
    key = _digest(repr((identity, jaxlib.__version__, _processor())).encode())
    try:
        # Loading a damaged library could crash the process, so its name vouches for its content.
        kept = (p for p in folder.glob(f"{key}-*") if p.stem == f"{key}-{_digest(p.read_bytes())}")
        handler = ctypes.CDLL(str(next(kept, None) or _build(source, command, folder, key))).handler
    except (OSError, AttributeError) as error:
        cause = f"a kernel cannot be written to {folder} and loaded. Set XDG_CACHE_HOME elsewhere."
        raise BuildError(cause, f"({error})") from None
    name = f"sejax_{key}"
    handler = _handlers.setdefault(name, handler)  # XLA refuses a second one, as another thread's
    xla_platform = "CUDA" if target == "cuda" else target
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform=xla_platform)
    return name


def _build(source: str, command: tuple[str, ...], folder: Path, key: str) -> Path:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "kernel.c").write_text(source)
        includes = f"-I{_HEADER.parent}", f"-I{jax.ffi.include_dir()}"
        # Zig would keep a second copy of everything, without a limit.
        caches = dict.fromkeys(["ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"], scratch)
        done = subprocess.run(
            [*command, *includes, "kernel.c", "-o", "kernel.so"],
            cwd=scratch,
            env=os.environ | caches,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
        )
        if done.returncode or not (built := Path(scratch, "kernel.so")).exists():
            cause = f"the compiler {command[0]} failed. Mend it, or use another."
            raise BuildError(cause, done.stderr[:500])
        content = built.read_bytes()
    cache.trim(folder, "*.so")
    with atomic_write(path := folder / f"{key}-{_digest(content)}.so") as stream:
        os.chmod(stream.name, 0o700)
        stream.write(content)
    return path


def _c_command() -> tuple[str, ...]:
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    if chosen := os.environ.get("CC", "").strip():
        name, *options = chosen.split()
        if not (found := shutil.which(name)):
            raise BuildError(f"CC names {name}, which was not found. Unset CC, or correct it.")
        options.append("-march=native" if is_x86 else "-mcpu=native")
    else:
        if not (found := shutil.which("zig", path=_package_path("ziglang"))):
            raise BuildError("there is no C compiler. Run `pip install ziglang`, or set CC.")
        # For a state's few entries, the gathers of x86 are slower than plain loads.
        options = ["cc", "-mcpu=native" + "+prefer_no_gather+prefer_no_scatter" * is_x86]
        # Python has loaded the C library already, and Zig would take seconds to prepare its own.
        options += ["-nostdlib"] * (sys.platform == "linux")
    return os.path.abspath(found), *options, *_C_FLAGS.split()


def _cuda_command() -> tuple[str, ...]:
    installed = shutil.which("nvcc", path=_package_path("nvidia", "cu*/bin"))
    if not (found := shutil.which("nvcc") or installed):
        raise BuildError(
            'there is no nvcc. Run `pip install "jax[cuda13]"`, or put one on the PATH.'
        )
    capabilities = set()
    with contextlib.suppress(RuntimeError):  # a program can be lowered for CUDA without a GPU
        capabilities = {
            gpu.compute_capability.replace(".", "") for gpu in jax.local_devices(backend="cuda")
        }
    codes = (f"-gencode=arch=compute_{one},code=sm_{one}" for one in sorted(capabilities))
    return os.path.abspath(found), *_CUDA_FLAGS.split(), *codes, f"-L{Path(found).parents[1]}/lib"


def _package_path(package: str, pattern: str = "") -> str:
    """A search path of a package's folders, or of those in them that match a pattern."""
    spec = importlib.util.find_spec(package)
    folders = [*map(Path, getattr(spec, "submodule_search_locations", None) or ())]
    folders = [one for own in folders for one in own.glob(pattern)] if pattern else folders
    return os.pathsep.join(map(str, folders))


@functools.cache
def _processor() -> str:
    """Describe the instructions that a kernel may use, as unlike machines can share a cache."""
    with contextlib.suppress(OSError):
        if found := re.search(r"^(flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text(), re.M):
            return found[0]
    return platform.node()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
