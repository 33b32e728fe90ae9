"""Running one batch on one device. This is all that a worker does, on any kind of pool."""

import functools
import pickle
import threading
from collections.abc import Callable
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
    def build(instance: int) -> tuple[Instance, float, str]:
        built = builder.build(protocol.base_seed, instance)
        usual, digest = builder.examine(built)
        is_kept = protocol.save_policies and builder.is_own and not builder.is_fixed
        if is_kept and store.game_name(digest) not in files:
            files[store.game_name(digest)] = instances.as_file(built.game)
        return built, usual, digest

    parts, of_games = [], []
    with builder.settings():
        program = trainer.program(job)  # first, while another worker may compile the game
        for start in range(0, len(runs), width):
            call = runs[start : start + width].tolist()
            built, *contents = zip(*(build(instance) for instance, _ in call), strict=True)
            scales = [_scale(instance, protocol) for instance in built]
            of_games += [(*scale, *rest) for scale, *rest in zip(scales, *contents, strict=True)]
            parts.append(trainer.run(program, built, scales, call))
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    tolerance, resolution, spread, usual, digests = map(np.array, zip(*of_games, strict=True))

    shape = builder.shape
    policy_error = np.finfo(shape.rewards.dtype).eps * shape.effective_horizon * spread
    table = outcomes.judge(arrays, tolerance, resolution, policy_error)
    table["instance"], table["seed"] = runs.T
    table["spread"], table["usual_difference"], table["game_digest"] = spread, usual, digests
    table["failed"] = arrays.pop("failed")
    del arrays["episodes"]
    return Finished(
        encode_batch({"runs": table, **arrays}, protocol), files, environment.versions()
    )


def compile_learner(job: Job) -> None:
    """Get ready for `run_batch` with this job, without running anything."""
    trainer = _trainer(job)
    with trainer.builder.settings():
        trainer.program(job)


def compile_game(job: Job) -> None:
    builder = instances.load_builder(job.game)
    with builder.settings():
        builder.build(job.protocol.base_seed, int(job.runs[0, 0]))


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
    if spread == 0:  # every policy is an equilibrium, and only rounding is left
        return _Scale(resolution, 0, spread)
    return _Scale(protocol.tolerance * spread, resolution, spread)


class _Trainer:
    """The compiled programs that play one game, `width` runs at a time."""

    def __init__(self, job: Job, device: Any) -> None:
        self.builder = instances.load_builder(job.game)
        self._metrics = pickle.loads(job.metrics)
        self._protocol, self._width, self._device = job.protocol, job.width, device
        self._programs: dict[Any, Any] = {}

    def program(self, job: Job) -> Callable[..., Any]:
        """From a call's tables, keys and gaps to stop at, to its outputs."""
        learner, signature = _load_learner(job.learner)
        # A hasty program is not kept for a longer sweep that a Dask worker serves later.
        if (key := (signature, job.hasty)) not in self._programs:
            self._programs[key] = self._compile(learner, job.hasty)
        return functools.partial(self._programs[key], jax.tree.leaves(learner))

    def run(self, program: Any, built: Any, scales: Any, runs: Any) -> dict[str, np.ndarray]:
        """[runs, ...] for each output."""
        rewards = built[0].game.rewards
        copies = zip(*(jax.tree.leaves(instance.game) for instance in built), strict=True)
        tables = [
            self._stack(table) if varies else table[0]
            for table, varies in zip(copies, self.builder.varying, strict=True)
        ]
        outputs = program(
            tables if rewards.devices() == {self._device} else jax.device_put(tables, self._device),
            self._stack([keys.run_key_data(self._protocol.base_seed, *run) for run in runs]),
            self._stack([_stop_gap(scale, rewards.dtype) for scale in scales]),
        )
        played = None if self._width == 1 else slice(len(runs))
        return {name: np.asarray(array)[played] for name, array in outputs.items()}

    def _stack(self, items: Any) -> Any:
        """A short call is padded, and so compiles nothing new."""
        if self._width == 1:
            return items[0]
        return np.stack([*items, *[items[-1]] * (self._width - len(items))])

    def _compile(self, learner: Any, hasty: bool) -> Any:
        protocol, example = self._protocol, self.builder.shape
        of_game, of_learner = jax.tree.structure(example), jax.tree.structure(learner)
        when: Any = {"eval_every": protocol.eval_every} if protocol.eval_every else {}

        def one_run(settings: Any, tables: Any, key_data: Any, stop_gap: Any) -> dict[str, Any]:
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
        function = one_run if self._width == 1 else jax.vmap(one_run, (None, axes, 0, 0))

        def like(array: Any, varies: bool = True) -> jax.ShapeDtypeStruct:
            stacked = (self._width,) if varies and self._width > 1 else ()
            return jax.ShapeDtypeStruct(stacked + array.shape, array.dtype)

        arguments = (
            jax.tree.leaves(learner),
            list(map(like, jax.tree.leaves(example), self.builder.varying)),
            like(keys.run_key_data(0, 0, 0)),
            like(np.zeros((), example.rewards.dtype)),
        )
        length = protocol.episodes, protocol.eval_every, protocol.eval_at
        outputs = protocol.stop_early, protocol.save_policies
        shapes = instances.describe_shape(example), shipping.signature(learner), self._width, axes
        description = length, outputs, shapes
        return programs.compiled(function, arguments, self._device, description, hasty)


def _stop_gap(scale: _Scale, dtype: np.dtype) -> np.ndarray:
    """The largest gap that `outcomes.judge` certifies. It is negative if there is none."""
    tolerance, resolution, _ = scale
    limit = tolerance - resolution * (resolution > outcomes.SLACK * tolerance)
    gap = dtype.type(limit)
    return np.asarray(gap if float(gap) <= limit else np.nextafter(gap, dtype.type(-np.inf)))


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
