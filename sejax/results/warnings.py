"""What a reader must know before trusting a folder's numbers. Each kind is said once."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sejax._text import name_some
from sejax.results.faults import FAULTS
from sejax.results.protocol import Protocol
from sejax.results.runs import Runs

_TOO_SOON = 0.25  # the share of a pair's runs that may solve at the first evaluation
_NUMBER = re.compile(r"\d[\d.,e+-]*")


def list_warnings(pairs: Sequence[Runs], protocol: Protocol) -> Iterator[str]:
    yield from from_faults(pairs)
    yield from _from_building(pairs)
    yield from caveats([runs.record for runs in pairs])
    for runs in pairs:
        if runs.failed.any():
            yield (
                f"A Nash solve failed in {runs.failed.sum():,} of the runs of {runs.learner} "
                f"on {runs.game}. They are marked as failed, and their curves end in NaN."
            )
    if doubtful := [runs for runs in pairs if runs.withheld.any()]:
        yield (
            f"{_name_pairs(doubtful)}: the verdicts of {sum(r.withheld.sum() for r in doubtful):,} "
            "of the runs are withheld, as the arithmetic's precision cannot tell whether they came "
            "within the tolerance. Raise --tolerance, take a common offset out of the rewards, or "
            "set JAX_ENABLE_X64=1."
        )
    if lax := {r.game: r.tolerance[r.too_tolerant].max() for r in pairs if r.too_tolerant.any()}:
        yield (
            f"{name_some(list(lax))}: a few extreme rewards widen the spread of returns, so that a "
            f"NashConv of up to {max(lax.values()):.2g} counts as solved, which is much beside the "
            "other rewards. Lower --tolerance, or make forbidden moves illegal, not costly."
        )
    if hidden := {runs: count for runs in pairs if (count := _stopped_too_soon(runs).sum())}:
        yield (
            f"{_name_pairs([*hidden])}: {sum(hidden.values()):,} of the runs stopped early, at the "
            "sweep's own tolerance, before their bounds were within this one. What they would have "
            "done later is hidden. To see it, sweep again with this tolerance."
        )
    first = protocol.schedule[0]
    early = [r for r in pairs if (r.solved_episode == first).sum() > _TOO_SOON * r.finished.sum()]
    if early and first > 1:
        yield (
            f"{_name_pairs(early)}: many runs solve at the first evaluation, after {first:,} "
            "episodes, so their time to solve shows only the spacing. Use --eval-every log, or a "
            "smaller number."
        )
    yield from _from_format_1(pairs, protocol)
    yield from _unstable_games(pairs)


def from_faults(pairs: Sequence[Runs]) -> Iterator[str]:
    for fault, text in FAULTS.items():
        if found := [r for r in pairs if fault in r.record["possible_faults"] and r.finished.any()]:
            yield (
                f"{_name_pairs(found)}: these runs may be wrong. They come from sejax 0.2.0, which "
                f"{text}. To check them, repeat the sweep's command."
            )


def caveats(records: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """Word the pairs' caveats as warnings, merging those that differ only in their numbers."""
    alike: dict[str, dict[str, str]] = {}
    for record in records:
        if record["caveat"]:
            name = f"{record['learner']} on {record['game']}"
            text = record["caveat"].removeprefix(f"{name}: ")
            alike.setdefault(_NUMBER.sub("", text), {})[name] = text
    for texts in alike.values():
        yield f"{name_some(list(texts))}: {next(iter(texts.values()))}"


def mixed_releases(names: Sequence[str]) -> str:
    return (
        f"{name_some(names)}: new runs join those of format 1, but the learners have been "
        "corrected since. V-learning has another rate, and the others round and break ties "
        "differently on games with simultaneous moves, chance or a wide range of rewards. For runs "
        "that are all alike, sweep into a new folder."
    )


def _stopped_too_soon(runs: Runs) -> np.ndarray:  # [instance, seed]
    stopped = (runs.final_episode < runs.episodes[-1]) & ~runs.failed & ~runs.withheld
    return stopped & np.isnan(runs.certified_episode)


def _name_pairs(pairs: Sequence[Runs]) -> str:
    return name_some([f"{runs.learner} on {runs.game}" for runs in pairs])


def _from_building(pairs: Sequence[Runs]) -> Iterator[str]:
    texts = (warning["text"] for runs in pairs for warning in runs.record["warnings"])
    yield from dict.fromkeys(texts)


def _from_format_1(pairs: Sequence[Runs], protocol: Protocol) -> Iterator[str]:
    if undecided := [runs for runs in pairs if "stayed_solved_episode" not in runs.outcomes]:
        yield (
            f"{_name_pairs(undecided)}: format 1 kept too little to tell from when some runs "
            "stayed solved, so that is left empty."
        )
    if mixed := [runs for runs in pairs if "revised" in runs.record and len(runs.formats) > 1]:
        yield mixed_releases([f"{runs.learner} on {runs.game}" for runs in mixed])
    loose = [r for r in pairs if (r.tolerance > 100 * protocol.tolerance * r.spread).any()]
    if loose and protocol.tolerance_of == "return_range":
        yield (
            f"{_name_pairs(loose)}: this folder began in format 1, so its tolerance is a share "
            "of the return range, over 100 times what play can change. Sweep into a new one."
        )


def _unstable_games(pairs: Sequence[Runs]) -> Iterator[str]:
    instances = max(len(runs.finished) for runs in pairs)
    seen: dict[str, np.ndarray] = {}  # by game, a digest of each instance
    games = {}
    for runs in pairs:
        instance, seed = np.nonzero(runs.game_digests != b"")
        if len(instance):
            built = runs.game_digests[instance, seed]
            known = seen.setdefault(runs.game, np.zeros(instances, built.dtype))
            known[instance] = np.where(known[instance] == b"", built, known[instance])
            if (known[instance] != built).any():
                games[runs.game] = True
    if games:
        yield (
            f"{name_some(list(games))}: runs of the same instance met different games. A family "
            "must draw only from its key, and what it reads must be the same for every worker."
        )
