"""Adding to a folder: each label must still stand for what its stored runs were made with.

`adopt` compares names and settings. `Replay` finds what those cannot show: it builds each game
again to compare its arrays, and has a learner and its metrics repeat some stored runs.
"""

import collections
import dataclasses
import io
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from sejax._support import environment
from sejax._support.compat import float64_allowed, node_types
from sejax.errors import InputError
from sejax.learners import Learner, NashDQN
from sejax.learners.ulcb import ULCB
from sejax.model.game import Game
from sejax.sweep import fingerprint, manifest, store, user_code
from sejax.sweep.compute import Batch
from sejax.sweep.manifest import FAULTS, Manifest
from sejax.sweep.pairs import Pair, default_settings, sides_of
from sejax.sweep.protocol import Protocol
from sejax.sweep.selection import stored_spelling
from sejax.sweep.spec import Spec
from sejax.sweep.store import StoredBatch
from sejax.sweep.workers import Workers, batch_size, by_shape

Record = dict[str, Any]  # a pair's entry in sweep.json

_EARLIER_DEFAULTS = {"bonus": 0, "eta": 1, "gamma": 1}  # of our learners, before format 3
_REPLAYED_EPISODES = 100_000  # for each pair, at most
_REPLAYED_RUNS = 4
_ROUNDING = 1e-4  # between versions, as a share of a curve's size


def read_folder(spec: Spec) -> tuple[Manifest | None, Protocol]:
    """The folder's manifest if it has one, and the protocol under which to add to it."""
    stored = manifest.read_manifest(spec.out)
    if stored is None:
        store.check_unclaimed(spec.out)
        return None, spec.protocol
    before = Protocol.from_json(stored["protocol"])
    if before.tolerance_of == "return_range":  # which a folder keeps if it began in format 1
        raise InputError(
            f"{spec.out} began in format 1, so sejax reads it but adds nothing to it. See its "
            "results with sejax report, or sweep again with another --out."
        )
    wanted = spec.protocol
    if any(record["first_format"] < 3 for record in stored["pairs"]):  # when it was always a share
        wanted = dataclasses.replace(wanted, tolerance_of=before.tolerance_of)
    if difference := before.difference(wanted):
        raise InputError(
            f"{spec.out} holds a sweep with {difference}. "
            "Use the same setting to add to it, or choose another --out."
        )
    return stored, wanted


def adopt(spec: Spec, pairs: Sequence[Pair], records: Sequence[Record]) -> list[Pair]:
    """The sweep's pairs, each joined to the stored runs of its labels. Refuses one that changed."""
    by_labels = {(record["game"], record["learner"]): record for record in records}
    by_game = {record["game"]: record for record in records}
    by_learner = {record["learner"]: record for record in records}
    doubted = {record["id"]: record for record in records if record["possible_faults"]}
    adopted = {}
    for pair in pairs:
        game, learner = map(stored_spelling, pair.labels, (by_game, by_learner))
        pair = pair.with_record(game=game, learner=learner)
        if before := by_labels.get(pair.labels):
            pair = _continuing(pair, before, spec.episodes)
        if same_game := before or by_game.get(pair.labels[0]):
            _check_game(spec, same_game, pair)
        if same_learner := before or by_learner.get(pair.labels[1]):
            _check_learner(spec, same_learner, pair)
        if same_runs := doubted.get(pair.id):
            _check_faults(spec, same_runs, pair)
        adopted[pair.labels] = pair
    return list(adopted.values())


def extend(
    stored: Manifest | None, spec: Spec, protocol: Protocol, pairs: Sequence[Pair]
) -> Manifest:
    """The manifest of a folder that holds both what it held and this sweep."""
    stored = stored or {"pairs": [], "regret": False, "panels": [], "versions": []}
    old = {(record["game"], record["learner"]): record for record in stored["pairs"]}
    new = {}
    for pair in pairs:
        before = old.get(pair.labels, {"instances": 0, "seeds": 0})
        new[pair.labels] = pair.record | {
            "instances": max(before["instances"], spec.instances),
            "seeds": max(before["seeds"], spec.seeds),
        }
    # A sweep that covers the whole folder orders it as it would order an empty one.
    records = new if new.keys() >= old.keys() else old | new
    return {
        "protocol": dataclasses.asdict(protocol),
        "pairs": list(records.values()),
        "regret": spec.regret or stored["regret"],
        "metric_digests": {},
        "panels": [_relabelled(panel, records) for panel in spec.panels] or stored["panels"],
        "versions": list(stored["versions"]),
    }


