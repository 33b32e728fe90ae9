"""What a reader must know before trusting a folder's numbers. Each kind is said once."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sejax._support.messages import name_some
from sejax.sweep.manifest import FAULTS
from sejax.sweep.protocol import Protocol
from sejax.sweep.runs import Runs

_NUMBER = re.compile(r"\d[\d.,e+-]*")


def list_warnings(pairs: Sequence[Runs], protocol: Protocol) -> Iterator[str]:
    yield from from_faults(pairs)
    yield from dict.fromkeys(raised["text"] for runs in pairs for raised in runs.record["warnings"])
    if protocol.stop_early:  # which a caveat keeps the sweep from doing
        yield from caveats([runs.record for runs in pairs if not _stopped(runs).any()], True)
    for runs in pairs:
        if runs.failed.any():
            yield (
                f"A solver failed in {runs.failed.sum():,} of the runs of {runs.learner} on "
                f"{runs.game}, so their curves end in NaN. In a game with loops, play may end too "
                "slowly to compute NashConv: give a lower discount. Otherwise it was a Nash solve."
            )
    if unproven := [runs for runs in pairs if has_unproven_certificates(runs)]:
        yield (
            f"{_name_pairs(unproven)}: an earlier sejax certified runs without a proof, and the "
            "folder keeps its verdicts. To judge them again, give the report a tolerance."
        )
    if doubtful := [runs for runs in pairs if runs.withheld.any()]:
        yield (
            f"{_name_pairs(doubtful)}: an earlier sejax withheld verdicts that rounding could have "
            "decided. To judge those runs, give the report a tolerance."
        )
    if hidden := {runs: count for runs in pairs if (count := _stopped_too_soon(runs))}:
        yield (
            f"{_name_pairs([*hidden])}: {sum(hidden.values()):,} of the runs stopped early, at the "
            "sweep's own tolerance, before their bounds were within this one. What they would have "
            "done later is hidden. To see it, sweep again with this tolerance."
        )
    if undecided := [runs for runs in pairs if "stayed_solved_episode" not in runs.outcomes]:
        yield (
            f"{_name_pairs(undecided)}: format 1 kept too little to tell from when some runs "
            "stayed solved, so that is left empty."
        )
    if mixed := [runs for runs in pairs if "revised" in runs.record and runs.formats > {1}]:
        yield mixed_releases([f"{runs.learner} on {runs.game}" for runs in mixed])
    yield from _unstable_games(pairs)


def from_faults(pairs: Sequence[Runs]) -> Iterator[str]:
    for fault, text in FAULTS.items():
        if found := [r for r in pairs if fault in r.record["possible_faults"] and r.finished.any()]:
            yield (
                f"{_name_pairs(found)}: these runs may be wrong. They come from sejax 0.2.0, which "
                f"{text}. To check them, repeat the sweep's command."
            )


def has_unproven_certificates(runs: Runs) -> bool:
    """Whether an earlier release certified a run despite a caveat, or before it was solved."""
    certified = np.isfinite(runs.certified_episode)
    is_sound = (runs.solved_episode <= runs.certified_episode) & (not runs.caveat)
    return bool((certified & ~is_sound).any())


def caveats(records: Sequence[Mapping[str, Any]], stop_early: bool) -> Iterator[str]:
    """Say why pairs are not certified, merging the caveats that differ only in their numbers."""
    alike: dict[str, dict[str, str]] = {}
    for record in records:
        if record["caveat"]:
            name = f"{record['learner']} on {record['game']}"
            text = record["caveat"].removeprefix(f"{name}: ")
            alike.setdefault(_NUMBER.sub("", text), {})[name] = text
    for texts in alike.values():
        denied = "certified or stopped early" if stop_early else "certified"
        yield f"No run of {name_some(list(texts))} is {denied}: {next(iter(texts.values()))}"


def mixed_releases(names: Sequence[str]) -> str:
    return (
        f"{name_some(names)}: new runs join those of format 1, but the learners have been "
        "corrected since. V-learning has another rate, and the others round and break ties "
        "differently on games with simultaneous moves, chance or a wide range of rewards. For runs "
        "that are all alike, sweep into a new folder."
    )


def _stopped(runs: Runs) -> np.ndarray:  # [instance, seed]
    return (runs.final_episode < runs.episodes[-1]) & ~runs.failed


def _stopped_too_soon(runs: Runs) -> int:
    doubtful = _stopped(runs) & np.isnan(runs.certified_episode)
    return int(np.sum(doubtful & (runs.final("gap") > runs.tolerance))) if doubtful.any() else 0


def _name_pairs(pairs: Sequence[Runs]) -> str:
    return name_some([f"{runs.learner} on {runs.game}" for runs in pairs])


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
