"""One sweep from start to end: read what it asks for, list what is missing, run it, store it."""

import contextlib
import functools
import json
import os
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from sejax._support import environment
from sejax._support.messages import counted, format_bytes, name_some
from sejax.errors import InputError
from sejax.formats.storage import save_game
from sejax.model.precision import RoundingWarning
from sejax.sweep import resume, store, user_code
from sejax.sweep.caveats import caveats
from sejax.sweep.cluster import DaskWorkers
from sejax.sweep.compute import Batch, Finished
from sejax.sweep.families import host_device
from sejax.sweep.manifest import FORMAT, Manifest, write_manifest
from sejax.sweep.pairs import Pair, make_pairs
from sejax.sweep.results import Results, read_results, write_runs_csv
from sejax.sweep.spec import Spec, make_spec
from sejax.sweep.workers import (
    LocalWorkers,
    Workers,
    choose_platform,
    compilation_cache,
    make_batches,
)

_Tell = Callable[[str], None]
_LOG_SECONDS = 20  # between updates of the progress bar when it goes to a file
_MANY_SHAPES = 3


@dataclass(frozen=True)
class _Plan:
    batches: list[Batch]  # that the folder lacks
    runs: int  # in the whole sweep
    manifest: Manifest
    changes_manifest: bool
    damaged: list[Path]
    notes: list[str]  # for the user; the last one sums the plan up

    @property
    def runs_left(self) -> int:
        return sum(len(batch.runs) for batch in self.batches)


def run_sweep(
    file: str | os.PathLike[str] | None = None, *, quiet: bool = False, **settings: Any
) -> Results:
    """Run every learner on every game, store the runs in the folder `out`, and return them.

    Repeating a call resumes it, and asking for more computes only what is new.

    Args:
        file: A TOML sweep file, which `settings` override.
        quiet: Show no progress bar and no notes. Warnings are still issued.
        **settings: The keys of a sweep file: `games`, `learners`, `out`, `instances`, `seeds`,
            `episodes`, `eval_every`, `eval_at`, `metrics`, `data`, `base_seed`, `tolerance` (in the
            game's units) or `relative_tolerance`, `stop_early`, `save_policies`, `device`,
            `workers`, `memory`, `batch_size` and `scheduler`. `games`, `learners` and `metrics` are
            lists, or mappings from labels. Besides text as on the command line, a game can be a
            `Game` or a function from a key to one, a learner can be a `Learner`, a metric a
            function of the game and the learner's state, and `data` one from a game to a policy.

    Raises:
        ValueError: For bad input, or a folder that holds a conflicting sweep or is in use.

    Returns:
        The folder's results.

    Examples:
        >>> results = sejax.run_sweep(
        ...     games="deep_sea:size=3",
        ...     learners=["strategic_ulcb", "iql:epsilon=[0.1,0.5]"],
        ...     episodes=50,
        ...     save_policies=True,
        ...     out="results/example",
        ...     quiet=True,
        ... )
        >>> results.learners
        ('strategic_ulcb', 'iql:epsilon=0.1', 'iql:epsilon=0.5')
    """
    unchecked: list[str] = []
    results = execute(make_spec(file, **settings), quiet=quiet, warn=unchecked.append)
    recorded = (warning for runs in results for warning in runs.record["warnings"])
    of_rounding = {w["text"] for w in recorded if w["category"] == RoundingWarning.__name__}
    for text in (*unchecked, *results.warnings):
        warnings.warn(text, RoundingWarning if text in of_rounding else UserWarning, stacklevel=2)
    return results


def execute(spec: Spec, *, quiet: bool, warn: _Tell) -> Results:
    """Carry out a sweep."""
    notify: _Tell = functools.cache((lambda _: None) if quiet else print_note)  # each text once
    with _started(spec, notify) as (workers, pairs):
        work = functools.partial(_fill_folder, spec, pairs, workers, notify, functools.cache(warn))
        if isinstance(workers, DaskWorkers):
            return workers.retry_until_done(functools.partial(work, quiet))
        return work(quiet)


