"""Leaving a kernel's function to XLA."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array, lax
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo


def mapped(function: Callable[..., Any], depth: int, in_turn: bool) -> Callable[..., Any]:
    """Map a function over a batch's axes, for one example after another or for all at once."""
    if not depth:
        return function
    inner = mapped(function, depth - 1, in_turn)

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
def products_kept_apart(module: ir.Module) -> Iterator[None]:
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
