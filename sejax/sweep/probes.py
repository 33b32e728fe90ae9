"""Checking that users' code still produces what a folder holds. A fresh sweep does none of this.

Games are built again and compared by content. Learners and metrics repeat a few stored runs.
"""

import dataclasses
import io
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from sejax.results.batches import StoredBatch
from sejax.results.protocol import Protocol
from sejax.sweep import resume
from sejax.sweep.plan import Batch, Pair
from sejax.sweep.pools.fleet import Fleet
from sejax.sweep.resume import Record
from sejax.sweep.spec import Spec

_EPISODES = 100_000  # repeated for each pair, at most
_RUNS = 4
_ROUNDING = 1e-4  # between releases, as a share of a curve's size


@dataclasses.dataclass
class Probes:
    spec: Spec
    protocol: Protocol
    fleet: Fleet
    records: Sequence[Record]  # of the pairs with stored runs
    batches: Mapping[str, Sequence[StoredBatch]]  # by id
    same_release: bool
    warn: Callable[[str], None]

    def check(self, pairs: Sequence[Pair]) -> None:
        """Refuse the pairs that changed, and warn of those where that cannot be told."""
        by_labels = {(record["game"], record["learner"]): record for record in self.records}
        repeatable = [pair for pair in pairs if "revised" not in pair.record]
        resumed = {pair.labels[0] for pair in repeatable if pair.labels in by_labels}
        for game, pair in {pair.labels[0]: pair for pair in pairs}.items():
            self._compare_instances(pair, will_repeat=game in resumed)
        for pair in repeatable:
            before = by_labels.get(pair.labels)
            if before and (pair.own_learner or self._game_is_unverified(pair, before)):
                self._repeat_runs(pair, before)
        repeated = {pair.labels[1] for pair in pairs if pair.labels in by_labels}
        elsewhere = {learner for _, learner in by_labels} - repeated
        unrepeated = {p.labels[1] for p in pairs if p.own_learner and p.labels[1] in elsewhere}
        if self.records and not repeated:
            unrepeated.update(self.protocol.metrics)
        for label in sorted(unrepeated):
            self._warn_unchecked(label, "this sweep includes none of its stored runs")

    def _compare_instances(self, pair: Pair, will_repeat: bool) -> None:
        game, stored = pair.labels[0], {}  # type: str, dict[int, set[str]]
        records = [record for record in self.records if record["game"] == game]
        for batch in (batch for record in records for batch in self.batches[record["id"]]):
            for instance, digest in batch.runs[["instance", "game_digest"]].tolist():
                if digest:
                    stored.setdefault(instance, set()).add(digest.decode())
        if pair.record["game_definition"]["name"] == "fixed":  # its definition holds its digest
            return
        if stored:
            built = self.fleet.instance_digests(pair, self.protocol.base_seed, list(stored))
            for instance, digest in zip(stored, built, strict=True):
                if stored[instance] != {digest}:
                    how = f"its instance {instance} comes out differently"
                    raise resume.changed(self.spec, f"game {game!r}", how)
        elif records and pair.own_game and not will_repeat:
            if "code" in resume.differences(records[0], pair, "game"):
                raise resume.changed(self.spec, f"game {game!r}", "its code changed")
            self._warn_unchecked(game, "format 1 kept no digest of its instances")

    def _game_is_unverified(self, pair: Pair, before: Record) -> bool:
        """Format 1 kept neither the instances' digests nor JAX's settings."""
        in_doubt = pair.own_game or pair.record["game_definition"]["jax"]
        is_fixed = pair.record["game_definition"]["name"] == "fixed"
        in_doubt = in_doubt and not is_fixed
        return bool(in_doubt) and any(batch.format == 1 for batch in self.batches[before["id"]])

    def _repeat_runs(self, pair: Pair, before: Record) -> None:
        protocol = _shortened(self.protocol)
        if protocol is None:
            self._warn_unchecked(pair, "its first evaluation comes too late for a short probe")
            return
        oldest = min(self.batches[before["id"]], key=lambda batch: batch.format).format
        everything = [
            (batch, row)
            for batch in self.batches[before["id"]]
            if batch.format == oldest
            for row in range(len(batch.runs))
        ]
        count = min(_RUNS, _EPISODES // protocol.episodes)
        chosen = everything[:: -(-len(everything) // count)]
        runs = np.array([batch.runs[["instance", "seed"]][row].tolist() for batch, row in chosen])
        content = self.fleet.run_one(Batch(pair, protocol, runs, 1))
        exact = self.same_release and before["device"] == pair.platform
        agrees = all(_agreements(content, chosen, 0 if exact else _ROUNDING))

        edited = [x for x in ("game", "learner") if "code" in resume.differences(before, pair, x)]
        if not self._game_is_unverified(pair, before):
            edited = [part for part in edited if part != "game"]
        if not agrees and (exact or edited or pair.workload.is_exact):
            suspects = "learner" if pair.own_learner else "game"
            subject = f"{suspects} {pair.labels[suspects == 'learner']!r}"
            if pair.own_learner and (self.protocol.metrics or oldest == 1):
                subject = f"pair {pair}" + (
                    ", or one of its metrics," * bool(self.protocol.metrics)
                )
            raise resume.changed(self.spec, subject, "it no longer repeats its stored runs")
        if not agrees:
            self._warn_unchecked(
                pair, "it does not repeat its stored runs, but other versions may explain that"
            )
        elif edited:
            self._warn_unchecked(pair, "it repeats a few stored runs, but its code looks different")
        elif protocol != self.protocol:
            self._warn_unchecked(pair, f"only {protocol.episodes:,} episodes were repeated")

    def _warn_unchecked(self, subject: object, why: str) -> None:
        self.warn(
            f"Cannot fully check that {subject} is what {self.spec.out} holds under that name: "
            f"{why}. If you changed it, choose another --out."
        )


def _shortened(protocol: Protocol) -> Protocol | None:
    """A run's numbers do not depend on its length. The whole run shares the sweep's compilation."""
    early = [episode for episode in protocol.schedule[:_EPISODES].tolist() if episode <= _EPISODES]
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
