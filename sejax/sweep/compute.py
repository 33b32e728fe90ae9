"""Running one batch: build its games, train, judge the runs, and encode the file.

This is the same on a thread here and on a Dask worker.
"""

import collections
import contextlib
import dataclasses
import functools
import io
import itertools
import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from sejax import planning, training
from sejax._support import environment
from sejax.formats import game_file
from sejax.model.game import Game
from sejax.model.policy import Policy, uniform_policy
from sejax.sweep import fingerprint, store, user_code
from sejax.sweep.families import Family, shape_of
from sejax.sweep.pairs import Pair, behaviour, signature, too_large
from sejax.sweep.protocol import Protocol, as_key, instance_key_data, judge, run_key_data
from sejax.sweep.rounding import rounding, rounding_bound
from sejax.sweep.runs import CURVES

_PROGRAMS_KEPT = 32  # enough for one game's learners, as batches come game by game


@dataclass(frozen=True, eq=False)
class Batch:
    pair: Pair
    protocol: Protocol
    runs: np.ndarray  # [runs, 2]: instance and seed. All the instances have one shape.
    width: int  # runs in one call of the compiled program; a shorter call is padded

    @property
    def example(self) -> Game:
        """A game of the shape that all of its instances have."""
        family = self.pair.family
        return family.examples[family.shape_number(int(self.runs[0, 0]))]

    @property
    def shape(self) -> Hashable:
        """A key that is equal for batches whose games have the same shape."""
        family = self.pair.family
        return family, family.shape_number(int(self.runs[0, 0]))

    @property
    def program(self) -> Hashable:
        """A key that is equal for batches that share a compiled program."""
        return self.shape, signature(self.pair.learner), self.protocol, self.width


class Finished(NamedTuple):
    content: bytes  # of the batch file
    games: dict[str, bytes]  # the game files that go with it, by their paths in the folder
    versions: dict[str, str]  # of the process that ran it


class _Instance(NamedTuple):
    game: Game
    scale: planning.Scale
    game_digest: str  # empty where the folder keeps none
    behaviour: Policy | None = None  # what the user's data function makes of the game


