"""One sweep from start to end: check, plan, run, store."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sejax.errors import InputError
from sejax.results import Results, load_results, store
from sejax.results.tables import write_runs_csv
from sejax.sweep import manifest
from sejax.sweep.plan import WORKER_BYTES, Pair, Plan, format_bytes, make_plan
from sejax.sweep.pools.local import LocalPool
from sejax.sweep.spec import Spec, make_spec

if TYPE_CHECKING:
    from sejax.sweep.pools.cluster import DaskPool

_Notify = Callable[[str], None]
_LOG_SECONDS = 20  # between updates of the progress bar when it goes to a file


def run_sweep(
    file: str | os.PathLike[str] | None = None, *, quiet: bool = False, **settings: Any
) -> Results:
    """Run every learner on every game, store the runs in the folder `out`, and return them.

    Repeating a call resumes it, and asking for more computes only what is new.

    Args:
        file: A TOML sweep file, which `settings` override.
        quiet: Show no progress bar and no notes. Warnings are still issued.
        **settings: The keys of a sweep file: `games`, `learners`, `out`, `instances`, `seeds`,
            `episodes`, `eval_every`, `base_seed`, `tolerance`, `stop_early`, `save_policies`,
            `workers`, `memory`, `batch_size` and `scheduler`. `games` and `learners` are lists, or
            mappings from labels. Besides text as on the command line, a game can be a `Game` or a
            function from a key to one, and a learner can be a `Learner`.

    Raises:
        ValueError: For bad input, or a folder that holds a conflicting sweep or is in use.
    """
    results = execute(make_spec(file, **settings), quiet=quiet)
    for warning in results.warnings:
        warnings.warn(warning, stacklevel=2)
    return results


def execute(spec: Spec, *, quiet: bool, on_start: Callable[[], None] = lambda: None) -> Results:
    """Carry out a sweep. `on_start` is called once all checks have passed."""
    notify: _Notify = (lambda _: None) if quiet else _print_note
    with contextlib.ExitStack() as stack:
        _read_compatible(spec)  # the quickest refusal comes before the workers start
        pool = stack.enter_context(contextlib.closing(_open_pool(spec, notify)))
        from tqdm import tqdm  # while the workers start

        prepared = _Prepared(spec, pool, notify)
        if not spec.out.exists():
            prepared.survey()  # a refusal should leave no empty folder behind
        stack.enter_context(store.locked(spec.out))
        plan, record, damaged = prepared.survey()
        store.write_manifest(spec.out, record)
        for path in damaged:
            _print_note(f"{path} is damaged. Its runs are redone.")
            path.unlink()
        if len(record["versions"]) > 1:
            notify(f"{spec.out} mixes runs from different versions, listed in {store.MANIFEST}.")

        notify(_describe(spec, prepared.runs, plan))
        on_start()
        with tqdm(
            total=prepared.runs,
            initial=prepared.runs - plan.runs,
            unit="run",
            disable=quiet or not plan.runs,
            smoothing=0.05,
            mininterval=0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else _LOG_SECONDS,
        ) as bar:
            for batch, content in pool.run(plan.batches, plan.lanes):
                instance, seed = batch.runs[0]
                store.write_batch(spec.out, batch.pair.id, instance, seed, content)
                bar.update(len(batch.runs))
        results = load_results(spec.out)
        write_runs_csv(results)
        return results


def dry_run(spec: Spec) -> str:
    """Check a sweep and describe its runs, batches and memory, without writing anything."""
    with contextlib.closing(_open_pool(spec, _print_note)) as pool:
        prepared = _Prepared(spec, pool, _print_note)
        plan, _, damaged = prepared.survey()
    lines = [_describe(spec, prepared.runs, plan)]
    batches: dict[Pair, list[int]] = {}
    for batch in plan.batches:
        batches.setdefault(batch.pair, []).append(len(batch.runs))
    for pair, sizes in batches.items():
        lines.append(
            f"  {pair}: {_count(sum(sizes), 'run')} of {format_bytes(pair.run_bytes)} each, "
            f"in {_count(len(sizes), 'batch')} of up to {max(sizes):,}"
        )
    lines += [f"  {path} is damaged, and would be redone" for path in damaged]
    lines += [
        f"Compilations: {len({pair.program for pair in batches})}",
        f"Memory: {format_bytes(plan.peak_bytes)} of a budget of {format_bytes(plan.budget)}, "
        f"and about {format_bytes(WORKER_BYTES)} for each worker process",
    ]
    return "\n".join(lines + [pair.record["caveat"] for pair in batches if pair.record["caveat"]])


class _Prepared:
    """A sweep whose games and learners have been checked against the pool's memory."""

    def __init__(self, spec: Spec, pool: LocalPool | DaskPool, notify: _Notify) -> None:
        self.spec = spec
        self.capacity = pool.capacity()
        self.budget = spec.memory_bytes or self.capacity.memory // 2
        self.pairs: Sequence[Pair]
        self.pairs, self.versions = pool.prepare(spec, self.budget)
        self.runs = len({pair.id for pair in self.pairs}) * spec.instances * spec.seeds
        for pair in self.pairs:
            for note in pair.notes:
                notify(note)

    def survey(self) -> tuple[Plan, manifest.Manifest, list[Path]]:
        """What is left to run, the manifest to write, and the damaged files. Changes nothing."""
        spec = self.spec
        sound, damaged = store.scan_batches(spec.out)
        record = manifest.extend(_read_compatible(spec), spec, self.pairs, self.versions, sound)
        ids = tuple(pair.id for pair in self.pairs)
        damaged = [path for path in damaged if path.name.startswith(ids)]
        missing = {pair.id: _missing(spec, sound.get(pair.id, [])) for pair in self.pairs}
        return make_plan(spec, self.pairs, missing, self.capacity, self.budget), record, damaged


