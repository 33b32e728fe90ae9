"""Switching on JAX's persistent compilation cache for a sweep."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from sejax import _compat, cache


@contextlib.contextmanager
def compilation_cache(notify: Callable[[str], None]) -> Iterator[None]:
    """Within this, compiled programs are kept where JAX is told to, or else in the user's cache."""
    chosen = jax.config.values["jax_compilation_cache_dir"]
    if not jax.config.values["jax_enable_compilation_cache"] or "://" in (chosen or ""):
        yield
        return
    folder = Path(chosen or cache.default_folder() / "compiled")
    if problem := cache.why_unfit(folder):
        notify(f"Compiled programs are not kept in {folder}: {problem}.")
        before = _update({"jax_enable_compilation_cache": False})
    else:
        if not chosen:
            cache.trim(folder, "*-cache")
        seconds = {"jax_persistent_cache_min_compile_time_secs": 0.05}
        before = _update({"jax_compilation_cache_dir": str(folder)} | seconds)
    try:
        # A kill or a full disk can cut an entry short, and JAX never writes over one.
        with _compat.unreadable_cache_entries(lambda name: (folder / name).unlink(missing_ok=True)):
            yield
    finally:
        _update(before)


def _update(settings: dict[str, Any]) -> dict[str, Any]:
    before = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    _compat.reopen_compilation_cache()
    return before
