"""Each operation gives in a kernel what it gives on XLA, also where C has no answer."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from sejax._compile import arithmetic, operations, stablehlo
from sejax._compile.kernel import kernel
from tests.compile.support import assert_like_xla, translations

INTEGERS = [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)]
DTYPES = ["bool", *INTEGERS, "float32", "float64"]
# Held in variables, on the stack and in working memory, and empty.
SHAPES = [(2, 3), (5, 7), (9, 33), (1, 70), (0, 3), (4, 0)]


def extremes(dtype):
    if dtype == "bool":
        return np.array([False, True])
    if dtype in INTEGERS:
        least, most, bits = np.iinfo(dtype).min, np.iinfo(dtype).max, np.iinfo(dtype).bits
        numbers = 0, 1, 2, 5, bits - 1, bits, bits + 1, least, least + 1, most - 1, most, -1, -7
        return np.array([n for n in numbers if n >= least], dtype)
    sizes = 0, 0.5, 1, 1.5, 2.5, 1 / 3, 128, 255.5, 2**31, 2**32, 2**63, 2**64, np.inf, np.nan
    return np.array([sign * size for size in map(float, sizes) for sign in (1, -1)], dtype)


def tables(shape, dtype="float32", count=40, unusual=True):
    """A batch of arrays of small whole numbers, whose sums are exact in any order."""
    rng = np.random.default_rng(0)
    batch = rng.integers(-4, 5, (count, *shape)).astype(dtype)
    if unusual and batch.size and batch.dtype.kind == "f":
        for row in batch.reshape(count, -1)[: count // 2]:
            row[rng.integers(len(row), size=2)] = rng.choice([np.nan, -np.nan, np.inf, -np.inf], 2)
    return batch


def indices(*shape, count=40):
    """Mostly within a small array, but also far outside."""
    rng = np.random.default_rng(1)
    choices = np.array([*range(-3, 7), 8, 9, 32, 33, 70, -71, 2**31 - 1, -(2**31)], np.int32)
    return rng.choice(choices, (count, *shape))


def exact_arithmetic(a, b, c):
    names = ["max", "min", "eq", "ne", "lt", "le", "gt", "ge"]
    if a.dtype.kind != "b":
        names += ["add", "sub", "mul", "div", "rem"]
    if a.dtype.kind != "f":
        names += ["bitwise_and", "bitwise_or", "bitwise_xor"]
    if a.dtype.kind in "iu":
        names += ["shift_left", "shift_right_logical", "shift_right_arithmetic"]
    unary = {
        "b": ["bitwise_not"],
        "u": ["bitwise_not", "neg", "sign", "population_count", "clz"],
        "i": ["bitwise_not", "neg", "sign", "population_count", "clz", "abs"],
        "f": ["neg", "sign", "abs", "floor", "ceil", "round", "is_finite", "sqrt"],
    }[a.dtype.kind]
    results = {name: getattr(lax, name)(a, b) for name in names}
    results |= {name: getattr(lax, name)(a) for name in unary}
    results |= {"select": jnp.where(a < b, b, c)}
    results |= {dtype: lax.convert_element_type(a, dtype) for dtype in DTYPES}
    if a.dtype.kind == "f":
        results |= {"even": jnp.round(a), "single": lax.reduce_precision(a, 8, 23)}
    if a.dtype.kind != "b":
        results["clamp"] = lax.clamp(a, b, c)
        results |= {f"bits as {dtype}": lax.bitcast_convert_type(a, dtype) for dtype in INTEGERS
                    if np.dtype(dtype).itemsize <= a.dtype.itemsize}  # fmt: skip
    return results


def functions(a, b):
    names = "exp exp2 expm1 log log1p tanh logistic rsqrt cbrt erf erfc erf_inv square asinh atan"
    results = {name: getattr(lax, name)(a) for name in names.split()}
    near = jnp.clip(a, -3, 3)
    results |= {name: getattr(lax, name)(near) for name in ("sin", "cos", "tan", "sinh")}
    results |= {"lgamma": lax.lgamma(abs(near) + 0.1), "log2": jnp.log2(a), "cube": a**3}
    return results | {"pow": lax.pow(abs(near), b), "atan2": lax.atan2(a, b)}


def rearranging(x):
    zero = jnp.zeros((), x.dtype)
    doubled = x * 2  # a recipe, where `x` is a buffer
    return [
        (own.T, own.ravel(), own.T.ravel(), own.reshape(own.shape[::-1]), own[None, :, None])
        for own in (x, doubled)
    ], [
        jnp.broadcast_to(doubled[:, None], (len(x), 3, x.shape[1])),
        lax.broadcast_in_dim(doubled, x.shape[::-1], (1, 0)),
        doubled[::-1, ::-1],
        doubled[1:, ::2],
        doubled.ravel()[::-1].reshape(x.shape) + x,
        jnp.concatenate([x, doubled[:0], doubled]),
        jnp.concatenate([doubled, x], axis=1),
        lax.pad(doubled, zero + 7, [(1, 2, 1), (0, 1, 0)]),
        lax.pad(jnp.pad(x, 3), zero, [(-1, 1, 0), (-3, -2, 2)]),
        lax.broadcasted_iota(x.dtype, x.shape, 1) + np.arange(x.size).reshape(x.shape),
        jnp.tile(x, (2, 2)),
        lax.optimization_barrier(doubled),
    ]


def indexing(x, at):
    (i, j), (rows, columns) = at[0], at.T
    results = [x.at[i].set(9), x.at[:, j].add(1), x.at[rows, columns].add(2), x.at[rows].max(1)]
    if not x.size:
        return results
    window = min(len(x), 2), 2
    results += [
        lax.dynamic_slice(x, (i, j), window),
        lax.dynamic_slice(x + 1, (i.astype(jnp.uint32), j.astype(jnp.uint32)), window),
        lax.dynamic_update_slice(x, x[: window[0], :2] + 1, (i, j)),
        lax.dynamic_update_slice(x, x[::-1], (i, j)),
        x[i.astype(jnp.int8), j.astype(jnp.int64)],
        x.at[i].apply(jnp.negative),
        x.at[rows[:0]].set(1),
        jax.vmap(lambda row, own: row.at[own].set(5)[own + 1])(x, jnp.resize(at, len(x))),
        jax.vmap(lambda own: lax.dynamic_slice(x, own, window))(at),
        jax.vmap(lambda own: lax.dynamic_update_slice(x, jnp.ones(window, x.dtype), own))(at),
        lax.scatter_add(
            x, at, jnp.ones((len(at), *window), x.dtype),
            lax.ScatterDimensionNumbers((1, 2), (), (0, 1)), mode="drop",
        ),
    ]  # fmt: skip
    for mode in "clip", "fill", "promise_in_bounds":
        results += [x.at[rows, columns].get(mode=mode), x.at[:, at].get(mode=mode)]
        results += [x.at[rows, columns].min(-1, mode=mode), x.at[i, j].mul(2, mode=mode)]
    return results


def reducing(x):
    results = [(x.sum(axis), (x > 0).any(axis), (x > -4).all(axis)) for axis in (0, 1, None)]
    results += [x.max(axis, initial=-3) for axis in (0, 1, None)]
    results += [jnp.cumsum(x, 1), lax.cummax(x, 0, reverse=True), jnp.sign(x).prod(1)]
    results += [lax.reduce(x, jnp.array(2, x.dtype), lax.max, (1,))]
    if x.size:
        results += [(x.min(axis), x.argmax(axis), x.argmin(axis)) for axis in (0, 1, None)]
    return results


def sorting(x):
    results = [jnp.sort(x, 0), jnp.argsort(x, 1), jnp.argsort(x.ravel(), descending=True)]
    finite = jnp.nan_to_num(x)
    return results, x.size and (lax.top_k(finite, 2), jnp.searchsorted(finite[0], 1))


def multiplying(x):
    cube = jnp.stack([x, x + 1])
    return x @ x.T, x.T @ x.sum(1), jnp.einsum("bij,bkj->kbi", cube, cube), jnp.vdot(x, x)


def drawing(data):
    keys, weights = jax.random.split(jax.random.wrap_key_data(data), 9), jnp.arange(1.0, 5)
    return [
        jax.random.uniform(keys[0], (20,)),
        jax.random.normal(keys[1], (3,)),
        jax.random.randint(keys[2], (2,), 0, 7),
        jax.random.categorical(keys[3], weights),
        jax.random.choice(keys[4], 4, p=weights / 10),
        jax.random.permutation(keys[5], 6),
        jax.random.dirichlet(keys[6], weights),
        jax.random.poisson(keys[7], 20.0),
        jax.random.key_data(jax.random.fold_in(keys[8], 3)),
    ]


def branching(x, i):
    grown = lax.fori_loop(0, i % 4, lambda k, x: x.at[k].add(1), x)
    return lax.switch(i, [lambda: grown, lambda: x * 2, lambda: x[::-1]])


@pytest.mark.parametrize("dtype", DTYPES)
def test_arithmetic_on_extreme_numbers(dtype):
    triples = np.array([*itertools.product(extremes(dtype), repeat=3)], dtype)
    assert_like_xla(exact_arithmetic, *triples.T)


@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 2e-5), ("float64", 1e-12)])
def test_functions(dtype, rtol):
    numbers = np.r_[extremes(dtype), np.random.default_rng(0).normal(size=20).astype(dtype)]
    assert_like_xla(functions, *np.array([*itertools.product(numbers, repeat=2)]).T, rtol=rtol)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("function", [rearranging, reducing, sorting])
def test_operations_on_arrays(function, shape):
    assert_like_xla(function, tables(shape))


@pytest.mark.parametrize("dtype", ["int8", "uint32", "int64", "float64"])
def test_reductions_of_other_types(dtype):
    assert_like_xla(reducing, tables((3, 51), dtype))


@pytest.mark.parametrize("shape", SHAPES)
def test_indices_may_be_anything(shape):
    if 0 in shape:  # JAX refuses to index an empty axis with anything but nothing
        assert_like_xla(lambda x, at: x.at[at, at].add(1), tables(shape), indices(0))
    else:
        assert_like_xla(indexing, tables(shape), indices(5, 2))


@pytest.mark.parametrize("shape", SHAPES)
def test_products(shape):
    assert_like_xla(multiplying, tables(shape, unusual=False))


def test_random_draws():
    assert_like_xla(drawing, np.arange(200, dtype=np.uint32).reshape(-1, 2), rtol=1e-9)


def test_a_branch_may_be_out_of_range():
    assert_like_xla(branching, tables((5, 7)), indices())


@pytest.mark.parametrize("length", [3, 16, 17, 51, 64, 65, 4096, 4097, 10_000])
def test_a_sum_has_the_order_of_stored_runs(length):
    terms = np.random.default_rng(0).normal(size=length).astype(np.float32)
    if 64 < length <= 4096:
        expected = functools.reduce(np.add, terms)
    else:
        expected = np.pad(terms, (0, 2 ** (length - 1).bit_length() - length))
        while len(expected) > 1:
            expected = np.add(*np.split(expected, 2))
    assert jax.jit(kernel(jnp.sum))(terms) == expected


def test_no_product_is_fused_with_a_sum():
    a, b, c = np.random.default_rng(0).normal(size=(3, 1000))
    with jax.enable_x64(True):
        found = jax.jit(kernel(lambda a, b, c: a * b + c))(a, b, c)
    np.testing.assert_array_equal(found, a * b + c)


def test_these_tests_meet_every_rule(monkeypatch):
    met, read = set(), stablehlo.read

    def note(region):
        for operation in region.operations:
            met.add(operation.name)
            for inner in operation.regions:
                note(inner)
        return region

    monkeypatch.setattr(stablehlo, "read", lambda module: note(read(module)))
    x, at = tables((5, 7))[0], indices(5, 2)[0]
    cases = [(exact_arithmetic, *extremes(dtype)[[0, 1, 1]]) for dtype in ("int32", "float64")]
    cases += [(function, x) for function in (rearranging, reducing, sorting, multiplying)]
    cases += [(functions, x, x), (indexing, x, at), (branching, x, at[0, 0])]
    with jax.enable_x64(True):
        for function, *arguments in cases:
            translations(kernel(lambda *given, function=function: function(*given)), *arguments)
    rules = {*operations.RULES, *(name for own in arithmetic._FORMULAS.values() for name in own)}
    assert rules - met <= {"exp2", "fma", "log2"}  # which only newer versions of JAX have
