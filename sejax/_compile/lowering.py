"""What a `kernel` becomes once its platform is known: one foreign call, or else XLA's own code."""

import contextlib
import functools
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from sejax._compile import library, sharding
from sejax._compile.stablehlo import Untranslatable
from sejax._compile.translate import Translation, translate
from sejax._support import environment
from sejax._support.compat import float64_allowed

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
        return emit(_mapped(function, depth, in_turn=True))
    if not platforms:
        return emit(_mapped(function, depth, in_turn=False))
    is_native_cpu = platform == "cpu" and platform in platforms
    # An exported program has to run in other processes.
    is_exported = module.lowering_parameters.for_export
    if HOST in platforms and not (is_native_cpu or is_exported) and _can_serve(platform):
        settings = {"jaxpr": jaxpr, "kept": kept, "platforms": ("cpu",), "depth": depth}
        on_cpu = functools.partial(context.primitive.bind, **settings)
        return emit(_called_back(on_cpu, context.avals_in, context.avals_out))
    is_wanted = platform in platforms and not is_exported
    if is_wanted and (native := _native(jaxpr, kept, platform, depth)):
        return emit(sharding.over_automatic_mesh(native, sharding.mesh_of(context.avals_in), depth))
    with _products_kept_apart(module.module):
        return emit(_mapped(function, depth, in_turn=is_native_cpu))


def eagerly(*operands: Any, jaxpr: Any, kept: Any, depth: int, **_: Any) -> Any:
    """Evaluate the primitive operation by operation, as under `jax.disable_jit`."""
    with jax.enable_x64(True):
        function = _mapped(_of_arrays(jaxpr, kept), depth, in_turn=True)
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


def _like(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=array.weak_type)


# Leaving the function to XLA


def _mapped(function: Callable[..., Any], depth: int, in_turn: bool) -> Callable[..., Any]:
    """Map a function over a batch's axes, for one example after another or for all at once."""
    if not depth:
        return function
    inner = _mapped(function, depth - 1, in_turn)

    def over_first_axis(*operands: Array) -> Any:
        shared = {place: one[0] for place, one in enumerate(operands) if len(one) == 1}
        own = {place: one for place, one in enumerate(operands) if place not in shared}

        def example(own: dict[int, Array]) -> Any:
            return inner(*((own | shared)[place] for place in range(len(operands))))

        if not own:
            return [result[None] for result in example({})]
        return lax.map(example, own) if in_turn else jax.vmap(example)(own)

    return over_first_axis


@contextlib.contextmanager
def _products_kept_apart(module: ir.Module) -> Iterator[None]:
    """Keep XLA from fusing the products that are lowered within this with the sums that follow.

    It may compute an expression twice and fuse only one. Then no action would equal the best.
    """

    def products() -> dict[Any, None]:
        found: dict[Any, None] = {}

        def note(operation: Any) -> Any:
            if operation.name in ("stablehlo.multiply", "stablehlo.divide"):
                found[operation] = None
            return ir.WalkResult.ADVANCE

        module.operation.walk(note)
        return found

    earlier = products()
    yield
    for operation in products().keys() - earlier.keys():
        product = operation.result
        if isinstance(product.type.element_type, ir.FloatType):
            with ir.InsertionPoint.after(operation), operation.location:
                zero = ir.FloatAttr.get(product.type.element_type, 0)
                zeros = stablehlo.constant(ir.DenseElementsAttr.get_splat(product.type, zero))
                equal = stablehlo.ComparisonDirectionAttr.get("EQ")
                is_zero = stablehlo.compare(product, zeros, equal)
                apart = stablehlo.select(is_zero, zeros, product)
            product.replace_all_uses_except(apart, [is_zero.owner.operation, apart.owner.operation])


# Running it on the CPU, for a program on another device


def _can_serve(platform: str) -> bool:
    """Whether JAX has devices both of this platform and of the CPU."""
    try:
        return all(own and jax.local_devices(backend=own) for own in (platform, "cpu"))
    except RuntimeError:
        return False


def _called_back(
    function: Callable[..., Sequence[Array]], operands: Sequence[Any], results: Sequence[Any]
) -> Callable[..., list[Array]]:
    """Make a function of arrays of these types a callback, which compiles it for the CPU."""

    @jax.jit
    def compiled(*words: Array) -> list[Array]:
        with float64_allowed():
            return [*map(_as_words, function(*map(_from_words, words, operands)))]

    def call(*arrays: Array) -> list[Array]:
        like = [jax.ShapeDtypeStruct(one.shape, one.dtype) for one in results]
        types = [jax.eval_shape(_as_words, one) for one in like]
        words = jax.pure_callback(compiled, types, *map(_as_words, arrays))
        return [*map(_from_words, words, results)]

    return call


def _as_words(array: Array) -> Array:
    """Split numbers of 64 bits in two, as a callback would round them unless x64 is on."""
    return lax.bitcast_convert_type(array, np.uint32) if array.dtype.itemsize == 8 else array


def _from_words(words: Array, like: Any) -> Array:
    return lax.bitcast_convert_type(words, like.dtype) if like.dtype.itemsize == 8 else words


# A kernel takes and gives keys as plain arrays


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