def earlier_defaults(record: Record) -> dict[str, Any]:
    """The settings that an earlier release chose for a pair, where today's would choose others."""
    return {
        name: value
        for name, value in record["learner_definition"]["settings"].items()
        if name in record.get("practical", ())
        or (record["first_format"] < 3 and value == _EARLIER_DEFAULTS.get(name.split(".")[-1], ...))
    }


def _changed(spec: Spec, part: str, label: str, how: str) -> InputError:
    """Make the error for a game or a learner that differs from what the folder holds."""
    remove = "sejax", "remove", str(spec.out), f"--{part}={label}"
    return InputError(
        f"The {part} {label!r} is not the one that {spec.out} holds under that name: {how}. "
        f"Choose another --out, or delete its stored runs with: {shlex.join(remove)}"
    )


def _relabelled(panel: dict[str, Any], records: Mapping[tuple[str, str], Record]) -> Any:
    """The panel with its pairs spelt as in the folder."""
    known = [{labels[side] for labels in records} for side in (0, 1)]
    return panel | {"pairs": [tuple(map(stored_spelling, pair, known)) for pair in panel["pairs"]]}


def _continuing(pair: Pair, before: Record, episodes: int) -> Pair:
    """Give a pair the id of its stored runs, and their settings where it has left defaults."""
    now, defaults = pair.record["learner_definition"]["settings"], default_settings(pair.learner)
    left = {name for name in defaults if now.get(name, ...) == defaults[name]}
    if kept := {name: x for name, x in earlier_defaults(before).items() if name in left}:
        pair = pair.with_settings(kept, episodes)
    inherited = before.keys() & {"id", "first_format", "practical"}
    return pair.with_record(**{key: before[key] for key in sorted(inherited)})


def _check_game(spec: Spec, before: Record, pair: Pair) -> None:
    label, family = pair.labels[0], pair.family
    then, now = manifest.jax_settings(before), family.jax_settings
    for name in sorted(then.keys() & now.keys()):
        if then[name] != now[name]:
            value = int(then[name]) if isinstance(then[name], bool) else then[name]
            raise _changed(spec, "game", label, f"it was built with {name.upper()}={value}")
    old, new = before["game_definition"], pair.record["game_definition"]
    if found := _differences(old, new, family.source.defaults):
        raise _changed(spec, "game", label, f"its {found[0]} changed")
    is_other = new["name"] == "fixed" and old["digest"] != new["digest"]
    if is_other and old["digest"] != fingerprint.earlier_digest(family.first):
        raise _changed(spec, "game", label, "its content changed")


def _check_learner(spec: Spec, before: Record, pair: Pair) -> None:
    defaults = default_settings(pair.learner)
    found = _differences(before["learner_definition"], pair.record["learner_definition"], defaults)
    if before["game"] != pair.labels[0]:  # each game's runs keep the defaults of their own day
        kept = earlier_defaults(before) | earlier_defaults(pair.record)
        found = [name for name in found if name not in kept]
    if found:
        raise _changed(spec, "learner", pair.labels[1], f"its {found[0]} changed")


def _check_faults(spec: Spec, before: Record, pair: Pair) -> None:
    """Refuse stored runs that have one of their possible faults."""
    _check_instances(pair, range(before["instances"]))
    games = pair.family.examples
    sides = sides_of(pair.learner).values()
    found = {
        "padding": any(map(_is_padded, games)),
        "bonus_at": any(_skipped_visits(side, game) for side in sides for game in games),
    }
    for fault in before["possible_faults"]:
        if found.get(fault):
            labels = (f"--{part}={before[part]}" for part in ("game", "learner"))
            raise InputError(
                f"The runs of {pair} in {spec.out} cannot be trusted. They come from sejax 0.2.0, "
                f"which {FAULTS[fault]}. Choose another --out, or delete them with: "
                f"{shlex.join(['sejax', 'remove', str(spec.out), *labels])}"
            )


