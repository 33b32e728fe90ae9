"""Running one batch: build its games, train, judge the runs, and encode the file.

Both executors do this alike, on a thread here or on a Dask worker.
"""

import collections
import contextlib
import dataclasses
import functools
import io
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

import jax
import numpy as np

from sejax import environment
from sejax.formats import storage
from sejax.model.game import Game
from sejax.results import outcomes, store
from sejax.results.batches import encode_batch
from sejax.results.rounding import rounding, rounding_bound
from sejax.sweep import instances, program, user_code
from sejax.sweep.batches import Batch, Finished
from sejax.sweep.families import Family, shape_of
from sejax.sweep.instances import Instance
from sejax.sweep.pairs import behaviour, signature, too_large

_PROGRAMS_KEPT = 32  # enough for one game's learners, as batches come game by game


class Trainer:
    """Runs one sweep's batches on one device, within a memory budget."""

    def __init__(self, device: Any, budget: int, compiler: Executor) -> None:
        self._device, self._compiler, self._memory = device, compiler, _Memory(budget)
        self._is_accelerator = device.platform != "cpu"
        self._programs: collections.OrderedDict[Hashable, Future[Any]] = collections.OrderedDict()
        self._first = functools.lru_cache(maxsize=2)(lambda family: instances.build(family, 0))
        self._roundings: dict[tuple[Family, int], float] = {}  # by family and instance

    def prepare(self, batch: Batch) -> Callable[[], Finished]:
        """Do the part that runs users' Python, and return the rest, for any thread to run."""
        batch = self.fitted(batch)
        family, numbers, width = batch.pair.family, batch.runs[:, 0].tolist(), batch.width
        compiling = self.compile(batch)
        with family.building(), user_code.recorded_warnings():  # the sweep has them already
            if width > 1 and not (family.is_fixed or family.calls_python):
                trace = functools.partial(instances.trace_builder, family, width)
                built = instances.in_calls(
                    family, numbers, self._once((family, width), trace), width
                )
            else:
                built = instances.one_by_one(family, numbers, self._first(family))
            if family.calls_python:
                built = iter(list(built))
            if callable(data := batch.pair.data):
                with user_code.blaming("Data", batch.protocol.data):
                    built = iter([x._replace(behaviour=behaviour(data, x.game)) for x in built])
        return functools.partial(self._run, batch, compiling, built)

    def fitted(self, batch: Batch) -> Batch:
        """Split a batch into calls that fit in the budget, as its size came from an estimate."""
        budget = self._memory.budget
        # On a CPU the runs of a call share their working memory, so there is nothing to wait for.
        while batch.width > 1 and self._is_accelerator:
            if (size := _bytes_of(self.compile(batch).result())) <= budget:
                break
            calls = math.ceil(batch.width / max(batch.width * budget // size, 1))
            batch = dataclasses.replace(batch, width=math.ceil(batch.width / calls))
        return batch

    def compile(self, batch: Batch) -> Future[Any]:
        """The program that trains the batch, once it is compiled."""
        pair, family = batch.pair, batch.pair.family
        shapes = shape_of(batch.example), family.varying, signature(pair.learner), batch.width
        trace = functools.partial(program.trace, batch)
        with environment.applied(family.jax_settings), jax.default_device(self._device):
            return self._once((shapes, batch.protocol), trace)

    def call_bytes(self, batch: Batch, compiled: Any) -> int:
        """The memory that one call of the batch's program takes, which must be within budget."""
        if (size := _bytes_of(compiled)) > self._memory.budget:
            raise too_large(batch.pair, size, self._memory.budget)
        return size

    def _once(self, key: Hashable, trace: Callable[[], Any]) -> Future[Any]:
        """Trace a program on this thread and compile it on another, unless this sweep has it."""
        if key not in self._programs:
            traced = trace()
            self._programs[key] = self._compiler.submit(lambda: traced.lower().compile())
            if len(self._programs) > _PROGRAMS_KEPT:
                self._programs.popitem(last=False)
        self._programs.move_to_end(key)
        return self._programs[key]

    def _run(self, batch: Batch, compiling: Future[Any], games: Iterator[Instance]) -> Finished:
        family, protocol, compiled = batch.pair.family, batch.protocol, compiling.result()
        size, calls = self.call_bytes(batch, compiled), []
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
            encode_batch(_judged(batch, arrays), protocol), files, environment.versions()
        )

    def _train(
        self, batch: Batch, compiled: Any, runs: np.ndarray, built: list[Instance]
    ) -> dict[str, np.ndarray]:
        """Call the compiled program once, and return its outputs with each run's threshold."""
        games, scales, digests, _ = zip(*built, strict=True)
        policies = [one.behaviour for one in built if one.behaviour is not None]
        spread = np.array([scale.spread for scale in scales], float)
        asked = batch.protocol.asked(spread, np.ptp([g.return_bounds for g in games], axis=1))
        measure = functools.partial(self._rounding, batch.pair.family)
        least = np.array([*map(measure, runs[:, 0].tolist(), built, asked)], float)
        thresholds = np.fmax(asked, least)

        # The program compares in the game's type, where a threshold must not round up.
        stop_gaps = thresholds.astype(games[0].rewards.dtype)
        stop_gaps = np.where(stop_gaps <= thresholds, stop_gaps, np.nextafter(stop_gaps, -1))
        if batch.pair.record["caveat"]:
            stop_gaps[:] = -np.inf
        outputs = compiled(*program.arguments(batch, runs, games, policies, stop_gaps, batch.width))
        arrays = {name: np.asarray(array)[: len(runs)] for name, array in outputs.items()}
        arrays |= {"tolerance": thresholds, "spread": spread, "rounding": least}
        return arrays | {"game_digest": np.array(digests)}

    def _rounding(self, family: Family, number: int, built: Instance, asked: float) -> float:
        """An instance's rounding, or NaN if that is surely within the tolerance."""
        if (bound := rounding_bound(built.game, built.scale)) <= asked:
            return np.nan if bound else 0
        if (key := (family, 0 if family.is_fixed else number)) not in self._roundings:
            self._roundings[key] = rounding(built.game, built.scale)
        return self._roundings[key]


def _bytes_of(compiled: Any) -> int:
    sizes = compiled.memory_analysis()
    return sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes


def _judged(batch: Batch, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The batch file's arrays: the curves, and a table with each run's verdicts."""
    table = outcomes.judge(arrays, arrays.pop("tolerance"), not batch.pair.record["caveat"])
    table["instance"], table["seed"] = batch.runs.T
    for name in ("failed", "spread", "rounding", "game_digest"):
        table[name] = arrays.pop(name)
    del arrays["episodes"]
    return {"runs": table, **arrays}


def _as_file(game: Game) -> bytes:
    storage.write_game(buffer := io.BytesIO(), game)
    return buffer.getvalue()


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
