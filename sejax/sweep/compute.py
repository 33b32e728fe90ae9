"""Running one batch on one device. This is all that a worker does, on any kind of pool."""

import functools
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import sejax
from sejax import training
from sejax.sweep import keys, store
from sejax.sweep.plan import Devices
from sejax.sweep.spec import Protocol


def use_compilation_cache() -> None:
    """Keep compilations between commands, where JAX is told to or else in the user's cache."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        folder = Path(home, "sejax", "jax")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:  # a read-only home: compile every time
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def describe_devices() -> Devices:
    devices = jax.local_devices()
    memory = (devices[0].memory_stats() or {}).get("bytes_limit")
    platform = devices[0].platform
    return Devices(platform, len(devices), None if platform == "cpu" else memory)


def as_argument(source: Any) -> Any:
    """A fixed game, or a family as a pytree, so that a jitted function can take either."""
    return source if isinstance(source, sejax.Game) else jax.tree_util.Partial(lambda k: source(k))


def instantiate(source: Any, key_data: jax.Array) -> Any:  # key_data: [2] uint32
    return source if isinstance(source, sejax.Game) else source(_as_key(key_data))


def run_batch(
    pickled_game: bytes,
    pickled_learner: bytes,
    protocol: Protocol,
    runs: np.ndarray,  # [runs, 2]: instance and seed
    size: int,
) -> bytes:
    """The content of a batch file. The pickles come from this sweep's own process."""
    padded = np.pad(runs, ((0, size - len(runs)), (0, 0)), mode="edge").tolist()
    game_keys = np.array([keys.instance_key_data(protocol.base_seed, i) for i, _ in padded])
    run_keys = np.array([keys.run_key_data(protocol.base_seed, *run) for run in padded])
    outputs = _trainer(pickled_game, protocol)(_load_learner(pickled_learner), game_keys, run_keys)
    arrays = {name: np.asarray(x)[: len(runs)] for name, x in outputs.items() if x is not None}
    outcomes = _outcomes(runs, arrays)
    for name in ("episodes", "tolerance", "failed"):
        del arrays[name]
    return store.encode_batch({"runs": outcomes, **arrays}, compress=protocol.save_policies)


# Cached so that a schedule keeps its identity, and with it its compilation, from batch to batch.
_load_learner = functools.lru_cache(maxsize=16)(pickle.loads)


@functools.lru_cache(maxsize=4)  # a compiled program is freed along with its entry
def _trainer(pickled_game: bytes, protocol: Protocol) -> Callable[..., dict[str, Any]]:
    def one_run(
        source: Any, learner: Any, game_key: jax.Array, run_key: jax.Array
    ) -> dict[str, Any]:
        game = instantiate(source, game_key)
        low, high = game.return_bounds
        tolerance = protocol.tolerance * (high - low)
        run = training.train(
            learner,
            game,
            _as_key(run_key),
            episodes=protocol.episodes,
            eval_every=protocol.eval_every,
            stop_gap=tolerance if protocol.stop_early else None,
        )
        names = ("episodes", "samples", "nash_conv", "lower", "upper", "target_share", "failed")
        outputs = {name: getattr(run, name) for name in names} | {"tolerance": tolerance}
        if protocol.save_policies:
            outputs |= {"max_policy": run.policy.max_player, "min_policy": run.policy.min_player}
        return outputs

    with jax.enable_x64(True):  # so that unpickling narrows no array
        source, x64 = pickle.loads(pickled_game)
    argument = as_argument(source)
    batched = jax.jit(jax.vmap(one_run, in_axes=(None, None, 0, 0)))

    def train_batch(*arguments: Any) -> dict[str, Any]:
        with jax.enable_x64(x64):
            return batched(argument, *arguments)

    return train_batch


def _outcomes(runs: np.ndarray, arrays: dict[str, np.ndarray]) -> np.ndarray:  # [runs] RUN_DTYPE
    tolerance = arrays["tolerance"][:, None]
    solved = arrays["nash_conv"] <= tolerance  # [runs, evaluations]
    certified = arrays["upper"] - arrays["lower"] <= tolerance

    def first(reached: np.ndarray, clock: str) -> np.ndarray:
        times = np.take_along_axis(arrays[clock], reached.argmax(1)[:, None], 1)[:, 0]
        return np.where(reached.any(1), times, -1)

    def last(clock: str) -> np.ndarray:
        return np.where(np.isnan(arrays["nash_conv"]), 0, arrays[clock]).max(1)

    outcomes = np.zeros(len(runs), store.RUN_DTYPE)
    outcomes["instance"], outcomes["seed"] = runs.T
    outcomes["solved_episode"] = first(solved, "episodes")
    outcomes["solved_samples"] = first(solved, "samples")
    outcomes["certified_episode"] = first(certified, "episodes")
    outcomes["final_nash_conv"] = arrays["nash_conv"][:, -1]
    outcomes["final_episode"], outcomes["final_samples"] = last("episodes"), last("samples")
    outcomes["failed"] = arrays["failed"]
    return outcomes


def _as_key(data: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(data, impl=keys.KEY_IMPL)
