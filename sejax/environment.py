"""What decides a run's numbers besides its game, learner and key: versions and JAX's settings."""

import contextlib
import functools
import hashlib
import platform
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import sejax

# These travel with each game, and hold while it is built and played. Each has its default.
TRAVELLING = {
    "threefry_partitionable": True,
    "default_prng_impl": "threefry2x32",
    "default_matmul_precision": None,
}
# These can be set only for a whole process, so all the processes of a sweep must agree.
PER_PROCESS = {"random_seed_offset": 0, "high_dynamic_range_gumbel": False}


def versions() -> dict[str, str]:
    import jax
    import jaxlib
    import numpy

    found = {module.__name__: module.__version__ for module in (sejax, jax, jaxlib, numpy)}
    return found | {"python": platform.python_version(), "source": source_digest()}


@functools.cache
def source_digest() -> str:
    """Tells apart two checkouts of sejax that have the same version number."""
    package, hasher = Path(sejax.__file__).parent, hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        hasher.update(name.encode() + (package / name).read_bytes().replace(b"\r\n", b"\n"))
    return hasher.hexdigest()[:12]


def settings() -> tuple[bool, dict[str, Any]]:
    """Whether x64 is on, and the other settings that are not at their defaults."""
    import jax

    values, defaults = jax.config.values, TRAVELLING | PER_PROCESS
    current = {name: values.get(f"jax_{name}", default) for name, default in defaults.items()}
    changed = {name: value for name, value in current.items() if value != defaults[name]}
    return bool(values["jax_enable_x64"]), changed


@contextlib.contextmanager
def applied(x64: bool, changed: Mapping[str, Any]) -> Iterator[None]:
    """Take on what `settings` gave elsewhere, on this thread."""
    import jax

    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(x64))
        for name, default in TRAVELLING.items():
            if hasattr(jax, name):  # JAX may drop a switch, and keep its default
                stack.enter_context(getattr(jax, name)(changed.get(name, default)))
        yield