def _check_instances(pair: Pair, instances: Iterable[int]) -> None:
    with user_code.blaming("Game", pair.labels[0]), user_code.recorded_warnings():
        pair.family.check(instances)


def _is_padded(game: Game) -> bool:
    uneven = (not shape.is_exact and 1 not in shape[:2] for shape in game.layout.groups)
    return game.horizon is None and any(uneven)


def _skipped_visits(learner: Learner, game: Game) -> bool:
    if not isinstance(learner, ULCB) or game.is_stochastic or game.horizon is None:
        return False
    has_own_q = learner._overrides.bonus - {"bonus_at"}
    if has_own_q or learner.early_bonus is not None or np.any(learner.bonus):
        return False
    with float64_allowed():
        return bool(np.any(learner.bonus_at(game, jnp.arange(1, 100))))


def _differences(old: Record, new: Record, defaults: Mapping[str, Any]) -> list[str]:
    """What differs between two definitions. Users' code and objects are left to `replay`."""
    if old["name"] != new["name"]:
        return ["name"]
    if bool(old["digest"]) != bool(new["digest"]):
        return ["code"]
    now = new["settings"]
    # Settings that were added since count as their defaults.
    was = {name: value for name, value in defaults.items() if name in now} | old["settings"]
    is_object = {name for name, value in was.items() if str(value).startswith("<")}
    return [name for name in was | now if was.get(name) != now.get(name) and name not in is_object]


