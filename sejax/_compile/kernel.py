"""`kernel`: a JAX primitive that stands for a traced function, and its rules for `vmap` and `grad`.

Its parameters are the function's `jaxpr`, which of that one's results are `kept`, the `platforms`
on which to translate it, and the `depth` of the batch. Every operand starts with that many axes,
and has the length 1 on those along which it is shared.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from sejax._compile import lowering, sharding
from sejax._support import compat

T = TypeVar("T")

EVERYWHERE = "cpu", "cuda"
CPU_ONLY = ("cpu",)  # for work on whole tables, which is too much for one thread of a GPU
ON_HOST = (*EVERYWHERE, lowering.HOST)  # for long scalar loops, which a GPU hands to the CPU


def kernel(function: Callable[..., T], platforms: Sequence[str] = EVERYWHERE) -> Callable[..., T]:
    """Make a function of pytrees one native call, also under `vmap`. Call it under `jit`.

    Any float64 in the function stays so while x64 is off. Inside another kernel it becomes a part
    of that one.

    Args:
        function: a function in plain JAX.
        platforms: where to run it natively: on a CPU one example after another, and with CUDA on a
            thread for each. Elsewhere XLA runs a batch in lockstep.
    """

    @sharding.on_each_device
    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        with compat.float64_allowed():
            results = _bind(jaxpr, jax.tree.leaves(arguments), tuple(platforms), depth=0)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def without_tracers(jaxpr: Any) -> tuple[Any, list[Any]]:
    """Make a closed jaxpr's constants its first arguments if any is traced, and give those too."""
    if not any(isinstance(constant, jax.core.Tracer) for constant in jaxpr.consts):
        return jaxpr, []

    def opened(constants: Any, arguments: Any) -> Any:
        return jax.core.eval_jaxpr(jaxpr.jaxpr, constants, *arguments)

    return jax.make_jaxpr(opened)(jaxpr.consts, jaxpr.in_avals), [*jaxpr.consts]


def _bind(jaxpr: Any, operands: Sequence[Any], platforms: tuple[str, ...], depth: int) -> Any:
    if not (jaxpr.out_avals or jaxpr.effects):
        return []
    jaxpr, closed_over = without_tracers(jaxpr)  # or transformations would not reach them
    operands = *closed_over, *operands
    kept = tuple(range(len(jaxpr.out_avals)))
    return kernel_p.bind(*operands, jaxpr=jaxpr, kept=kept, platforms=platforms, depth=depth)


def _types(*operands: Any, jaxpr: Any, kept: Sequence[int], depth: int, **_: Any) -> Any:
    batch = sharding.batch_shape(operands, depth)
    on_mesh = jax.NamedSharding(sharding.mesh_of(operands), jax.P())
    results = [
        jax.core.ShapedArray((*batch, *own.shape), own.dtype, own.weak_type, sharding=on_mesh)
        for own in (jaxpr.out_avals[place] for place in kept)
    ]
    return results, jaxpr.effects


def _batched(operands: Sequence[Any], axes: Sequence[Any], *, depth: int, **rest: Any) -> Any:
    with compat.float64_allowed():
        leading = [
            jnp.expand_dims(operand, 0) if axis is None else jnp.moveaxis(operand, axis, 0)
            for operand, axis in zip(operands, axes, strict=True)
        ]
    results = kernel_p.bind(*leading, depth=depth + 1, **rest)
    return results, [0] * len(results)


def _with_tangents(
    operands: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Any, kept: Any, **rest: Any
) -> Any:
    """Compute the tangents in a second kernel, so that a batch of them leaves the results alone."""
    types = jaxpr.in_avals
    moving = [at for at, own in enumerate(tangents) if type(own) is not ad.Zero and _is_real(own)]
    real = [place for place in kept if _is_real(jaxpr.out_avals[place])]

    def differentiated(arguments: list[Any], changes: list[Any]) -> Any:
        def of_moving(*values: Any) -> Any:
            given = dict(enumerate(arguments)) | dict(zip(moving, values, strict=True))
            results = core.jaxpr_as_fun(jaxpr)(*given.values())
            return [results[place] for place in real]

        return jax.jvp(of_moving, [arguments[place] for place in moving], changes)[1]

    with compat.float64_allowed():
        results = kernel_p.bind(*operands, jaxpr=jaxpr, kept=kept, **rest)
        derivative = jax.make_jaxpr(differentiated)(types, [types[place] for place in moving])
        given = *operands, *(tangents[place] for place in moving)
        found = dict(zip(real, _bind(derivative, given, **rest), strict=True))
    return results, [
        found.get(place, ad.Zero(jax.typeof(result).to_tangent_aval()))
        for place, result in zip(kept, results, strict=True)
    ]


def _transposed(
    cotangents: Sequence[Any], *operands: Any, jaxpr: Any, kept: Any, depth: int, **rest: Any
) -> Any:
    """Pull cotangents back through a kernel of tangents, to the operands in which it is linear."""
    linear = [place for place, own in enumerate(operands) if ad.is_undefined_primal(own)]
    given = {place: own for place, own in enumerate(operands) if place not in linear}
    pulled = {at: own for at, own in zip(kept, cotangents, strict=True) if type(own) is not ad.Zero}

    def pull_back(arguments: dict[int, Any], cotangents: dict[int, Any]) -> Any:
        def of_linear(*values: Any) -> Any:
            own = arguments | dict(zip(linear, values, strict=True))
            results = core.jaxpr_as_fun(jaxpr)(*(own[place] for place in sorted(own)))
            return {place: results[place] for place in cotangents}

        zeros = (jnp.zeros_like(jaxpr.in_avals[place]) for place in linear)
        return jax.vjp(of_linear, *zeros)[1](cotangents)

    types = {at: jaxpr.in_avals[at] for at in given}, {at: jaxpr.out_avals[at] for at in pulled}
    with compat.float64_allowed():
        backward = jax.make_jaxpr(pull_back)(*types)
        found = _bind(backward, jax.tree.leaves((given, pulled)), depth=depth, **rest)
        totals: list[Any] = [None] * len(operands)
        for place, own in zip(linear, found, strict=True):
            shape = operands[place].aval.shape
            totals[place] = own.sum([at for at in range(depth) if shape[at] == 1], keepdims=True)
    return totals


def _is_real(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _keeping(used: Sequence[bool], parameters: dict[str, Any]) -> dict[str, Any]:
    """Drop the results that nothing uses, or a batch would store every run's tables."""
    pairs = zip(parameters["kept"], used, strict=True)
    return parameters | {"kept": tuple(place for place, is_used in pairs if is_used)}


kernel_p = core.Primitive("sejax_kernel")
kernel_p.multiple_results = True
kernel_p.def_impl(lowering.eagerly)
kernel_p.def_effectful_abstract_eval(_types)
batching.primitive_batchers[kernel_p] = _batched
ad.primitive_jvps[kernel_p] = _with_tangents
ad.primitive_transposes[kernel_p] = _transposed
mlir.register_lowering(kernel_p, lowering.lower)
compat.never_expanded(kernel_p)
compat.on_unused_results(kernel_p, _keeping)
