"""A results folder's record of what it holds, and the rules for adding to it."""

import dataclasses
from collections.abc import Container, Sequence
from typing import Any

from sejax.errors import InputError
from sejax.sweep.plan import Pair
from sejax.sweep.spec import Spec

Manifest = dict[str, Any]


def check_protocol(stored: Manifest, spec: Spec) -> None:
    for name, value in dataclasses.asdict(spec.protocol).items():
        if stored["protocol"][name] != value:
            raise InputError(
                f"{spec.out} holds a sweep with {name} = {stored['protocol'][name]}, not {value}. "
                "Use the same setting to add to it, or choose another --out."
            )


def extend(
    stored: Manifest | None,
    spec: Spec,
    pairs: Sequence[Pair],
    versions: dict[str, str],
    begun: Container[str],  # the ids with stored runs; any other pair may still be redefined
) -> Manifest:
    """The manifest of a folder that holds both what it held and this sweep."""
    stored = stored or {"pairs": [], "panels": [], "versions": []}
    old = {(record["game"], record["learner"]): record for record in stored["pairs"]}
    games = {r["game"]: r["game_definition"] for r in stored["pairs"] if r["id"] in begun}
    new = {}
    for pair in pairs:
        game, learner = labels = pair.record["game"], pair.record["learner"]
        before = old.get(labels, {"id": pair.id, "instances": 0, "seeds": 0})
        if games.get(game, pair.record["game_definition"]) != pair.record["game_definition"]:
            raise _changed(spec, f"game {game!r}", "content, code, defaults or precision")
        if before["id"] != pair.id and before["id"] in begun:
            raise _changed(spec, f"learner {learner!r}", "code or settings")
        new[labels] = pair.record | {
            "instances": max(before["instances"], spec.instances),
            "seeds": max(before["seeds"], spec.seeds),
        }
    # A sweep that covers the whole folder orders it as it would order an empty one.
    records = new if new.keys() >= old.keys() else old | new
    return {
        "protocol": dataclasses.asdict(spec.protocol),
        "pairs": list(records.values()),
        "panels": list(spec.panels) or stored["panels"],
        "versions": stored["versions"] + ([] if versions in stored["versions"] else [versions]),
    }


def _changed(spec: Spec, subject: str, aspects: str) -> InputError:
    return InputError(
        f"The {subject} is not the one that {spec.out} holds under that name: its {aspects} "
        "changed. Choose another --out."
    )
