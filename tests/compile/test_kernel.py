"""A kernel under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from sejax._compile.kernel import kernel
from tests.compile.support import calls, translations

RNG = np.random.default_rng(0)


def decay(table, rate, steps):
    return lax.fori_loop(0, steps, lambda i, table: table.at[i].mul(rate), table), steps + 1


@pytest.mark.parametrize("outer", [(0, None, None), (None, 0, 0), (1, None, 0)])
@pytest.mark.parametrize("inner", [(0, None, 0), (None, 0, None)])
def test_nested_batches_may_share_any_argument(outer, inner):
    def argument(place, shape):
        shape = [*[3] * (inner[place] is not None), *shape]
        if outer[place] is not None:
            shape.insert(outer[place], 2)
        return RNG.integers(1, 9, shape)

    arguments = [argument(place, shape) for place, shape in enumerate([(30,), (), ()])]
    native, plain = (jax.vmap(jax.vmap(f, inner), outer) for f in (kernel(decay), decay))
    assert calls(native, *arguments) == ["sejax"]
    jax.tree.map(np.testing.assert_array_equal, jax.jit(native)(*arguments), plain(*arguments))


def test_a_batch_stores_neither_what_it_shares_nor_what_is_not_used():
    def first(table, rate):
        return kernel(lambda table, rate: (new := decay(table, rate, 3)[0], new[0]))(table, rate)[1]

    batch = jax.jit(jax.vmap(first, (None, 0))).lower(np.ones(10_000), np.ones(100)).compile()
    assert batch.memory_analysis().temp_size_in_bytes < 3 * 40_000


def test_an_empty_batch():
    found = jax.jit(jax.vmap(kernel(decay), (0, None, None)))(np.ones((0, 30)), 2.0, 3)
    assert [part.shape for part in found] == [(0, 30), (0,)]


def test_a_function_without_results_in_a_loop():
    nothing = kernel(lambda table: ())
    assert lax.while_loop(lambda i: i < 2, lambda i: i + 1 + len(nothing(i)), 0) == 2


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.grad])
def test_derivatives_of_arguments_and_of_what_is_closed_over(derivative):
    def total(wrap, table, rate):
        return wrap(lambda table: decay(table, rate, 2))(table)[0].sum()

    table = RNG.random(30, np.float32)
    native, plain = (
        jax.jit(
            jax.vmap(derivative(lambda *given, wrap=wrap: total(wrap, *given), (0, 1)), (None, 0))
        )
        for wrap in (kernel, lambda function: function)
    )
    rates = np.array([2, 3], np.float32)
    assert calls(native, table, rates) == ["sejax"]
    jax.tree.map(np.testing.assert_allclose, native(table, rates), plain(table, rates))


def test_the_gradient_of_a_shared_argument_sums_over_the_batch():
    def total(wrap, table, rates):
        return jax.vmap(wrap(lambda *given: decay(*given, 2)[0] ** 2), (None, 0))(
            table, rates
        ).sum()

    given = RNG.random(30, np.float32), np.array([2, 3], np.float32)
    native, plain = (
        jax.jit(jax.grad(total, (1, 2)), static_argnums=0)(wrap, *given)
        for wrap in (kernel, lambda function: function)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-6), native, plain)


def test_an_exported_program_stands_alone():
    exported = jax.export.export(jax.jit(kernel(decay)))(np.ones(3, np.float32), 2.0, 2)
    assert "custom_call" not in exported.mlir_module()
    assert exported.call(np.ones(3, np.float32), 2.0, 2)[0].tolist() == [2, 2, 1]


def test_keys_go_in_and_come_out():
    keys = jax.random.split(jax.random.key(0), 3)
    found = jax.jit(jax.vmap(kernel(jax.random.split)))(keys)
    assert (found == jax.vmap(jax.random.split)(keys)).all()


def test_a_kernel_inside_a_kernel_is_part_of_it_and_still_one_alone():
    inner = jax.jit(kernel(decay))
    outer = kernel(lambda tables: jax.vmap(inner, (0, None, None))(tables, 2, 3)[0])
    tables = np.ones((2, 30), np.int32)
    assert calls(outer, tables) == calls(inner, tables[0], 2, 3) == ["sejax"]
    assert jax.jit(outer)(tables).sum() == 66


def test_large_constants_are_passed_in_and_keep_float64():
    def lookup(table):
        def function(index):
            with jax.enable_x64(True):
                return (jnp.asarray(table)[index] - 1).astype(jnp.float32)

        return kernel(function)

    tables = 1 + RNG.random((2, 5000)) * 2.0**-30
    (first,), (second,) = (translations(lookup(table), 7) for table in tables)
    assert first.source == second.source
    assert len(first.source) < 2000
    for table in tables:
        assert jax.jit(lookup(table))(7) == np.float32(table[7] - 1)


def test_no_name_of_a_users_reaches_the_source():
    @jax.jit
    def secret_function(secret_argument):
        with jax.named_scope("secret */ scope"):
            return {"secret key": jnp.sin(secret_argument)}

    (translation,) = translations(kernel(secret_function), 1.0)
    assert "sin" in translation.source
    assert "secret" not in translation.source


def test_it_runs_without_jit():
    with jax.disable_jit():
        found, _ = jax.vmap(kernel(decay), (None, 0, None))(jnp.ones(3), jnp.array([2.0, 3.0]), 2)
    assert found.tolist() == [[2, 2, 1], [3, 3, 1]]
