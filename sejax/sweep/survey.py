"""Comparing what a sweep asks for with what its folder holds. Nothing here writes."""

import dataclasses
import functools
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sejax.results import store
from sejax.results.batches import StoredBatch, scan_batches
from sejax.results.cautions import caveats, mixed_releases, name_some
from sejax.results.manifest import FORMAT, Manifest, read_manifest
from sejax.sweep import devices, resume
from sejax.sweep.plan import WORKER_BYTES, Pair, Plan, make_plan
from sejax.sweep.pools.fleet import Fleet
from sejax.sweep.probes import Probes
from sejax.sweep.spec import Spec
from sejax.sweep.typed import format_bytes


@dataclass(frozen=True)
class Survey:
    spec: Spec
    runs: int
    plans: list[Plan]  # one for each platform
    manifest: Manifest
    changes_manifest: bool
    damaged: list[Path]

    @property
    def runs_left(self) -> int:
        return sum(plan.runs for plan in self.plans)

    def summary(self) -> str:
        spec, left = self.spec, self.runs_left
        text = f"{_count(self.runs, 'run')} of {_count(spec.episodes, 'episode')} in {spec.out}: "
        if not left:
            return text + "all are finished."
        if left < self.runs:
            text += f"{self.runs - left:,} are finished, and {left:,} are left, in "
        shares = (
            f"{_count(len(plan.batches), 'batch')} on "
            + _count(min(plan.lanes, len(plan.batches)), f"{plan.capacity.platform.upper()} worker")
            for plan in self.plans
            if plan.batches
        )
        return text + ", and then ".join(shares) + "."

    def in_detail(self) -> str:
        sizes: dict[Pair, list[int]] = {}
        for batch in (batch for plan in self.plans for batch in plan.batches):
            sizes.setdefault(batch.pair, []).append(len(batch.runs))
        lines = [self.summary()]
        lines += [
            f"  {pair}: {_count(sum(runs), 'run')} of {format_bytes(pair.run_bytes)} each, "
            f"in {_count(len(runs), 'batch')} of up to {max(runs):,}"
            for pair, runs in sizes.items()
        ]
        lines += [f"  {path} is damaged, and would be redone" for path in self.damaged]
        lines.append(f"Compilations: {len({pair.program for pair in sizes})}")
        lines += [
            f"Memory: {format_bytes(plan.peak_bytes)} of a budget of {format_bytes(plan.budget)}, "
            f"and about {format_bytes(WORKER_BYTES)} for each worker process"
            for plan in self.plans
        ]
        records = [pair.record for pair in sizes]
        lines += dict.fromkeys(w["text"] for record in records for w in record["warnings"])
        return "\n".join([*lines, *caveats(records)])


