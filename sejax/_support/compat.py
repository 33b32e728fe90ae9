"""Every use of a name that JAX does not promise to keep.

When an upgrade breaks sejax, look here first. tests/support/test_compat.py has a test for each
function, which fails if it stops having its effect.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax._src import compilation_cache as cache_internals
from jax._src import config, core
from jax.experimental.compilation_cache import compilation_cache
from jax.interpreters import partial_eval


def float64_allowed() -> contextlib.AbstractContextManager[Any]:
    """Let code that asks for float64 have it, and leave every default type as it is."""
    return config.explicit_x64_dtypes("allow")


def setting_on_this_thread(name: str, value: Any) -> contextlib.AbstractContextManager[Any]:
    """Give one of `jax.config`'s settings this value. JAX exports few of these context managers."""
    setting: Any = config.config._value_holders[name]
    return setting(value)


def reopen_compilation_cache() -> None:
    """Have JAX read the settings of its persistent cache again. Otherwise it does so only once."""
    compilation_cache.reset_cache()


@contextlib.contextmanager
def unreadable_cache_entries(discard: Callable[[str], None]) -> Iterator[None]:
    """Within this, an entry that JAX cannot load is a miss, and `discard` gets its file's name."""
    read = cache_internals.get_executable_and_time

    def read_or_discard(key: str, *arguments: Any, **named: Any) -> Any:
        try:
            return read(key, *arguments, **named)
        except Exception:
            discard(f"{key}-cache")
            return None, None

    cache_internals.get_executable_and_time = read_or_discard  # type: ignore[assignment]
    try:
        yield
    finally:
        cache_internals.get_executable_and_time = read


def is_inside_transformation() -> bool:
    """Whether the caller is being traced by `jit`, `vmap`, `grad` or the like."""
    return not core.trace_state_clean()


def node_types(tree: Any) -> tuple[type, ...]:
    """The classes of a pytree's nodes. In JAX 0.10, dataclasses of one shape have equal trees."""

    def types(structure: Any) -> Iterator[type]:
        if data := structure.node_data():
            yield data[0]
        for child in structure.children():
            yield from types(child)

    return tuple(types(jax.tree.structure(tree)))


def inputs_used(jaxpr: Any) -> list[bool]:
    """For each of a jaxpr's inputs, whether any output can depend on it."""
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]


def never_expanded(primitive: Any) -> None:
    """Have JAX leave a primitive as it is, even if its jaxpr holds operations that JAX expands."""
    primitive.is_high = lambda *_, **__: False


def on_unused_results(primitive: Any, without: Callable[[Sequence[bool], Any], Any]) -> None:
    """Have JAX drop a primitive's unused results. `without(used, parameters)` gives new ones."""

    def rule(used: Sequence[bool], *rest: Any) -> tuple[list[bool], Any]:
        equation = rest[-1]  # what comes before it depends on JAX's version
        if not any(used) and not equation.effects:
            return [False] * len(equation.invars), None
        results = [*itertools.compress(equation.outvars, used)]
        smaller = equation.replace(outvars=results, params=without(used, equation.params))
        return [True] * len(equation.invars), smaller

    partial_eval.dce_rules[primitive] = rule


def bind(equation: Any, arrays: Sequence[Any]) -> Sequence[Any]:
    """Apply a jaxpr equation's primitive to `arrays`."""
    bound = equation.primitive.get_bind_params(equation.params)
    functions, parameters = ((), bound) if isinstance(bound, dict) else bound
    with equation.ctx.manager:
        results = equation.primitive.bind(*functions, *arrays, **parameters)
    return results if equation.primitive.multiple_results else [results]


def mesh_axes_released(mesh: jax.sharding.AbstractMesh) -> contextlib.AbstractContextManager[Any]:
    """Let a `shard_map` use the mesh's axes, even those that an enclosing `vmap` maps over."""
    return core.remove_explicit_mesh_axis_names(mesh.explicit_axes)