def _open_pool(spec: Spec, notify: _Notify) -> LocalPool | DaskPool:
    if spec.scheduler is None:
        return LocalPool(spec.workers, spec.runs, notify)
    if not spec.scheduler:
        raise InputError("scheduler is empty. Give its address, such as tcp://127.0.0.1:8786.")
    from sejax.sweep.pools.cluster import DaskPool

    return DaskPool(spec.scheduler, notify)


def _read_compatible(spec: Spec) -> manifest.Manifest | None:
    stored = store.read_manifest(spec.out)
    if stored is None:
        store.check_unclaimed(spec.out)
    else:
        manifest.check_protocol(stored, spec)
    return stored


def _missing(spec: Spec, batches: Sequence[store.StoredBatch]) -> np.ndarray:  # [runs, 2]
    missing = np.ones((spec.instances, spec.seeds), bool)
    for _, runs in batches:
        wanted = runs[(runs["instance"] < spec.instances) & (runs["seed"] < spec.seeds)]
        missing[wanted["instance"], wanted["seed"]] = False
    return np.argwhere(missing).astype(np.int32)


def _describe(spec: Spec, runs: int, plan: Plan) -> str:
    text = f"{_count(runs, 'run')} of {_count(spec.episodes, 'episode')} in {spec.out}: "
    if not plan.runs:
        return text + "all are finished."
    if plan.runs < runs:
        text += f"{runs - plan.runs:,} are finished, and {plan.runs:,} are left, in "
    lanes = _count(min(plan.lanes, len(plan.batches)), f"{plan.capacity.platform.upper()} worker")
    return text + f"{_count(len(plan.batches), 'batch')} on {lanes}."


def _count(number: int, noun: str) -> str:
    ending = "" if number == 1 else "es" if noun.endswith("ch") else "s"
    return f"{number:,} {noun}{ending}"


def _print_note(text: str) -> None:
    from tqdm import tqdm

    tqdm.write(text, file=sys.stderr)
