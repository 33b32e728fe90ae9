"""`jax.vmap` on every core, or on every local accelerator."""

import collections
import functools
import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from tqdm import tqdm

from sejax._support import checks, compat, environment, machine
from sejax._support.threads import Threads, as_finished

T = TypeVar("T")

_BATCHES_PER_CORE = 8  # so that a slow batch leaves no other core idle for long
# Their rules are new objects in each trace, and no part of the compiled program.
_WITH_RULES = "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"

_recent: collections.deque[tuple[Any, Any]] = collections.deque(maxlen=64)  # keys and programs


def parallel_map(
    function: Callable[[Any], T],
    inputs: Any,
    *,
    workers: int | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> T:
    """Compute `jax.vmap(function)(inputs)` in batches, on every core or every local accelerator.

    Each call traces the function, so it sees the present values of globals. If that gives the same
    program as a recent call, nothing is compiled again. Inside `jit`, `vmap` or `grad` this is
    plain `jax.vmap`.

    Args:
        function: a pure function of one item.
        inputs: any pytree whose arrays share their first axis, such as keys, games or learners.
        workers: how many batches run at once. By default one for each core or accelerator.
        batch_size: the items in each batch. Lower it to save memory.
        progress: whether to show a progress bar.

    Returns:
        The function's results, stacked along a new first axis.

    Raises:
        ValueError: if the inputs have no common first axis, or a count is not a whole number.

    Examples:
        >>> game, learner = sejax.games.deep_sea(size=3), sejax.StrategicULCB()
        >>> keys = jax.random.split(jax.random.key(0), 100)
        >>> runs = sejax.parallel_map(lambda k: sejax.train(learner, game, k, episodes=200), keys)
        >>> runs.nash_conv.shape
        (100, 2)
    """
    for name, value in ("workers", workers), ("batch_size", batch_size):
        checks.whole_number(name, 1 if value is None else value)
    count = _length(inputs)
    if not count or compat.is_inside_transformation():
        return jax.vmap(function)(inputs)

    default = jax.config.values["jax_default_device"]
    targets = devices(getattr(default, "platform", default))
    is_cpu = targets[0].platform == "cpu"
    workers = workers or (machine.core_count() if is_cpu else len(targets))
    batches = workers * (_BATCHES_PER_CORE if is_cpu or progress else 1)
    size = min(batch_size or math.ceil(count / batches), count)
    # The last batch overlaps the one before, so that it has the same size.
    starts = [*range(0, count - size, size), count - size]

    # The user's function runs only here, in the caller's thread, while it is traced.
    programs = []
    for device in targets[: min(workers, len(starts))]:
        with compat.float64_allowed():  # a learner's state may hold float64 while x64 is off
            own = jax.device_put(inputs, device)
        # A new function object, as JAX would reuse the trace of one that it has seen.
        traced = jax.jit(functools.partial(_map_batch, function, size)).trace(own, np.int32(0))
        programs.append(functools.partial(_compile(traced, device), own))

    def run(batch: int) -> T:
        return jax.block_until_ready(programs[batch % len(programs)](np.int32(starts[batch])))

    results: list[Any] = [None] * len(starts)
    with Threads(workers) as threads, tqdm(total=count, disable=not progress) as bar:
        submit = functools.partial(threads.submit, run)
        for batch, future in as_finished(submit, range(len(starts)), lambda: 2 * workers):
            results[batch] = future.result()
            bar.update(min(size, count - batch * size))
    return jax.tree.map(lambda *parts: _join(parts, count), *results)


def devices(platform: str | None) -> list[Any]:
    """The devices to spread batches over. On a CPU that is one, which threads share."""
    found = jax.local_devices(backend=platform)
    return found[:1] if found[0].platform == "cpu" else found


def _length(inputs: Any) -> int:
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(inputs)}
    if len(lengths) != 1 or () in lengths:
        found = sorted(str(length[0]) if length else "a scalar" for length in lengths)
        raise ValueError(
            f"every array of the inputs needs a first axis of the same length, but they have: "
            f"{', '.join(found) or 'no arrays'}. Let the function close over what stays the same."
        )
    return lengths.pop()[0]


def _map_batch(function: Callable[[Any], T], size: int, inputs: Any, start: Array) -> T:
    with compat.float64_allowed():
        batch = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), inputs)
    return jax.vmap(function)(batch)


def _compile(traced: Any, device: Any) -> Any:
    """Compile a traced function, unless a recent one was the same program."""
    ends = traced.args_info, traced.out_info
    trees = jax.tree.structure(ends), compat.node_types(ends)
    key = device, environment.settings(), trees, _outline(traced.jaxpr)
    for known, program in tuple(_recent):
        if known == key:
            return program
    _recent.appendleft((key, program := traced.lower().compile()))
    return program


def _outline(value: Any) -> Any:
    """Describe a jaxpr, or a part of one, so that only those that compute the same are equal."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        return _outline(getattr(value, "consts", ())), *_equations(getattr(value, "jaxpr", value))
    if isinstance(value, tuple | list):
        return [*map(_outline, value)]
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _outline(jax.random.key_data(value))
    if isinstance(value, float | complex) or hasattr(type(value), "__array__"):
        array = np.asarray(value)  # by content, as it may be changed in place
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    return value


def _equations(jaxpr: Any) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        is_literal = isinstance(atom, Literal)
        own = _outline(atom.val) if is_literal else numbers.setdefault(atom, len(numbers))
        return atom.aval, is_literal, own

    yield [*map(name, jaxpr.constvars)], [*map(name, jaxpr.invars)]
    for equation in jaxpr.eqns:
        parameters = equation.params
        if equation.primitive.name in _WITH_RULES:
            parameters = {k: v for k, v in parameters.items() if isinstance(v, ClosedJaxpr | Jaxpr)}
        atoms = [*map(name, (*equation.invars, *equation.outvars))]
        yield equation.primitive, equation.ctx, atoms, _outline([*parameters.items()])
    yield [*map(name, jaxpr.outvars)]


def _join(parts: tuple[Array, ...], count: int) -> Array:
    """Concatenate the batches, leaving out what the last one repeats."""
    is_key = jax.dtypes.issubdtype(parts[0].dtype, jax.dtypes.prng_key)
    # NumPy does this without compiling anything.
    *whole, last = (np.asarray(jax.random.key_data(part) if is_key else part) for part in parts)
    joined = np.concatenate([*whole, last[len(parts) * len(last) - count :]])
    with jax.enable_x64(True):  # or float64 would be narrowed
        array = jax.device_put(joined)
    return jax.random.wrap_key_data(array, impl=jax.random.key_impl(parts[0])) if is_key else array
