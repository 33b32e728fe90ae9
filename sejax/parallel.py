"""`jax.vmap` on every core, or on every local accelerator."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm import tqdm

from sejax import _compat, checks, machine
from sejax._compile import xla
from sejax._threads import Threads, as_finished

T = TypeVar("T")

_BATCHES_PER_CORE = 8  # so that a slow batch leaves no other core idle for long


def parallel_map(
    function: Callable[[Any], T],
    inputs: Any,
    *,
    workers: int | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> T:
    """Compute `jax.vmap(function)(inputs)` in batches, on every core or every local accelerator.

    The function is compiled once. As with `jax.jit`, a later call with the same function object
    and the same shapes reuses that, and does not see a global that has changed since. Inside `jit`,
    `vmap` or `grad` this is plain `jax.vmap`.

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
    if not count or _compat.is_inside_transformation():
        return jax.vmap(function)(inputs)

    targets = devices("cpu" if xla.on_cpu() else None)
    workers = workers or (machine.core_count() if xla.on_cpu() else len(targets))
    batches = workers * (_BATCHES_PER_CORE if xla.on_cpu() or progress else 1)
    size = min(batch_size or math.ceil(count / batches), count)
    # The last batch overlaps the one before, so that it has the same size.
    starts = [*range(0, count - size, size), count - size]

    # The user's function runs only here, in the caller's thread, while it is traced.
    function = function if isinstance(function, Hashable) else functools.partial(function)
    programs = []
    for device in targets[: min(workers, len(starts))]:
        with _compat.float64_allowed():  # a learner's state may hold float64 while x64 is off
            own = jax.device_put(inputs, device)
        program = _map_batch.lower(function, size, own, np.int32(0)).compile()
        programs.append(functools.partial(program, own))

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


@functools.partial(jax.jit, static_argnums=(0, 1))
def _map_batch(function: Callable[[Any], T], size: int, inputs: Any, start: Array) -> T:
    with _compat.float64_allowed():
        batch = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), inputs)
    return jax.vmap(function)(batch)


def _join(parts: tuple[Array, ...], count: int) -> Array:
    """Concatenate the batches, leaving out what the last one repeats."""
    is_key = jax.dtypes.issubdtype(parts[0].dtype, jax.dtypes.prng_key)
    # NumPy does this without compiling anything.
    *whole, last = (np.asarray(jax.random.key_data(part) if is_key else part) for part in parts)
    joined = np.concatenate([*whole, last[len(parts) * len(last) - count :]])
    with jax.enable_x64(True):  # or float64 would be narrowed
        array = jax.device_put(joined)
    return jax.random.wrap_key_data(array, impl=jax.random.key_impl(parts[0])) if is_key else array