@dataclasses.dataclass
class Replay:
    spec: Spec
    protocol: Protocol
    workers: Workers
    records: Sequence[Record]  # of the pairs with stored runs
    batches: Mapping[str, Sequence[StoredBatch]]  # by id
    versions: Sequence[Mapping[str, str]]  # that made them
    warn: Callable[[str], None]

    def check(self, pairs: Sequence[Pair]) -> None:
        """Refuse the pairs that changed, and warn of those where that cannot be told."""
        by_labels = {(record["game"], record["learner"]): record for record in self.records}
        for pair in {pair.labels[0]: pair for pair in pairs}.values():
            self._compare_instances(pair)
        for pair in pairs:
            if pair.labels not in by_labels:
                continue
            self._refuse_earlier_network(pair, by_labels[pair.labels])
            if pair.own_learner:
                self._repeat_runs(pair, by_labels[pair.labels])

        repeated = {pair.labels[1] for pair in pairs if pair.labels in by_labels}
        elsewhere = {learner for _, learner in by_labels} - repeated
        unrepeated = {p.labels[1] for p in pairs if p.own_learner and p.labels[1] in elsewhere}
        if self.records and not repeated:
            unrepeated.update(self.protocol.metrics)
        for label in sorted(unrepeated):
            self._warn_unchecked(label, "this sweep includes none of its stored runs")

    def _refuse_earlier_network(self, pair: Pair, before: Record) -> None:
        is_earlier = any(batch.format < 3 for batch in self.batches[before["id"]])
        if is_earlier and any(issubclass(kind, NashDQN) for kind in node_types(pair.learner)):
            how = "the Nash-DQN of sejax 0.2.0 did not back up its bounds"
            raise _changed(self.spec, "learner", pair.labels[1], how)

    def _compare_instances(self, pair: Pair) -> None:
        """Compare the game with the digests of its instances that the folder holds."""
        if pair.record["game_definition"]["name"] == "fixed":  # `adopt` has done it
            return
        game, family = pair.labels[0], pair.family
        ids = [record["id"] for record in self.records if record["game"] == game]
        stored: dict[int, set[str]] = collections.defaultdict(set)
        for batch in (batch for pair_id in ids for batch in self.batches[pair_id]):
            for instance, digest in batch.runs[["instance", "game_digest"]].tolist():
                if digest:
                    stored[0 if family.is_fixed else instance].add(digest.decode())
        _check_instances(pair, stored)
        for instance, digests in sorted(stored.items()):
            with family.building():
                others = digests - {family.digests[instance]}
                if not others or others == {fingerprint.earlier_digest(family.game(instance))}:
                    continue
            how = f"its instance {instance} comes out differently"
            if family.source.is_own or self._has_same("jax", "jaxlib"):
                raise _changed(self.spec, "game", game, how)
            self._warn_unchecked(game, f"{how}, if only by another JAX's rounding")

    def _repeat_runs(self, pair: Pair, before: Record) -> None:
        protocol = _shortened(self.protocol)
        if protocol is None:
            self._warn_unchecked(pair, "its first evaluation comes too late to repeat a run")
            return
        oldest = min(batch.format for batch in self.batches[before["id"]])
        everything = [
            (batch, row)
            for batch in self.batches[before["id"]]
            if batch.format == oldest
            for row in range(len(batch.runs))
        ]
        count = min(_REPLAYED_RUNS, _REPLAYED_EPISODES // protocol.episodes)
        chosen = {
            batch.runs[["instance", "seed"]][row].tolist(): (batch, row)
            for batch, row in everything[:: -(-len(everything) // count)]
        }
        _check_instances(pair, (instance for instance, _ in chosen))
        # Before format 3, a caveat kept no run from stopping early.
        pair = pair.with_record(caveat=before["caveat"] if oldest >= 3 else None)
        _, width = batch_size(self.spec, pair, self.workers.capacity)
        batches = [
            Batch(pair, protocol, runs, width) for runs in by_shape(pair, np.array([*chosen]))
        ]

        agrees = True
        for batch, finished in self.workers.run(batches):
            exact = self._repeats_exactly(pair, before)  # which may depend on how that was compiled
            stored = [chosen[instance, seed] for instance, seed in batch.runs.tolist()]
            agrees &= all(_agreements(finished.content, stored, 0 if exact else _ROUNDING))

        rounding_matters = pair.family.rounding_matters or not pair.learner.local
        if not agrees and (exact or not rounding_matters):
            how = f"it no longer repeats its stored runs on {pair.labels[0]!r}"
            how += ", or a metric changed" * bool(protocol.metrics)
            how += ", or the data changed" * callable(pair.data)
            raise _changed(self.spec, "learner", pair.labels[1], how)
        if not agrees:
            why = "it does not repeat its stored runs, but other versions or a GPU may explain that"
            self._warn_unchecked(pair, why)
        elif protocol != self.protocol:
            self._warn_unchecked(pair, f"only {protocol.episodes:,} episodes were repeated")

    def _repeats_exactly(self, pair: Pair, before: Record) -> bool:
        """Whether an unchanged pair is sure to repeat its stored runs to the last bit."""
        device = pair.record["device"]
        # A learner that is not `local` may hold a network, whose sums a GPU may reorder.
        is_steady = before["device"] == device and (pair.learner.local or device == "cpu")
        return is_steady and self._has_same("source", "jax", "jaxlib", "arithmetic")

    def _has_same(self, *names: str) -> bool:
        """Whether all the stored runs were made with today's versions of these."""
        now = environment.versions()
        return all(then.get(name) == now[name] for then in self.versions for name in names)

    def _warn_unchecked(self, subject: object, why: str) -> None:
        self.warn(
            f"Cannot fully check that {subject} is what {self.spec.out} holds under that name: "
            f"{why}. If you changed it, choose another --out."
        )


def _shortened(protocol: Protocol) -> Protocol | None:
    """Shorten a protocol to the evaluations that come early enough to be replayed."""
    early = protocol.schedule[protocol.schedule <= _REPLAYED_EPISODES].tolist()
    if not early:
        return None
    listed = protocol.eval_at and tuple(early)
    return dataclasses.replace(protocol, episodes=early[-1], eval_at=listed)


def _agreements(
    content: bytes, stored: Sequence[tuple[StoredBatch, int]], rounding: float
) -> Iterator[bool]:
    with np.load(io.BytesIO(content), allow_pickle=False) as repeated:
        names = [name for name in repeated if name not in ("runs", "protocol")]
        for index, (batch, row) in enumerate(stored):
            with np.load(batch.path, allow_pickle=False) as original:
                whole = original["samples"].shape[1] == repeated["samples"].shape[1]
                for name in names:
                    if name in original and (whole or not name.endswith("_policy")):
                        new = repeated[name][index].astype(float)
                        old = original[name][row][: len(new)].astype(float)
                        size = np.abs(old[np.isfinite(old)]).max(initial=1)
                        allowed = 0 if name == "samples" else rounding * size
                        yield old.shape == new.shape and np.allclose(old, new, 0, allowed, True)