class Surveyor:
    """A sweep whose games and learners have been checked against the workers' memory."""

    def __init__(
        self, spec: Spec, fleet: Fleet, notify: Callable[[str], None], warn: Callable[[str], None]
    ) -> None:
        self.spec, self.fleet = spec, fleet
        self.notify, self._warn = functools.cache(notify), functools.cache(warn)  # each text once
        self._resolved = fleet.resolve()
        self._note_practical_settings()

    def survey(self) -> Survey:
        spec, fleet, resolved = self.spec, self.fleet, self._resolved
        stored = read_compatible(spec)
        protocol = resume.protocol_for(stored, spec)
        sound, damaged = scan_batches(spec.out, protocol)
        records = resume.begun_records(stored, sound)
        pairs = resume.adopt(stored, spec, resolved, sound, fleet.format_1_digests)
        pairs = _with_effort(spec, self._placed(pairs, records))
        same_release = resume.same_release(stored, resolved.versions)
        Probes(spec, protocol, fleet, records, sound, same_release, self._warn).check(pairs)

        missing = {pair.id: _missing(spec, sound.get(pair.id, [])) for pair in pairs}
        if mixed := [str(p) for p in pairs if "revised" in p.record and len(missing[p.id])]:
            self.notify(mixed_releases(mixed))
        plans = [
            make_plan(spec, protocol, there, missing, capacity, fleet.budget(platform))
            for platform, capacity in fleet.capacities.items()
            if (there := [pair for pair in pairs if pair.platform == platform])
        ]
        manifest = resume.extend(stored, spec, resolved, pairs)
        has_work = any(plan.batches for plan in plans)
        if not records:
            manifest["versions"] = []
        if has_work and resolved.versions not in manifest["versions"]:
            manifest["versions"].append(resolved.versions)
        # A finished folder stays in the format that its own release reads.
        is_new = stored is None or stored["format"] == FORMAT or _asks_for_more(stored, manifest)
        damaged = [path for path in damaged if path.name[:12] in missing]
        runs = len(missing) * spec.instances * spec.seeds
        return Survey(spec, runs, plans, manifest, has_work or is_new, damaged)

    def _placed(self, pairs: Sequence[Pair], records: Sequence[resume.Record]) -> list[Pair]:
        """Each pair with its game's platform. They round differently, so a game keeps to one."""
        by_game: dict[str, list[Pair]] = {}
        for pair in pairs:
            by_game.setdefault(pair.labels[0], []).append(pair)
        earlier = {record["game"]: record["device"] for record in records}
        placed = []
        for game, own in by_game.items():
            platform, *others = self.fleet.capacities
            if others:
                seconds = {
                    name: devices.estimate(self.spec, own, capacity, self.fleet.budget(name))
                    for name, capacity in self.fleet.capacities.items()
                }
                platform, reason = devices.choose(game, seconds, earlier.get(game))
                self.notify(reason)
            if earlier.get(game) not in (None, platform):
                self._warn(
                    f"{game} has stored runs from the {earlier[game].upper()}, and now runs on the "
                    f"{platform.upper()}, whose rounding can break a tie another way."
                )
            placed += [dataclasses.replace(p, record=p.record | {"device": platform}) for p in own]
        return placed

    def _note_practical_settings(self) -> None:
        users: dict[tuple[str, str], list[str]] = {}
        for pair in self._resolved.pairs:
            game, learner = pair.labels
            for name in pair.record["practical"]:
                value = pair.record["learner_definition"]["settings"][name]
                users.setdefault((game, f"{name}={value:.4g}"), []).append(learner)
        for (game, setting), learners in users.items():
            names = name_some(learners)
            self.notify(f"{names} on {game}: using {setting}, the practical default for this game.")


def read_compatible(spec: Spec) -> Manifest | None:
    stored = read_manifest(spec.out)
    if stored is None:
        store.check_unclaimed(spec.out)
    resume.protocol_for(stored, spec)
    return stored


def _with_effort(spec: Spec, pairs: Sequence[Pair]) -> list[Pair]:
    by_program: dict[int, list[Pair]] = {}
    for pair in pairs:
        by_program.setdefault(pair.program, []).append(pair)
    brief = {program: devices.is_brief(spec, own) for program, own in by_program.items()}
    return [dataclasses.replace(pair, hasty=brief[pair.program]) for pair in pairs]


def _asks_for_more(stored: Manifest, manifest: Manifest) -> bool:
    def extent(whole: Manifest) -> object:
        pairs = [
            [p[key] for key in ("game", "learner", "instances", "seeds")] for p in whole["pairs"]
        ]
        return pairs, whole["regret"], json.loads(json.dumps(whole["panels"]))

    return extent(stored) != extent(manifest)


def _missing(spec: Spec, batches: Sequence[StoredBatch]) -> np.ndarray:  # [runs, 2]
    missing = np.ones((spec.instances, spec.seeds), bool)
    for _, runs, _ in batches:
        wanted = runs[(runs["instance"] < spec.instances) & (runs["seed"] < spec.seeds)]
        missing[wanted["instance"], wanted["seed"]] = False
    return np.argwhere(missing).astype(np.int32)


def _count(number: int, noun: str) -> str:
    ending = "" if number == 1 else "es" if noun.endswith("ch") else "s"
    return f"{number:,} {noun}{ending}"
