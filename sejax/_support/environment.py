"""What decides a run's numbers besides its game, learner and key: versions and JAX's settings."""

import contextlib
import functools
import hashlib
import platform
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import sejax

# Matched by name, so that a setting that JAX adds is covered too.
_DECIDES_NUMBERS = re.compile("enable_x64|random|prng_impl|threefry_part|gumbel|matmul_precision")

_lacks_kernels = False


def versions() -> dict[str, str]:
    import jax
    import jaxlib
    import numpy

    found = {module.__name__: module.__version__ for module in (sejax, jax, jaxlib, numpy)}
    # Kernels take `exp` and its like from the C library. XLA has its own, and other sums too.
    arithmetic = "XLA" if _lacks_kernels else " ".join(platform.libc_ver()).strip() or sys.platform
    found |= {"python": platform.python_version(), "arithmetic": arithmetic}
    return found | {"source": source_digest()}


def note_lack_of_kernels() -> None:
    """Record that this process has had to leave a kernel's work to XLA."""
    global _lacks_kernels
    _lacks_kernels = True


@functools.cache
def source_digest() -> str:
    """Hash the source, to tell apart two checkouts with the same version number."""
    package, hasher = Path(__file__).parent, hashlib.sha256()
    files = *package.rglob("*.py"), *package.rglob("*.h")
    for name in sorted(path.relative_to(package).as_posix() for path in files):
        hasher.update(name.encode() + (package / name).read_bytes().replace(b"\r\n", b"\n"))
    return hasher.hexdigest()[:12]


def settings() -> dict[str, Any]:
    """The values on this thread of JAX's settings for precision and for random numbers."""
    import jax

    values = jax.config.values.items()
    return {name: value for name, value in values if _DECIDES_NUMBERS.search(name)}


@contextlib.contextmanager
def applied(wanted: Mapping[str, Any]) -> Iterator[None]:
    """Give these of JAX's settings their values on this thread. Any that it lacks are ignored."""
    import jax

    from sejax._support import compat

    with contextlib.ExitStack() as stack:
        for name, value in jax.config.values.items():
            if wanted.get(name, value) != value:
                stack.enter_context(compat.setting_on_this_thread(name, wanted[name]))
        yield