class Trainer:
    """Runs one sweep's batches on one device, within a memory budget."""

    def __init__(self, device: Any, platform: str, budget: int, compiler: Executor) -> None:
        self._device, self._compiler, self._memory = device, compiler, _Memory(budget)
        self._is_accelerator = platform != "cpu"
        self._programs: collections.OrderedDict[Hashable, Future[Any]] = collections.OrderedDict()
        self._first = functools.lru_cache(maxsize=2)(lambda family: _build(family, 0))
        self._roundings: dict[tuple[Family, int], float] = {}  # by family and instance

    def prepare(self, batch: Batch) -> Callable[[], Finished]:
        """Do the part that runs users' Python, and return the rest, for any thread to run."""
        batch = self._fitted(batch)
        family, numbers, width = batch.pair.family, batch.runs[:, 0].tolist(), batch.width
        compiling = self.compile(batch)
        with family.building(), user_code.recorded_warnings():  # the sweep has them already
            if width > 1 and family.traced and not family.is_fixed:
                builder = self._once((family, width), lambda: _trace_builder(family, width))
                built = _build_together(family, numbers, builder, width)
            else:
                built = _build_one_by_one(family, numbers, self._first(family))
            if family.calls_python:
                built = iter(list(built))
            if callable(data := batch.pair.data):
                with user_code.blaming("Data", batch.protocol.data):
                    built = iter([x._replace(behaviour=behaviour(data, x.game)) for x in built])
        return functools.partial(self._run, batch, compiling, built)

    def compile(self, batch: Batch) -> Future[Any]:
        """The program that trains the batch, once it is compiled."""
        pair, family = batch.pair, batch.pair.family
        shapes = shape_of(batch.example), family.varying, signature(pair.learner), batch.width
        trace = functools.partial(_trace_training, batch)
        with environment.applied(family.jax_settings), jax.default_device(self._device):
            return self._once((shapes, batch.protocol), trace)

    def call_bytes(self, batch: Batch) -> int:
        """The memory that one call of the batch's program takes. Refuses one past the budget."""
        batch = self._fitted(batch)
        return self._checked_bytes(batch, self.compile(batch).result())

    def _checked_bytes(self, batch: Batch, compiled: Any) -> int:
        if (size := _bytes_of(compiled)) > self._memory.budget:
            raise too_large(batch.pair, size, self._memory.budget)
        return size

    def _fitted(self, batch: Batch) -> Batch:
        """Narrow a batch's calls until they fit in the budget, as an estimate chose their width."""
        budget = self._memory.budget
        # On a CPU the runs of a call share their working memory, so narrowing would gain nothing.
        while batch.width > 1 and self._is_accelerator:
            if (size := _bytes_of(self.compile(batch).result())) <= budget:
                break
            calls = math.ceil(batch.width / max(batch.width * budget // size, 1))
            batch = dataclasses.replace(batch, width=math.ceil(batch.width / calls))
        return batch

    def _once(self, key: Hashable, trace: Callable[[], Any]) -> Future[Any]:
        """Trace a program on this thread and compile it on another, unless this sweep has it."""
        if key not in self._programs:
            traced = trace()
            self._programs[key] = self._compiler.submit(lambda: traced.lower().compile())
            if len(self._programs) > _PROGRAMS_KEPT:
                self._programs.popitem(last=False)
        self._programs.move_to_end(key)
        return self._programs[key]

    def _run(self, batch: Batch, compiling: Future[Any], games: Iterator[_Instance]) -> Finished:
        family, protocol, compiled = batch.pair.family, batch.protocol, compiling.result()
        size, calls = self._checked_bytes(batch, compiled), []
        files: dict[str, bytes] = {}
        for start in range(0, len(batch.runs), batch.width):
            runs = batch.runs[start : start + batch.width]
            with self._memory.reserved(size), family.building():
                built = [next(games) for _ in runs]
                calls.append(self._train(batch, compiled, runs, built))
            if protocol.save_policies and family.source.is_own and not family.is_fixed:
                named = {store.game_name(one.game_digest): one.game for one in built}
                files |= {name: _as_file(game) for name, game in named.items() if name not in files}
        arrays = {name: np.concatenate([call[name] for call in calls]) for name in calls[0]}
        return Finished(
            store.encode_batch(_judged(batch, arrays), protocol), files, environment.versions()
        )

    def _train(
        self, batch: Batch, compiled: Any, runs: np.ndarray, built: list[_Instance]
    ) -> dict[str, np.ndarray]:
        """Call the compiled program once, and return its outputs with each run's threshold."""
        games, scales, digests, _ = zip(*built, strict=True)
        policies = [one.behaviour for one in built if one.behaviour is not None]
        spread = np.array([scale.spread for scale in scales], float)
        asked = batch.protocol.asked(spread)
        measure = functools.partial(self._rounding, batch.pair.family)
        least = np.array([*map(measure, runs[:, 0].tolist(), built, asked)], float)
        thresholds = np.fmax(asked, least)

        # The program compares in the game's type, where a threshold must not round up.
        stop_gaps = thresholds.astype(games[0].rewards.dtype)
        stop_gaps = np.where(stop_gaps <= thresholds, stop_gaps, np.nextafter(stop_gaps, -1))
        if batch.pair.record["caveat"]:
            stop_gaps[:] = -np.inf
        outputs = compiled(*_arguments(batch, runs, games, policies, stop_gaps, batch.width))
        arrays = {name: np.asarray(array)[: len(runs)] for name, array in outputs.items()}
        arrays |= {"tolerance": thresholds, "spread": spread, "rounding": least}
        return arrays | {"game_digest": np.array(digests)}

    def _rounding(self, family: Family, number: int, built: _Instance, asked: float) -> float:
        """An instance's rounding, or NaN if that is surely within the tolerance."""
        if (bound := rounding_bound(built.game, built.scale)) <= asked:
            return np.nan if bound else 0
        if (key := (family, 0 if family.is_fixed else number)) not in self._roundings:
            self._roundings[key] = rounding(built.game, built.scale)
        return self._roundings[key]


class _Memory:
    """Makes a call wait until the others have left room for it in the budget."""

    def __init__(self, budget: int) -> None:
        self.budget, self._taken, self._changed = budget, 0, threading.Condition()

    @contextlib.contextmanager
    def reserved(self, size: int) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: self._taken + size <= self.budget)
            self._taken += size
        try:
            yield
        finally:
            with self._changed:
                self._taken -= size
                self._changed.notify_all()


def _build(family: Family, number: int) -> _Instance:
    game = family.game(number)
    return _instance(family, number, game, planning.scale(dataclasses.replace(game, names=None)))


def _build_one_by_one(
    family: Family, numbers: Sequence[int], first: _Instance
) -> Iterator[_Instance]:
    for number, seeds in itertools.groupby(numbers):
        instance = first if family.is_fixed or number == 0 else _build(family, number)
        yield from (instance for _ in seeds)


def _build_together(
    family: Family, numbers: Sequence[int], builder: Future[Any], width: int
) -> Iterator[_Instance]:
    """Build `width` instances in each call. A call for each would take longer than a small run."""
    structure = jax.tree.structure(family.first)
    for start in range(0, len(numbers), width):
        own = numbers[start : start + width]
        key_data = [instance_key_data(family.base_seed, number) for number in own]
        tables, scales = jax.device_get(builder.result()(np.resize(key_data, (width, 2))))
        for place, number in enumerate(own):
            game = jax.tree.unflatten(structure, [table[place] for table in tables])
            yield _instance(family, number, game, planning.Scale(*(x[place] for x in scales)))


def _trace_builder(family: Family, width: int) -> Any:
    def one(key_data: jax.Array) -> tuple[list[jax.Array], planning.Scale]:
        game = dataclasses.replace(family.traced(key_data), names=None)
        return jax.tree.leaves(game), planning.scale(game)

    all_keys = jax.ShapeDtypeStruct((width, 2), np.uint32)
    return jax.jit(functools.partial(lax.map, one)).trace(all_keys)


def _instance(family: Family, number: int, game: Game, scale: planning.Scale) -> _Instance:
    digest = ""  # of a built-in family, the first instance's digest stands for all
    if family.source.is_own or number == 0:
        family.expect(number, digest := fingerprint.digest(game))
    return _Instance(game, jax.device_get(scale), digest)


def _trace_training(batch: Batch) -> Any:
    """Trace `train` for one call's runs, as a function of plain arrays."""
    pair, protocol, example = batch.pair, batch.protocol, batch.example
    of_game, of_learner = shape_of(example)[0], jax.tree.structure(pair.learner)

    def train_batch(settings: list[Any], shared: dict[int, Any], each: Any) -> dict[str, Any]:
        def one_run(own: tuple[dict[int, Any], Any, Any, Any]) -> dict[str, Any]:
            tables, key_data, stop_gap, policy = own
            tables = tables | shared
            run = training.train(
                jax.tree.unflatten(of_learner, settings),
                jax.tree.unflatten(of_game, [tables[place] for place in sorted(tables)]),
                as_key(key_data),
                episodes=protocol.episodes,
                stop_gap=stop_gap if protocol.stop_early else None,
                metrics=pair.metrics or None,
                data=policy if callable(pair.data) else pair.data,
                eval_every=protocol.eval_every or protocol.episodes,
                eval_at=protocol.eval_at,
            )
            outputs = {name: getattr(run, name) for name in ("episodes", "failed", "gap", *CURVES)}
            outputs |= {f"metric_{i}": run.metrics[name] for i, name in enumerate(protocol.metrics)}
            if protocol.save_policies:
                outputs |= dict(zip(("max_policy", "min_policy"), run.policy, strict=True))
            return {name: array for name, array in outputs.items() if array is not None}

        return jax.vmap(one_run)(each)

    policies = [uniform_policy(example)] * callable(pair.data)
    settings, shared, each = _arguments(batch, batch.runs[:1], [example], policies, np.zeros(1), 1)
    each = jax.tree.map(lambda x: jax.ShapeDtypeStruct((batch.width, *x.shape[1:]), x.dtype), each)
    shared = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shared)
    return jax.jit(train_batch).trace(settings, shared, each)