def dry_run(spec: Spec, warn: _Tell) -> str:
    """Check and compile a sweep, and describe its runs, batches and memory. It stores no run."""
    with _started(spec, print_note) as (workers, pairs):
        plan, capacity = _make_plan(spec, pairs, workers, warn), workers.capacity
        programs = list({batch.program: batch for batch in plan.batches}.values())
        sizes = {}
        if isinstance(workers, LocalWorkers):
            measured = tqdm(workers.measure(programs), "Compiling", len(programs), False, delay=5)
            sizes = {batch.program: size for batch, size in measured}

    by_pair: dict[Pair, list[Batch]] = {}
    for batch in plan.batches:
        by_pair.setdefault(batch.pair, []).append(batch)
    lines, largest = list(plan.notes), 0
    for pair, batches in by_pair.items():
        counts = [len(batch.runs) for batch in batches]
        size = max(sizes.get(batch.program, batch.width * pair.run_bytes) for batch in batches)
        largest = max(largest, size)
        lines.append(
            f"  {pair}: {counted(sum(counts), 'run')} in {counted(len(counts), 'batch')} of up to "
            f"{max(counts):,}, with {format_bytes(size)} for each worker"
        )
    lines += [f"  {path} is damaged, and would be redone" for path in plan.damaged]
    peak = min(largest * min(capacity.sharing, len(plan.batches)), capacity.budget)
    lines += [
        f"Compilations: {len(programs)}",
        f"Memory: {format_bytes(peak)} of a budget of {format_bytes(capacity.budget)}",
    ]
    records = [pair.record for pair in by_pair]
    lines += dict.fromkeys(w["text"] for record in records for w in record["warnings"])
    return "\n".join([*lines, *caveats(records if spec.stop_early else [], stop_early=True)])


def print_note(text: str) -> None:
    tqdm.write(text, file=sys.stderr)


@contextlib.contextmanager
def _started(spec: Spec, notify: _Tell) -> Iterator[tuple[Workers, list[Pair]]]:
    """The workers and the checked pairs, with users' modules and the compilation cache at hand."""
    stored, _ = resume.read_folder(spec)  # the quickest refusal comes first
    with contextlib.ExitStack() as stack:
        stack.enter_context(compilation_cache(notify))
        entries = (*spec.games, *spec.learners, *spec.metrics, spec.data)
        if any(user_code.is_dotted(entry.source) for entry in entries):
            stack.enter_context(user_code.importing_afresh(spec.folders))
        workers: Workers
        earlier = stored["pairs"][0]["device"] if stored else None
        if spec.scheduler is None:
            workers = LocalWorkers(spec, choose_platform(spec.device, earlier, notify))
        else:
            workers = DaskWorkers(spec, earlier, print_note)
        stack.callback(workers.close)
        if spec.scheduler or workers.capacity.platform == "cpu":
            # With its first array on a GPU, JAX would take most of that GPU's memory.
            stack.enter_context(jax.default_device(host_device()))
        yield workers, make_pairs(spec, workers.capacity.budget, workers.capacity.platform)


def _fill_folder(
    spec: Spec, pairs: Sequence[Pair], workers: Workers, notify: _Tell, warn: _Tell, quiet: bool
) -> Results:
    with _held(spec):
        plan = _make_plan(spec, pairs, workers, warn)
        if plan.changes_manifest:
            write_manifest(spec.out, plan.manifest)
        for path in plan.damaged:
            print_note(f"{path} is damaged. Its runs are redone.")
            path.unlink()
        for note in plan.notes:
            notify(note)

        with _progress_bar(plan, quiet) as bar:
            for batch, finished in workers.run(plan.batches):
                _store(spec, plan, batch, finished)
                bar.update(len(batch.runs))
        results = read_results(spec.out)
        write_runs_csv(results)
        return results


@contextlib.contextmanager
def _held(spec: Spec) -> Iterator[None]:
    """Lock the folder. If the sweep is refused before it has stored a batch, leave no trace."""
    out, is_new, refused = spec.out, not spec.out.exists(), False
    try:
        with store.locked(out):
            manifest, batches = out / store.MANIFEST, store.batch_files(out)
            before = {store.MANIFEST: manifest.read_bytes()} if manifest.exists() else {}
            try:
                yield
            except InputError:
                refused = store.batch_files(out) <= batches
                if refused and not before:
                    manifest.unlink(missing_ok=True)
                elif refused and manifest.read_bytes() != before[store.MANIFEST]:
                    store.add_files(out, before)
                raise
    finally:
        if is_new and refused:
            shutil.rmtree(out, ignore_errors=True)


def _store(spec: Spec, plan: _Plan, batch: Batch, finished: Finished) -> None:
    if finished.versions not in plan.manifest["versions"]:  # a Dask worker's
        plan.manifest["versions"].append(finished.versions)
        write_manifest(spec.out, plan.manifest)
    family = batch.pair.family
    is_rebuilt_by_name = family.source.definition and not family.source.is_own
    path = spec.out / store.game_name(family.digests[0])
    if spec.save_policies and family.is_fixed and not is_rebuilt_by_name and not path.exists():
        path.parent.mkdir(exist_ok=True)
        save_game(path, family.first)
    games = {name: file for name, file in finished.games.items() if not (spec.out / name).exists()}
    name = store.batch_name(batch.pair.id, *batch.runs[0])
    store.add_files(spec.out, games | {name: finished.content})


def _progress_bar(plan: _Plan, quiet: bool) -> tqdm:
    return tqdm(
        total=plan.runs,
        initial=plan.runs - plan.runs_left,
        unit="run",
        disable=quiet or not plan.batches,
        smoothing=0.05,
        mininterval=0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else _LOG_SECONDS,
    )


