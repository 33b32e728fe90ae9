"""Kernels under users' own sharding. A device works on its runs alone, as if it were the only one.

JAX puts a mesh into the types of arrays, and then rejects a loop whose tables start the same on
every device and end up different. So a kernel is traced without those types.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from sejax._support import compat

T = TypeVar("T")

_Axes = tuple[Any, ...]  # the mesh's axis, or None, for each of an array's leading ones


def on_each_device(function: Callable[..., T]) -> Callable[..., T]:
    """Let a `function` of arrays run in `jax.shard_map`, or in a `vmap` over a sharded axis.

    It must use no collective. Without a mesh this costs nothing.
    """

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        types = [*map(jax.typeof, leaves)]
        varying = frozenset[Any]().union(*(one.manual_axis_type.varying for one in types))
        meshes = [one.sharding.mesh for one in types if one.sharding.mesh.explicit_axes]

        def of_leaves(*leaves: Any) -> T:
            return function(*jax.tree.unflatten(structure, leaves))

        inner = _split(of_leaves, meshes[0], [()] * len(leaves), ()) if meshes else of_leaves
        if not varying:
            return inner(*leaves)
        results = inner(*(_as_local(leaf, varying) for leaf in leaves))
        return jax.tree.map(lambda leaf: _retype.bind(leaf, varying=varying), results)

    return wrapper


def batch_shape(operands: Sequence[Any], depth: int) -> tuple[int, ...]:
    """The lengths of the first `depth` axes, along each of which an operand may be shared."""
    return np.broadcast_shapes(*(operand.shape[:depth] for operand in operands))


def mesh_of(types: Sequence[Any]) -> Any:
    """The mesh of the first of these abstract arrays that has one, or else the current one."""
    meshes = (own.sharding.mesh for own in types)
    return next((mesh for mesh in meshes if not mesh.empty), jax.sharding.get_abstract_mesh())


def over_automatic_mesh(call: Callable[..., Any], mesh: Any, depth: int) -> Callable[..., Any]:
    """Split the first `depth` axes over the mesh. XLA would gather them, and repeat the call."""
    if not (depth and mesh.size > 1 and mesh.are_all_axes_auto):
        return call

    def split(*operands: Array) -> Any:
        left = [*batch_shape(operands, depth)]
        names: list[tuple[Any, ...]] = [()] * depth
        for name, count in mesh.shape.items():
            for axis in [axis for axis in range(depth) if left[axis] % count == 0][:1]:
                left[axis], names[axis] = left[axis] // count, (*names[axis], name)
        given = tuple(
            jax.P(
                *(own if length > 1 else () for own, length in zip(names, one.shape, strict=False))
            )
            for one in operands
        )
        return jax.shard_map(
            call, mesh=mesh, in_specs=given, out_specs=jax.P(*names), check_vma=False
        )(*operands)

    return split


def _split(
    function: Callable[..., T], mesh: Any, given: list[_Axes], returned: _Axes
) -> Callable[..., T]:
    """Wrap a function in a `shard_map`, with one axis of the mesh for each enclosing `vmap`."""

    @jax.custom_batching.custom_vmap
    def on_shards(*leaves: Any) -> T:
        # A `vmap` keeps its axis of the mesh to itself, but the rule below hands it over.
        with compat.mesh_axes_released(mesh):
            return jax.shard_map(
                function,
                mesh=mesh,
                in_specs=tuple(jax.P(*axes) for axes in given),
                out_specs=jax.P(*returned),
                axis_names=set(mesh.explicit_axes),
                check_vma=False,
            )(*leaves)

    @on_shards.def_vmap
    def batch(size: int, batched: list[bool], *leaves: Any) -> tuple[T, Any]:
        axis = jax.typeof(leaves[batched.index(True)]).sharding.spec[0]
        each = jax.vmap(function, [0 if flag else None for flag in batched])
        longer = [
            (axis, *axes) if flag else axes for axes, flag in zip(given, batched, strict=True)
        ]
        results = _split(each, mesh, longer, (axis, *returned))(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    return on_shards


def _as_local(array: Any, varying: frozenset[Any]) -> Any:
    # The true cast comes first, as its transpose sums a shared argument's gradient.
    if shared := varying - jax.typeof(array).manual_axis_type.varying:
        array = lax.pcast(array, tuple(shared), to="varying")
    return _retype.bind(array, varying=frozenset())


def _retyped(given: Any, varying: frozenset[Any]) -> Any:
    sharding = given.sharding
    if sharding.mesh.empty:  # it was computed from a constant that was made outside the mesh
        sharding = sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return given.update(
        sharding=sharding, manual_axis_type=given.manual_axis_type.update(varying=varying)
    )


# The identity, with a type that varies over the given axes of the mesh.
_retype = Primitive("sejax_retype")
_retype.def_impl(lambda array, varying: array)
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda context, array, varying: [array])
batching.defvectorized(_retype)
ad.deflinear2(
    _retype,
    lambda tangent, array, varying: [
        _retype.bind(tangent, varying=array.aval.manual_axis_type.varying)
    ],
)
