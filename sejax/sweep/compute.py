"""Running one batch on one device. This is all that a worker does, on any kind of pool."""

import functools
import pickle
import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from sejax import environment, training
from sejax.results import keys, outcomes, store
from sejax.results.batches import encode_batch
from sejax.results.protocol import Protocol
from sejax.results.runs import CURVES
from sejax.sweep import instances, programs, shipping
from sejax.sweep.instances import Instance
from sejax.sweep.plan import Devices, Finished, Job, Process

this_thread = threading.local()  # its `device`, in a process that drives several


def describe_process() -> Process:
    _, changed = environment.settings()
    fixed = {name: changed.get(name, default) for name, default in environment.PER_PROCESS.items()}
    return Process(environment.versions(), fixed)


def describe_devices() -> Devices:
    devices = jax.local_devices()
    platform = devices[0].platform
    memory = None if platform == "cpu" else (devices[0].memory_stats() or {}).get("bytes_limit")
    return Devices(platform, len(devices), memory)


def run_batch(job: Job) -> Finished:
    trainer, protocol, runs, width = _trainer(job), job.protocol, job.runs, job.width
    builder, files = trainer.builder, {}

    @functools.lru_cache(maxsize=1)  # an instance's seeds follow one another
    def build(instance: int) -> tuple[Instance, str]:
        built = builder.build(protocol.base_seed, instance)
        digest = builder.digest(built)
        is_kept = protocol.save_policies and builder.is_own and not builder.is_fixed
        if is_kept and store.game_name(digest) not in files:
            files[store.game_name(digest)] = instances.as_file(built.game)
        return built, digest

    parts, of_games = [], []
    with builder.settings():
        for start in range(0, len(runs), width):
            call = runs[start : start + width].tolist()
            built, digests = zip(*(build(instance) for instance, _ in call), strict=True)
            scales = [_scale(instance, protocol) for instance in built]
            of_games += [(*scale, digest) for scale, digest in zip(scales, digests, strict=True)]
            parts.append(trainer.run(job.learner, built, scales, call))
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    tolerance, resolution, spread, digests = map(np.array, zip(*of_games, strict=True))

    table = outcomes.judge(arrays, tolerance, resolution)
    table["instance"], table["seed"] = runs.T
    table["failed"], table["spread"], table["game_digest"] = arrays.pop("failed"), spread, digests
    del arrays["episodes"]
    return Finished(
        encode_batch({"runs": table, **arrays}, protocol), files, environment.versions()
    )


def compile_batch(job: Job) -> None:
    """Get ready for `run_batch` with this job, without running anything."""
    trainer = _trainer(job)
    with trainer.builder.settings():
        built = trainer.builder.build(job.protocol.base_seed, int(job.runs[0, 0]))
        trainer.prepare(job.learner, [built], [_scale(built, job.protocol)], job.runs[:1].tolist())


class _Scale(NamedTuple):
    """An instance's, in its own units."""

    tolerance: float
    resolution: float
    spread: float


def _scale(built: Instance, protocol: Protocol) -> _Scale:
    spread, resolution = float(built.spread), float(built.resolution)
    if protocol.tolerance_of == "return_range":
        low, high = map(np.asarray, built.game.return_bounds)
        return _Scale(float(protocol.tolerance * (high - low)), resolution, spread)
    # Where play changes nothing, every policy is an equilibrium and only rounding is left.
    return _Scale(protocol.tolerance * spread if spread > 0 else resolution, resolution, spread)