def _make_plan(spec: Spec, pairs: Sequence[Pair], workers: Workers, warn: _Tell) -> _Plan:
    """List the batches that the folder lacks. Refuses a sweep that conflicts with its runs."""
    stored, protocol = resume.read_folder(spec)
    sound, damaged = store.scan_batches(spec.out, protocol)
    # A pair without stored runs may still be redefined.
    records = [record for record in stored["pairs"] if record["id"] in sound] if stored else []
    pairs = resume.adopt(spec, pairs, records)
    missing = {pair.id: _missing(spec, sound.get(pair.id, [])) for pair in pairs}
    unfinished = [pair for pair in pairs if len(missing[pair.id])]
    manifest = resume.extend(stored, spec, protocol, pairs)
    versions = manifest["versions"] = manifest["versions"] if records else []
    resume.Replay(spec, protocol, workers, records, sound, versions, warn).check(pairs)
    batches = make_batches(spec, protocol, pairs, missing, workers.capacity)

    notes = [*_notes_on_settings(unfinished), *_notes_on_layouts(pairs)]
    platform = workers.capacity.platform
    if protocol.tolerance_of != spec.protocol.tolerance_of:
        whole = protocol.tolerance_of.replace("_", " ")
        notes.append(f"{spec.out} keeps the tolerance that it began with, a share of the {whole}.")
    if not protocol.stop_early:  # or else the results warn of them
        notes += caveats([pair.record for pair in pairs], stop_early=False)
    if batches and environment.versions() not in versions:
        versions.append(environment.versions())
    if batches and len(versions) > 1:
        notes.append(f"{spec.out} mixes runs from different versions, listed in sweep.json.")
    continued = {pair.labels[0] for pair in unfinished}
    elsewhere = (r["game"] for r in records if r["device"] not in (None, platform))
    if moved := sorted(continued.intersection(elsewhere)):
        warn(
            f"{name_some(moved)} has stored runs from another device, and now runs on the "
            f"{platform.upper()}, whose rounding can break a tie another way."
        )
    runs = len(missing) * spec.instances * spec.seeds
    notes.append(_summary(spec, runs, batches, workers))

    # A finished folder stays in the format that its own release reads.
    is_new = stored is None or stored["format"] == FORMAT or _asks_for_more(stored, manifest)
    damaged = [path for path in damaged if path.name[:12] in missing]
    return _Plan(batches, runs, manifest, bool(batches) or is_new, damaged, notes)


def _missing(spec: Spec, batches: Sequence[store.StoredBatch]) -> np.ndarray:  # [runs, 2]
    missing = np.ones((spec.instances, spec.seeds), bool)
    for _, runs, _ in batches:
        wanted = runs[(runs["instance"] < spec.instances) & (runs["seed"] < spec.seeds)]
        missing[wanted["instance"], wanted["seed"]] = False
    return np.argwhere(missing).astype(np.int32)


def _notes_on_settings(pairs: Sequence[Pair]) -> list[str]:
    """Which pairs go on with the defaults of an earlier release."""
    users: dict[str, list[str]] = {}
    for pair in pairs:
        if kept := resume.earlier_defaults(pair.record):
            text = ", ".join(f"{name}={value}" for name, value in kept.items())
            users.setdefault(text, []).append(str(pair))
    return [f"{name_some(names)}: keeping the stored {text}." for text, names in users.items()]


def _notes_on_layouts(pairs: Sequence[Pair]) -> list[str]:
    """Which games need many compilations."""
    return [
        f"The instances of {family.label} have {len(family.examples):,} different layouts, and "
        "each takes a few seconds to compile for each learner. Instances share a compilation if "
        "they have the same states, legal actions and most outcomes of a move."
        for family in dict.fromkeys(pair.family for pair in pairs)
        if len(family.examples) > _MANY_SHAPES
    ]


def _summary(spec: Spec, runs: int, batches: Sequence[Batch], workers: Workers) -> str:
    text = f"{counted(runs, 'run')} of {counted(spec.episodes, 'episode')} in {spec.out}: "
    if not batches:
        return text + "all are finished."
    if (left := sum(len(batch.runs) for batch in batches)) < runs:
        text += f"{runs - left:,} are finished, and {left:,} are left, in "
    platform, threads, *_ = workers.capacity
    busy = counted(min(threads, len(batches)), f"{platform.upper()} worker")
    return f"{text}{counted(len(batches), 'batch')} on {busy}."


def _asks_for_more(stored: Manifest, manifest: Manifest) -> bool:
    def extent(whole: Manifest) -> object:
        keys = "game", "learner", "instances", "seeds", "possible_faults", "warnings"
        pairs = [[pair[key] for key in keys] for pair in whole["pairs"]]
        return pairs, whole["regret"], json.loads(json.dumps(whole["panels"]))

    return extent(stored) != extent(manifest)
