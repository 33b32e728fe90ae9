"""Running one batch on one device. This is all that a worker does, on any kind of pool."""

import functools
import os
import pickle
from pathlib import Path
from typing import Any

import jax
import numpy as np

import sejax
from sejax import training
from sejax.results import keys, store
from sejax.sweep.plan import Devices
from sejax.sweep.spec import Protocol

_CACHE_BYTES = 10**9
_GAMES_KEPT = 4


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
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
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
    return source if isinstance(source, sejax.Game) else source(keys.as_key(key_data))


def run_batch(
    pickled_game: bytes,  # both pickles come from this sweep's own process
    pickled_learner: bytes,
    protocol: Protocol,
    runs: np.ndarray,  # [runs, 2]: instance and seed
    width: int,
) -> bytes:
    """The content of a batch file."""
    source, x64 = _load_game(pickled_game)
    learner, trainer = _load_learner(pickled_learner), _trainer(pickled_game, protocol)
    padded = np.pad(runs, ((0, -len(runs) % width), (0, 0)), mode="edge")
    calls = _key_data(protocol.base_seed, padded).reshape(-1, width, 2, 2)
    with jax.enable_x64(x64):
        parts = [jax.tree.map(np.asarray, trainer(source, learner, call)) for call in calls]
    arrays = jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(runs)], *parts)
    outcomes = _outcomes(runs, arrays)
    for name in ("episodes", "tolerance", "failed"):
        del arrays[name]
    return store.encode_batch({"runs": outcomes, **arrays}, compress=protocol.save_policies)


def compile_batch(
    pickled_game: bytes, pickled_learner: bytes, protocol: Protocol, runs: np.ndarray, width: int
) -> None:
    """Get ready for `run_batch` with these arguments, without running anything."""
    source, x64 = _load_game(pickled_game)
    call = _key_data(protocol.base_seed, runs[:1]).repeat(width, axis=0)
    with jax.enable_x64(x64):
        trainer = _trainer(pickled_game, protocol)
        trainer.lower(source, _load_learner(pickled_learner), call).compile()


# Cached so that families and schedules keep their identity, and with it their compilations.
_load_learner = functools.lru_cache(maxsize=16)(pickle.loads)


@functools.lru_cache(maxsize=_GAMES_KEPT)
def _load_game(pickled: bytes) -> tuple[Any, bool]:
    with jax.enable_x64(True):  # so that unpickling narrows no array
        source, x64 = pickle.loads(pickled)
    return as_argument(source), x64


@functools.lru_cache(maxsize=_GAMES_KEPT)
def _trainer(pickled_game: bytes, protocol: Protocol) -> jax.stages.Wrapped:
    """One for each game, so that its compiled programs are freed along with its entry."""

    def one_run(source: Any, learner: Any, key_data: jax.Array) -> dict[str, Any]:  # [2, 2]
        game = instantiate(source, key_data[0])
        low, high = game.return_bounds
        tolerance = protocol.tolerance * (high - low)
        run = training.train(
            learner,
            game,
            keys.as_key(key_data[1]),
            episodes=protocol.episodes,
            eval_every=protocol.eval_every,
            stop_gap=tolerance if protocol.stop_early else None,
        )
        outputs = {name: getattr(run, name) for name in ("episodes", "failed", *store.CURVES)}
        if protocol.save_policies:
            outputs |= {"max_policy": run.policy.max_player, "min_policy": run.policy.min_player}
        return {"tolerance": tolerance} | {k: v for k, v in outputs.items() if v is not None}

    return jax.jit(jax.vmap(one_run, in_axes=(None, None, 0)))


def _key_data(base_seed: int, runs: np.ndarray) -> np.ndarray:  # [runs, 2, 2]: game's and run's
    return np.array(
        [
            (keys.instance_key_data(base_seed, i), keys.run_key_data(base_seed, i, seed))
            for i, seed in runs.tolist()
        ]
    )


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