class _Trainer:
    """The compiled programs that play one game, `width` runs at a time."""

    def __init__(self, job: Job, device: Any) -> None:
        self.builder = instances.load_builder(job.game)
        self._metrics = pickle.loads(job.metrics)
        self._protocol, self._width, self._device = job.protocol, job.width, device
        self._programs: dict[Any, Any] = {}

    def run(self, pickled_learner: bytes, *call: Any) -> dict[str, np.ndarray]:  # [runs, ...]
        program, arguments = self.prepare(pickled_learner, *call)
        outputs = {name: np.asarray(array) for name, array in program(*arguments).items()}
        runs = None if self._width == 1 else slice(len(call[-1]))
        return {name: array[runs] for name, array in outputs.items()}

    def prepare(
        self, pickled_learner: bytes, built: Any, scales: Any, runs: Any
    ) -> tuple[Any, Any]:
        """The program for these runs, and its arguments."""
        learner, signature = _load_learner(pickled_learner)
        dtype = built[0].game.rewards.dtype
        tables = zip(*(jax.tree.leaves(instance.game) for instance in built), strict=True)
        arguments = (
            [
                self._stack(copies) if varies else copies[0]
                for copies, varies in zip(tables, self.builder.varying, strict=True)
            ],
            jax.tree.leaves(learner),
            self._stack([keys.run_key_data(self._protocol.base_seed, *run) for run in runs]),
            self._stack([_stop_gap(scale, dtype) for scale in scales]),
        )
        if built[0].game.rewards.devices() != {self._device}:
            arguments = jax.device_put(arguments[0], self._device), *arguments[1:]
        if signature not in self._programs:
            self._programs[signature] = self._compile(built[0].game, learner, arguments)
        return self._programs[signature], arguments

    def _stack(self, items: Any) -> Any:
        """A short call is padded, and so compiles nothing new."""
        if self._width == 1:
            return items[0]
        return np.stack([*items, *[items[-1]] * (self._width - len(items))])

    def _compile(self, example: Any, learner: Any, arguments: Any) -> Any:
        protocol = self._protocol
        of_game, of_learner = jax.tree.structure(example), jax.tree.structure(learner)
        when: Any = {"eval_every": protocol.eval_every} if protocol.eval_every else {}

        def one_run(tables: Any, settings: Any, key_data: Any, stop_gap: Any) -> dict[str, Any]:
            run = training.train(
                jax.tree.unflatten(of_learner, settings),
                jax.tree.unflatten(of_game, tables),
                keys.as_key(key_data),
                episodes=protocol.episodes,
                stop_gap=stop_gap if protocol.stop_early else None,
                metrics=self._metrics or None,
                **(when or {"eval_at": protocol.eval_at}),
            )
            outputs = {name: getattr(run, name) for name in ("episodes", "failed", "gap", *CURVES)}
            outputs |= {f"metric_{i}": run.metrics[name] for i, name in enumerate(protocol.metrics)}
            if protocol.save_policies:
                outputs |= {
                    "max_policy": run.policy.max_player,
                    "min_policy": run.policy.min_player,
                }
            return {name: array for name, array in outputs.items() if array is not None}

        # What is the same in every instance stays unbatched.
        axes = [0 if varies else None for varies in self.builder.varying]
        function = one_run if self._width == 1 else jax.vmap(one_run, (axes, None, 0, 0))
        length = protocol.episodes, protocol.eval_every, protocol.eval_at
        outputs = protocol.stop_early, protocol.save_policies
        shapes = instances.describe_shape(example), shipping.signature(learner), self._width, axes
        return programs.compiled(function, arguments, self._device, (length, outputs, shapes))


def _stop_gap(scale: _Scale, dtype: np.dtype) -> np.ndarray:
    """The largest gap that `outcomes.judge` certifies, or one that no run reaches."""
    tolerance, resolution, _ = scale
    gap = dtype.type(-np.inf if resolution > tolerance else tolerance)
    return np.asarray(gap if float(gap) <= tolerance else np.nextafter(gap, dtype.type(0)))


@functools.lru_cache(maxsize=64)
def _load_learner(pickled: bytes) -> tuple[Any, Any]:
    """Cached so that a schedule keeps its identity, and with it its compilation."""
    learner = pickle.loads(pickled)
    return learner, shipping.signature(learner)


def _trainer(job: Job) -> _Trainer:
    device = _device(job.platform)
    trainers, key = _trainers(job.game), (job.metrics, job.protocol, job.width, device)
    if key not in trainers:
        trainers[key] = _Trainer(job, device)
    return trainers[key]


@functools.lru_cache(maxsize=instances.GAMES_KEPT)
def _trainers(pickled_game: bytes) -> dict[Any, _Trainer]:
    """Kept by game, so that its compiled programs are freed along with its entry."""
    return {}


def _device(platform: str) -> Any:
    own = getattr(this_thread, "device", None)
    return own if own and own.platform == platform else jax.local_devices(backend=platform)[0]
