"""Comparing what a sweep asks for with what its folder holds. Nothing here writes."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sejax import environment
from sejax._text import counted, name_some
from sejax.results.batches import StoredBatch, scan_batches
from sejax.results.manifest import FORMAT, Manifest
from sejax.results.warnings import caveats, mixed_releases
from sejax.sweep import resume
from sejax.sweep.batches import Batch, make_batches
from sejax.sweep.executor import Executor
from sejax.sweep.pairs import Pair
from sejax.sweep.replay import Replay
from sejax.sweep.spec import Spec

_MANY_SHAPES = 3


@dataclass(frozen=True)
class Plan:
    batches: list[Batch]  # that the folder lacks
    runs: int  # in the whole sweep
    manifest: Manifest
    changes_manifest: bool
    damaged: list[Path]
    notes: list[str]  # for the user; the last one sums the plan up

    @property
    def runs_left(self) -> int:
        return sum(len(batch.runs) for batch in self.batches)


def make_plan(
    spec: Spec, pairs: Sequence[Pair], executor: Executor, warn: Callable[[str], None]
) -> Plan:
    """List the batches that the folder lacks. Refuses a sweep that conflicts with its runs."""
    stored, protocol = resume.read_folder(spec)
    sound, damaged = scan_batches(spec.out, protocol)
    # A pair without stored runs may still be redefined.
    records = [record for record in stored["pairs"] if record["id"] in sound] if stored else []
    pairs = resume.adopt(spec, pairs, records)
    missing = {pair.id: _missing(spec, sound.get(pair.id, [])) for pair in pairs}

    def has_work(pair: Pair) -> bool:
        return len(missing[pair.id]) > 0

    manifest = resume.extend(stored, spec, protocol, pairs)
    versions = manifest["versions"] = manifest["versions"] if records else []
    Replay(spec, protocol, executor, records, sound, versions, warn).check(pairs, has_work)
    batches = make_batches(spec, protocol, pairs, missing, executor.capacity)

    notes = [*_notes_on_settings(filter(has_work, pairs)), *_notes_on_layouts(pairs)]
    platform = executor.capacity.platform
    if protocol.tolerance_of != spec.protocol.tolerance_of:
        whole = protocol.tolerance_of.replace("_", " ")
        notes.append(f"{spec.out} keeps the tolerance that it began with, a share of the {whole}.")
    if not protocol.stop_early:  # or else the results warn of them
        notes += caveats([pair.record for pair in pairs], stop_early=False)
    if batches and environment.versions() not in versions:
        versions.append(environment.versions())
    if batches and len(versions) > 1:
        notes.append(f"{spec.out} mixes runs from different versions, listed in sweep.json.")
    if mixed := [str(pair) for pair in pairs if "revised" in pair.record and has_work(pair)]:
        notes.append(mixed_releases(mixed))
    continued = {pair.labels[0] for pair in pairs if has_work(pair)}
    elsewhere = (r["game"] for r in records if r["device"] not in (None, platform))
    if moved := sorted(continued.intersection(elsewhere)):
        warn(
            f"{name_some(moved)} has stored runs from another device, and now runs on the "
            f"{platform.upper()}, whose rounding can break a tie another way."
        )
    runs = len(missing) * spec.instances * spec.seeds
    notes.append(_summary(spec, runs, batches, executor))

    # A finished folder stays in the format that its own release reads.
    is_new = stored is None or stored["format"] == FORMAT or _asks_for_more(stored, manifest)
    damaged = [path for path in damaged if path.name[:12] in missing]
    return Plan(batches, runs, manifest, bool(batches) or is_new, damaged, notes)


def _missing(spec: Spec, batches: Sequence[StoredBatch]) -> np.ndarray:  # [runs, 2]
    missing = np.ones((spec.instances, spec.seeds), bool)
    for _, runs, _ in batches:
        wanted = runs[(runs["instance"] < spec.instances) & (runs["seed"] < spec.seeds)]
        missing[wanted["instance"], wanted["seed"]] = False
    return np.argwhere(missing).astype(np.int32)


def _notes_on_settings(pairs: Iterable[Pair]) -> list[str]:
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


def _summary(spec: Spec, runs: int, batches: Sequence[Batch], executor: Executor) -> str:
    text = f"{counted(runs, 'run')} of {counted(spec.episodes, 'episode')} in {spec.out}: "
    if not batches:
        return text + "all are finished."
    if (left := sum(len(batch.runs) for batch in batches)) < runs:
        text += f"{runs - left:,} are finished, and {left:,} are left, in "
    platform, workers, *_ = executor.capacity
    busy = counted(min(workers, len(batches)), f"{platform.upper()} worker")
    return f"{text}{counted(len(batches), 'batch')} on {busy}."


def _asks_for_more(stored: Manifest, manifest: Manifest) -> bool:
    def extent(whole: Manifest) -> object:
        keys = "game", "learner", "instances", "seeds", "possible_faults", "warnings"
        pairs = [[pair[key] for key in keys] for pair in whole["pairs"]]
        return pairs, whole["regret"], json.loads(json.dumps(whole["panels"]))

    return extent(stored) != extent(manifest)
