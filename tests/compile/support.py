"""Running a function as a kernel and on XLA, and looking into what is lowered."""

import re

import jax
import numpy as np

from sejax._compile import lowering
from sejax._compile.kernel import kernel, kernel_p

# The reference runs once, so XLA should spend no time on making it fast.
HASTY = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    HASTY |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}


def calls(function, *arguments, platform="cpu"):
    """The names of the foreign calls in a lowered function, and of the loops that XLA is left."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    return [name or loop for name, loop in re.findall(r"custom_call @(sejax)_|\.(while)\b", text)]


def translations(function, *arguments):
    """The translation of each kernel that a function calls."""

    def within(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive is kernel_p:
                yield lowering.translated(equation.params["jaxpr"], equation.params["kept"])
            else:
                for inner in jax.extend.core.jaxprs_in_params(equation.params):
                    yield from within(inner)

    return [*within(jax.make_jaxpr(function)(*arguments).jaxpr)]


def assert_like_xla(function, *batches, rtol=0):
    """Compare a function's kernel with XLA, on each example of a batch."""
    function = jax.jit(function)  # so that it is traced once

    def in_turn(*given):
        return jax.lax.map(lambda own: function(*own), given)

    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(kernel(function)))(*batches)
        expected = jax.jit(in_turn, compiler_options=HASTY)(*batches)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, one), other in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        if rtol and one.dtype.kind == "f":
            np.testing.assert_allclose(one, other, rtol, rtol, err_msg=str(path))
        else:
            np.testing.assert_array_equal(one, other, err_msg=str(path))