def _arguments(
    batch: Batch,
    runs: np.ndarray,  # [runs, 2]: instance and seed
    games: Sequence[Game],  # each run's
    policies: Sequence[Policy],  # that plays each, or none if the data has a name
    stop_gaps: np.ndarray,  # [runs]
    width: int,
) -> tuple[list[Any], dict[int, Any], Any]:
    """The learner's settings, the games' arrays that all runs share, and those of each run."""

    def stacked(items: Sequence[Any]) -> np.ndarray:
        if width == 1:  # without a copy
            return np.asarray(items[0])[None]
        return np.stack([*items, *[items[-1]] * (width - len(items))])

    shared, own = {}, {}
    for place, copies in enumerate(zip(*map(jax.tree.leaves, games), strict=True)):
        if batch.pair.family.varying[place]:
            own[place] = stacked([*map(np.asarray, copies)])
        else:
            shared[place] = np.asarray(copies[0])
    key_data = [run_key_data(batch.protocol.base_seed, *run) for run in runs.tolist()]
    gaps = [*stop_gaps.astype(games[0].rewards.dtype)]
    played: Any = None
    if policies:
        played = jax.tree.map(lambda *each: stacked(each).astype(games[0].rewards.dtype), *policies)
    each = own, stacked(key_data), stacked(gaps), played
    return jax.tree.leaves(batch.pair.learner), shared, each


def _bytes_of(compiled: Any) -> int:
    sizes = compiled.memory_analysis()
    return sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes


def _judged(batch: Batch, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The batch file's arrays: the curves, and a table with each run's verdicts."""
    table = judge(arrays, arrays.pop("tolerance"), not batch.pair.record["caveat"])
    table["instance"], table["seed"] = batch.runs.T
    for name in ("failed", "spread", "rounding", "game_digest"):
        table[name] = arrays.pop(name)
    del arrays["episodes"]
    return {"runs": table, **arrays}


def _as_file(game: Game) -> bytes:
    game_file.write(buffer := io.BytesIO(), game)
    return buffer.getvalue()
