"""What a `kernel` becomes once its platform is known: one foreign call, or else XLA's own code."""

import functools
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import mlir

from sejax import environment
from sejax._compile import library, on_host, on_xla, sharding
from sejax._compile.stablehlo import Untranslatable
from sejax._compile.translate import Translation, translate

# JAX has no special rules for this platform, so it expresses all that it can in plain StableHLO.
_C = "c"
HOST = "host"  # among a kernel's platforms, it asks for the CPU wherever the program runs

_translations: weakref.WeakKeyDictionary[Any, dict[Any, Translation]] = weakref.WeakKeyDictionary()
_reported: set[str] = set()


class KernelWarning(UserWarning):
    """The warning that a computation runs on XLA, where it is right but slow, and why.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", sejax.KernelWarning)
    """


def _like(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=array.weak_type)


def lower(
    context: Any, *operands: Any, jaxpr: Any, kept: Any, platforms: Sequence[str], depth: int
) -> Any:
    """The primitive's lowering rule."""
    module, function = context.module_context, _of_arrays(jaxpr, kept)
    platform = module.platforms[0] if len(module.platforms) == 1 else ""

    def emit(function: Callable[..., Any]) -> Any:
        with jax.enable_x64(True):  # or JAX would narrow float64 in its own rules
            return mlir.lower_fun(_with_keys(function, jaxpr, kept))(context, *operands)

    if platform == _C:
        return emit(on_xla.mapped(function, depth, in_turn=True))
    if not platforms:
        return emit(on_xla.mapped(function, depth, in_turn=False))
    is_native_cpu = platform == "cpu" and platform in platforms
    # An exported program has to run in other processes.
    is_exported = module.lowering_parameters.for_export
    if HOST in platforms and not (is_native_cpu or is_exported) and on_host.can_serve(platform):
        settings = {"jaxpr": jaxpr, "kept": kept, "platforms": ("cpu",), "depth": depth}
        on_cpu = functools.partial(context.primitive.bind, **settings)
        return emit(on_host.called_back(on_cpu, context.avals_in, context.avals_out))
    is_wanted = platform in platforms and not is_exported
    if is_wanted and (native := _native(jaxpr, kept, platform, depth)):
        return emit(sharding.over_automatic_mesh(native, sharding.mesh_of(context.avals_in), depth))
    with on_xla.products_kept_apart(module.module):
        return emit(on_xla.mapped(function, depth, in_turn=is_native_cpu))


def eagerly(*operands: Any, jaxpr: Any, kept: Any, depth: int, **_: Any) -> Any:
    """Evaluate the primitive operation by operation, as under `jax.disable_jit`."""
    with jax.enable_x64(True):
        function = on_xla.mapped(_of_arrays(jaxpr, kept), depth, in_turn=True)
        return _with_keys(function, jaxpr, kept)(*operands)


def translated(jaxpr: Any, kept: tuple[int, ...]) -> Translation:
    """Translate a traced function with these of its results, or raise `Untranslatable`."""
    if jaxpr.effects:
        raise Untranslatable("a callback, such as jax.debug.print")
    known = _translations.setdefault(jaxpr, {})
    if kept not in known:
        # Large constants stay in the module, where the translator finds their values.
        settings = {"jax_enable_x64": True, "jax_embedded_constants_max_bytes": 2**62}
        with environment.applied(settings):
            types = jax.eval_shape(lambda *arrays: _key_data(arrays), *map(_like, jaxpr.in_avals))
            traced = jax.jit(_of_arrays(jaxpr, kept), keep_unused=True).trace(*types)
            try:
                module = traced.lower(lowering_platforms=(_C,)).compiler_ir("stablehlo")
            except (NotImplementedError, ValueError) as error:
                raise Untranslatable(f"an operation that needs a library ({error})") from None
        known[kept] = translate(module)
    return known[kept]


def _native(jaxpr: Any, kept: Any, platform: str, depth: int) -> Callable[..., Any] | None:
    """Build the function's kernel, and give a function that calls it. Failing that, warn."""
    try:
        translation = translated(jaxpr, kept)
        target = library.load(translation.source, platform)
    except Untranslatable as error:
        _warn_once(f"no kernel can hold {error}.")
        return None
    except library.BuildError as error:
        environment.note_lack_of_kernels()
        _warn_once(*error.args)
        return None
    constants, aliases = translation.constants, translation.aliases

    def call(*operands: Array) -> Any:
        batch = sharding.batch_shape(operands, depth)
        arrays: list[Any] = [*operands, *(one[(None,) * depth] for one in constants)]
        for place in aliases:
            arrays[place] = jnp.broadcast_to(arrays[place], batch + arrays[place].shape[depth:])
        types = jax.eval_shape(_key_data, [_like(jaxpr.out_avals[place]) for place in kept])
        results = [jax.ShapeDtypeStruct(batch + one.shape, one.dtype) for one in types]
        threads = batch if platform == "cuda" else ()
        work = jax.ShapeDtypeStruct((*threads, max(translation.work_bytes, 1)), np.uint8)
        foreign = jax.ffi.ffi_call(target, [*results, work], input_output_aliases=aliases)
        return foreign(*arrays)[:-1]

    return call


def _warn_once(cause: str, details: str = "") -> None:
    if cause not in _reported:
        _reported.add(cause)
        message = f"sejax runs on XLA, which is slower, as {cause} {details}"
        warnings.warn(message.rstrip(), KernelWarning, stacklevel=1)


def _of_arrays(jaxpr: Any, kept: Sequence[int]) -> Callable[..., list[Array]]:
    """A traced function's `kept` results, as a function that has plain arrays in place of keys."""

    def function(*arrays: Array) -> list[Array]:
        results = core.jaxpr_as_fun(jaxpr)(*_as_keys(arrays, jaxpr.in_avals))
        # A constant may come back as one of Python's numbers.
        return _key_data([jnp.asarray(results[at], jaxpr.out_avals[at].dtype) for at in kept])

    return function


def _with_keys(function: Callable[..., Any], jaxpr: Any, kept: Sequence[int]) -> Callable[..., Any]:
    types = [jaxpr.out_avals[place] for place in kept]
    return lambda *operands: _as_keys(function(*_key_data(operands)), types)


def _key_data(arrays: Sequence[Array]) -> list[Array]:
    return [jax.random.key_data(array) if _is_key(array) else array for array in arrays]


def _as_keys(arrays: Sequence[Array], types: Sequence[Any]) -> list[Array]:
    return [
        jax.random.wrap_key_data(array, dtype=own.dtype) if _is_key(own) else array
        for array, own in zip(arrays, types, strict=True)
    ]


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
