"""Each private name of JAX still has its effect, and only `compat` uses one."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir

import sejax
from sejax._compile.kernel import kernel
from sejax._support import compat, environment


def test_never_expanded():
    """JAX 0.12 expands `searchsorted` late, and would ask the enclosing primitive how."""
    for platforms in ["cpu"], []:
        find = kernel(lambda x: (jnp.searchsorted(x, 2.5), True, 0.5), platforms)
        assert jax.jit(find)(jnp.arange(5.0)) == (3, True, 0.5)


def test_on_unused_results():
    pair = jax.extend.core.Primitive("pair")
    pair.multiple_results = True
    pair.def_abstract_eval(lambda x, kept: [x] * len(kept))
    lowered = []
    mlir.register_lowering(pair, lambda context, x, kept: lowered.append(kept) or [x] * len(kept))
    compat.on_unused_results(pair, lambda used, _: {"kept": tuple(np.flatnonzero(used))})
    jax.jit(lambda x: pair.bind(x, kept=(0, 1))[1]).lower(1.0)
    assert lowered == [(1,)]


def test_float64_allowed():
    with compat.float64_allowed():
        assert jnp.ones((), jnp.float64).dtype == np.float64
        assert jnp.ones(()).dtype == np.float32


@pytest.mark.parametrize("name", environment.settings())
def test_setting_on_this_thread(name):
    before = jax.config.values[name]
    others = {"jax_default_prng_impl": "rbg", "jax_random_seed_offset": 1}
    value = others.get(name, not before if isinstance(before, bool) else "highest")
    with compat.setting_on_this_thread(name, value):
        assert jax.config.values[name] == value != before
    assert jax.config.values[name] == before


def test_reopen_compilation_cache(tmp_path):
    def use(folder, seconds):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", seconds)
        compat.reopen_compilation_cache()

    names = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    before = [jax.config.values[name] for name in names]
    try:
        for name in "ab":
            use(str(tmp_path / name), 0)
            jax.jit(lambda x: x + 1)(1.0)
            assert list((tmp_path / name).glob("*-cache"))
    finally:
        use(*before)


def test_is_inside_transformation():
    seen = []

    def note(x):
        seen.append(compat.is_inside_transformation())
        return x

    for function in note, jax.jit(note), jax.grad(note):
        function(1.0)
    jax.vmap(note)(np.ones(1))
    assert seen == [False, True, True, True]


def test_inputs_used_and_bind():
    jaxpr = jax.make_jaxpr(lambda x, y: jax.lax.integer_pow(y, 2))(1.0, 1.0).jaxpr
    assert compat.inputs_used(jaxpr) == [False, True]
    assert compat.bind(jaxpr.eqns[0], [jnp.float32(3)]) == [9]


def test_unreadable_cache_entries(tmp_path):
    def entries():
        jax.jit(lambda x: x + 2)(1.0)
        return {path: len(path.read_bytes()) for path in tmp_path.glob("*-cache")}

    cache = {"jax_compilation_cache_dir": str(tmp_path)}
    try:
        with environment.applied(cache | {"jax_persistent_cache_min_compile_time_secs": 0.0}):
            compat.reopen_compilation_cache()
            (path,) = entries()
            path.write_bytes(path.read_bytes()[:10])
            with compat.unreadable_cache_entries(lambda name: (tmp_path / name).unlink()):
                assert entries()[path] > 10
    finally:
        compat.reopen_compilation_cache()


def test_mesh_axes_released():
    mesh = jax.make_mesh((1,), ("runs",), (jax.sharding.AxisType.Explicit,))

    def inner(x):
        return jax.shard_map(jnp.sin, in_specs=jax.P(), out_specs=jax.P("runs"), check_vma=False)(x)

    def released(x):
        with compat.mesh_axes_released(mesh.abstract_mesh):
            jax.eval_shape(inner, np.ones(1, np.float32))
        return x

    with jax.set_mesh(mesh):
        batch = jax.device_put(np.ones((1, 1), np.float32), jax.P("runs"))
        assert jax.vmap(released)(batch).shape == (1, 1)
        with pytest.raises(ValueError, match="runs"):
            jax.vmap(lambda x: jax.eval_shape(inner, np.ones(1, np.float32)) and x)(batch)


def test_no_other_file_uses_a_private_name():
    private = re.compile(r"jax\._src|jax\.experimental|partial_eval")
    files = Path(sejax.__file__).parent.rglob("*.py")
    assert [path.name for path in files if private.search(path.read_text())] == ["compat.py"]
