"""Checking that games and learners still produce what a folder holds. A fresh sweep skips this.

A game is built again, and its arrays are compared. A learner and its metrics repeat stored runs.
"""

import dataclasses
import io
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from sejax import environment
from sejax.results.batches import StoredBatch
from sejax.results.protocol import Protocol
from sejax.sweep import fingerprint, resume, user_code
from sejax.sweep.batches import Batch, batch_size, by_shape
from sejax.sweep.executor import Executor
from sejax.sweep.pairs import Pair
from sejax.sweep.resume import Record
from sejax.sweep.spec import Spec

_EPISODES = 100_000  # repeated for each pair, at most
_RUNS = 4
_ROUNDING = 1e-4  # between versions, as a share of a curve's size


@dataclasses.dataclass
class Replay:
    spec: Spec
    protocol: Protocol
    executor: Executor
    records: Sequence[Record]  # of the pairs with stored runs
    batches: Mapping[str, Sequence[StoredBatch]]  # by id
    versions: Sequence[Mapping[str, str]]  # that made them
    warn: Callable[[str], None]

    def check(self, pairs: Sequence[Pair], has_work: Callable[[Pair], bool]) -> None:
        """Refuse the pairs that changed, and warn of those where that cannot be told."""
        by_labels = {(record["game"], record["learner"]): record for record in self.records}
        resumed = [p for p in pairs if p.labels in by_labels and "revised" not in p.record]
        to_repeat = [pair for pair in resumed if pair.own_learner]
        for game in dict.fromkeys(pair.labels[0] for pair in pairs):
            own = [pair for pair in pairs if pair.labels[0] == game]
            if self._compare_instances(own[0]) or not any(p.is_own or has_work(p) for p in own):
                continue
            # Without digests of its instances, stored runs have to vouch for the game.
            # A built-in learner goes first, as only the game can be to blame if its runs differ.
            if witnesses := [pair for pair in resumed if pair in own]:
                witness = min(witnesses, key=lambda pair: bool(pair.own_learner))
                to_repeat[:0] = [witness] * (witness not in to_repeat)
            elif own[0].family.source.is_own:
                self._warn_unchecked(game, "format 1 kept no digest of its instances")
        for pair in to_repeat:
            self._repeat_runs(pair, by_labels[pair.labels])

        repeated = {pair.labels[1] for pair in pairs if pair.labels in by_labels}
        elsewhere = {learner for _, learner in by_labels} - repeated
        unrepeated = {p.labels[1] for p in pairs if p.own_learner and p.labels[1] in elsewhere}
        if self.records and not repeated:
            unrepeated.update(self.protocol.metrics)
        for label in sorted(unrepeated):
            self._warn_unchecked(label, "this sweep includes none of its stored runs")

    def _compare_instances(self, pair: Pair) -> bool:
        """Compare the game with the folder's digests. False if it has runs but no digest."""
        game, family = pair.labels[0], pair.family
        records = [record for record in self.records if record["game"] == game]
        if not records or pair.record["game_definition"]["name"] == "fixed":  # `resume` has done it
            return True
        stored: dict[int, set[str]] = {}
        for batch in (batch for record in records for batch in self.batches[record["id"]]):
            for instance, digest in batch.runs[["instance", "game_digest"]].tolist():
                if digest:
                    stored.setdefault(0 if family.is_fixed else instance, set()).add(
                        digest.decode()
                    )
        with user_code.blaming("Game", game), user_code.recorded_warnings():
            family.check(stored)
        for instance, digests in sorted(stored.items()):
            with family.building():
                others = digests - {family.digests[instance]}
                if not others or others <= fingerprint.earlier_digests(family.game(instance)):
                    continue
            how = f"its instance {instance} comes out differently"
            if family.source.is_own or self._has_same("jax", "jaxlib"):
                raise resume.changed(self.spec, "game", game, how)
            self._warn_unchecked(game, f"{how}, if only by another JAX's rounding")
        return bool(stored)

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
        count = min(_RUNS, _EPISODES // protocol.episodes)
        chosen = {
            batch.runs[["instance", "seed"]][row].tolist(): (batch, row)
            for batch, row in everything[:: -(-len(everything) // count)]
        }
        with user_code.blaming("Game", pair.labels[0]), user_code.recorded_warnings():
            pair.family.check(instance for instance, _ in chosen)
        # Before format 3, a caveat kept no run from stopping early.
        pair = pair.with_record(caveat=before["caveat"] if oldest >= 3 else None)
        _, width = batch_size(self.spec, pair, self.executor.capacity)
        batches = [
            Batch(pair, protocol, runs, width) for runs in by_shape(pair, np.array([*chosen]))
        ]

        agrees = True
        for batch, finished in self.executor.run(batches):
            exact = self._repeats_exactly(pair, before)  # which may depend on how that was compiled
            stored = [chosen[instance, seed] for instance, seed in batch.runs.tolist()]
            agrees &= all(_agreements(finished.content, stored, 0 if exact else _ROUNDING))

        rounding_matters = pair.family.rounding_matters or not pair.learner.local
        if not agrees and (exact or not rounding_matters):
            how = "it no longer repeats its stored runs"
            if not pair.own_learner:
                raise resume.changed(self.spec, "game", pair.labels[0], how)
            how += f" on {pair.labels[0]!r}" + ", or a metric changed" * bool(protocol.metrics)
            how += ", or the data changed" * callable(pair.data)
            how += ", or that game changed" * (oldest == 1 and pair.family.source.is_own)
            raise resume.changed(self.spec, "learner", pair.labels[1], how)
        if not agrees:
            why = "it does not repeat its stored runs, but other versions or a GPU may explain that"
            self._warn_unchecked(pair, why)
        elif protocol != self.protocol and pair.is_own:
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
