"""Adding to a folder: each label must still stand for what its stored runs were made with.

Definitions are compared here. What they cannot show, `probes` finds out by running users' code.
"""

import dataclasses
import math
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

from sejax.errors import InputError
from sejax.results.manifest import Manifest
from sejax.results.protocol import Protocol
from sejax.sweep.plan import Pair, Resolved
from sejax.sweep.spec import Spec

Record = dict[str, Any]  # a pair's entry in sweep.json

_SAME_DEFAULT = 1e-6  # a practical setting follows the return bounds, down to their last bit


def protocol_for(stored: Manifest | None, spec: Spec) -> Protocol:
    if stored is None:
        return spec.protocol
    before = Protocol.from_json(stored["protocol"])
    # A folder's verdicts follow one rule.
    wanted = dataclasses.replace(spec.protocol, tolerance_of=before.tolerance_of)
    if difference := before.difference(wanted):
        raise InputError(
            f"{spec.out} holds a sweep with {difference}. "
            "Use the same setting to add to it, or choose another --out."
        )
    return wanted


def begun_records(stored: Manifest | None, begun: Container[str]) -> list[Record]:
    """Those with stored runs. Any other pair may still be redefined."""
    return [record for record in (stored or {"pairs": []})["pairs"] if record["id"] in begun]


def same_release(stored: Manifest | None, versions: Mapping[str, str]) -> bool:
    """Whether code must have the digest, and give the numbers, that it had in this folder."""

    def essentials(listed: Mapping[str, str]) -> tuple[Any, ...]:
        python = str(listed.get("python")).rpartition(".")[0]
        return python, *(listed.get(name) for name in ("source", "jax", "jaxlib"))

    return not stored or all(essentials(x) == essentials(versions) for x in stored["versions"])


def adopt(
    stored: Manifest | None,
    spec: Spec,
    resolved: Resolved,
    begun: Container[str],
    format_1_digests: Callable[[Pair], Container[str]],  # that its fixed game may have had
) -> list[Pair]:
    """The sweep's pairs, each with the id of its label's stored runs."""
    records, strict = begun_records(stored, begun), same_release(stored, resolved.versions)
    by_labels = {(record["game"], record["learner"]): record for record in records}
    by_game = {record["game"]: record for record in records}
    by_learner = {record["learner"]: record for record in records}
    if stored and records and strict:
        for name, digest in resolved.metric_digests.items():
            if stored["metric_digests"].get(name) != digest:
                raise changed(spec, f"metric {name!r}", "its code changed")

    pairs, owners = [], {}  # type: list[Pair], dict[str, Pair]
    for pair in resolved.pairs:
        before = by_labels.get(pair.labels)
        if same_game := before or by_game.get(pair.labels[0]):
            _check_game(spec, same_game, pair, format_1_digests)
        if same_learner := before or by_learner.get(pair.labels[1]):
            _check_learner(spec, same_learner, pair, strict)
        if before:
            kept = {name: before[name] for name in ("id", "first_format")}
            if before["first_format"] == 1 and _is_revised(pair):
                kept["revised"] = True
            pair = dataclasses.replace(pair, record=pair.record | kept)
            first = owners.setdefault(pair.id, pair)
            if before["first_format"] == 1 and first is not pair and pair.is_own:
                raise InputError(
                    f"{spec.out} holds one set of runs for both {first} and {pair}, which an "
                    "earlier sejax took to be the same. Choose another --out."
                )
        pairs.append(pair)
    return pairs


def extend(
    stored: Manifest | None, spec: Spec, resolved: Resolved, pairs: Sequence[Pair]
) -> Manifest:
    """The manifest of a folder that holds both what it held and this sweep."""
    protocol = protocol_for(stored, spec)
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
        "metric_digests": resolved.metric_digests,
        "panels": list(spec.panels) or stored["panels"],
        "versions": list(stored["versions"]),
    }


def differences(before: Record, pair: Pair, part: str) -> list[str]:
    """What differs in the definition of the `game` or the `learner`."""
    old, new = before[f"{part}_definition"], pair.record[f"{part}_definition"]
    if old["name"] != new["name"]:
        return ["name"]
    # Settings that were added since count as their defaults.
    added = {k: v for k, v in pair.defaults[part].items() if k in new["settings"]}
    was, now = added | old["settings"], new["settings"]
    found = [
        "code" if _is_digest(was.get(name)) else name
        for name in {**was, **now}
        # Format 1 kept no more of a path than that it was one.
        if was.get(name) != now.get(name) and "Path " not in _is_digest(was.get(name))
    ]
    if old["digest"] != new["digest"]:
        found.append("content" if new["name"] == "fixed" else "code")
    return found


def changed(spec: Spec, subject: str, how: str) -> InputError:
    return InputError(
        f"The {subject} is not the one that {spec.out} holds under that name: {how}. "
        "Choose another --out."
    )


def _is_digest(value: Any) -> str:
    return value if isinstance(value, str) and value.startswith("<") else ""


def _is_revised(pair: Pair) -> bool:
    """Whether its learner is one of ours, and now plays this game otherwise than in format 1."""
    learner = pair.record["learner_definition"]
    return not learner["digest"] and (learner["name"] == "v_learning" or not pair.workload.is_exact)


def _check_game(
    spec: Spec, before: Record, pair: Pair, format_1_digests: Callable[[Pair], Container[str]]
) -> None:
    subject = f"game {pair.labels[0]!r}"
    old, new = before["game_definition"], pair.record["game_definition"]
    if old["x64"] != new["x64"]:
        raise changed(spec, subject, f"it was built with JAX_ENABLE_X64={int(old['x64'])}")
    if old["jax"] not in (None, new["jax"]):
        then, now = (definition["jax"] or "the defaults" for definition in (old, new))
        raise changed(spec, subject, f"JAX's settings were {then}, and are now {now}")
    found = [what for what in differences(before, pair, "game") if what != "code"]
    if found == ["content"] and before["first_format"] == 1:
        if old["digest"] in format_1_digests(pair):
            return
        raise changed(spec, subject, "its content changed, or this sejax imports it differently")
    if found or (old["digest"] and not new["digest"]):
        raise changed(spec, subject, f"its {[*found, 'code'][0]} changed")


def _check_learner(spec: Spec, before: Record, pair: Pair, strict: bool) -> None:
    subject, old = f"learner {pair.labels[1]!r}", before["learner_definition"]
    ignored = [] if strict else ["code"]  # another Python or sejax gives other digests
    if before["game"] != pair.labels[0]:
        ignored += [*before["practical"], *pair.record["practical"]]
    for name in pair.record["practical"]:
        was, now = old["settings"].get(name), pair.record["learner_definition"]["settings"][name]
        if isinstance(was, float) and math.isclose(was, now, rel_tol=_SAME_DEFAULT):
            ignored.append(name)
    if found := [what for what in differences(before, pair, "learner") if what not in ignored]:
        raise changed(spec, subject, f"its {found[0]} changed")
