"""sweep.json: what a results folder holds. docs/reference/formats.md describes its keys."""

import contextlib
import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import msgspec

from sejax._support.files import atomic_write
from sejax.errors import InputError
from sejax.sweep.protocol import MAX_EVALUATIONS, MAX_RUNS, Protocol
from sejax.sweep.store import MANIFEST

FORMAT = 3

Manifest = dict[str, Any]

# Faults of sejax 0.2.0 that stored runs may have. Only a sweep with the game and learner can tell.
FAULTS = {
    "padding": (
        "could give a wrong NashConv in a game with loops whose simultaneous states differ in shape"
    ),
    "bonus_at": "skipped repeated visits of a ULCB that overrides bonus_at and has bonus=0",
}

# A game's definition holds those of these that had other values. It is part of a pair's id.
_JAX_DEFAULTS = {
    "threefry_partitionable": True,
    "default_prng_impl": "threefry2x32",
    "default_matmul_precision": None,
    "random_seed_offset": 0,
    "high_dynamic_range_gumbel": False,
}
_Count = Annotated[int, msgspec.Meta(ge=1, le=MAX_RUNS)]


# The schema of today's format. It only checks: the manifest stays a dictionary, with all its keys.
class _Definition(msgspec.Struct):
    name: str
    settings: dict[str, Any]
    digest: str | None


class _GameDefinition(_Definition):
    x64: bool
    jax: dict[str, Any] | None


class _Warning(msgspec.Struct):
    category: str
    text: str


class _Pair(msgspec.Struct):
    id: Annotated[str, msgspec.Meta(min_length=12, max_length=12)]
    game: str
    learner: str
    game_definition: _GameDefinition
    learner_definition: _Definition
    caveat: str | None
    instances: _Count
    seeds: _Count
    device: str | None
    warnings: list[_Warning]
    first_format: int
    jax_settings: dict[str, Any] = {}
    typed: dict[str, Any] = {}
    possible_faults: list[str] = []
    practical: list[str] = []


class _Panel(msgspec.Struct):
    pairs: list[list[str]]


class _Version(msgspec.Struct):
    format: _Count


class _Manifest(_Version):
    protocol: Protocol
    pairs: Annotated[list[_Pair], msgspec.Meta(min_length=1)]
    regret: bool
    panels: list[_Panel]
    versions: list[dict[str, Any]]


def read_manifest(folder: Path) -> Manifest | None:
    """The folder's manifest in today's format, or None if no sweep has written there."""
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
        if msgspec.convert(manifest, _Version).format <= FORMAT:
            _complete(manifest)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        cause = error if isinstance(error, ValueError) else "its brackets nest too deeply"
        raise InputError(
            f"{path} is damaged: {cause}. Restore it, or use another folder."
        ) from None
    if manifest["format"] > FORMAT:
        raise InputError(
            f"{folder} is in format {manifest['format']}, and this sejax reads formats up to "
            f"{FORMAT}. Upgrade sejax."
        )
    return manifest


def write_manifest(folder: Path, manifest: Mapping[str, Any]) -> None:
    with atomic_write(folder / MANIFEST, "w", encoding="utf-8") as stream:
        versioned = {"format": FORMAT, **manifest} | {"format": FORMAT}  # as the first key
        stream.write(json.dumps(versioned, indent=1) + "\n")


def record_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The keys `x64` and `jax` of a game's definition, from `environment.settings`."""
    now = {name: settings.get(f"jax_{name}", default) for name, default in _JAX_DEFAULTS.items()}
    changed = {name: value for name, value in now.items() if value != _JAX_DEFAULTS[name]}
    return {"x64": bool(settings["jax_enable_x64"]), "jax": changed}


def jax_settings(record: Mapping[str, Any]) -> dict[str, Any]:
    """JAX's settings while this pair's runs were made, as far as the folder has them."""
    definition = record["game_definition"]
    changed = {} if definition["jax"] is None else _JAX_DEFAULTS | definition["jax"]
    settings = {f"jax_{name}": value for name, value in changed.items()}
    return settings | {"jax_enable_x64": definition["x64"]} | record.get("jax_settings", {})


def _complete(manifest: Manifest) -> None:
    """Fill in what earlier formats lack, and check the whole."""
    if manifest["format"] == 1:
        manifest |= {"regret": False, "metric_digests": {}}
        with contextlib.suppress(KeyError, TypeError, AttributeError):  # the schema says why
            for pair in manifest["pairs"]:
                pair |= {"practical": ["bonus"], "device": None, "warnings": [], "first_format": 1}
                pair["game_definition"]["jax"] = None  # not recorded
                pair["game_definition"]["settings"].pop("key", None)  # recorded by mistake
            manifest["protocol"]["tolerance_of"] = "return_range"
    protocol = msgspec.convert(manifest, _Manifest).protocol
    settings = json.loads(json.dumps(dataclasses.asdict(protocol)))  # with the defaults
    if extra := manifest["protocol"].keys() - settings.keys():
        raise ValueError(f"protocol.{min(extra)} is no setting")
    manifest["protocol"] = settings

    listed = protocol.eval_at or (0,)
    is_listed = listed[-1] == protocol.episodes and list(listed) == sorted(set(listed))
    if not (protocol.eval_every or is_listed) or protocol.evaluations > MAX_EVALUATIONS:
        raise ValueError("protocol.episodes does not fit its evaluations")
    for pair in manifest["pairs"]:
        if pair["instances"] * pair["seeds"] > 10 * MAX_RUNS:
            raise ValueError("a pair has too many instances and seeds")
        pair.setdefault("possible_faults", _possible_faults(pair, manifest["versions"]))


def _possible_faults(record: Mapping[str, Any], versions: Sequence[Mapping[str, Any]]) -> list[str]:
    """The faults that cannot be ruled out for a pair whose entry in sweep.json lacks the list."""
    if not any(made_by.get("sejax") == "0.2.0" for made_by in versions):
        return []
    game, learner = record["game_definition"], record["learner_definition"]
    settings = learner["settings"]
    lacks_bonus = any(  # only ULCB has both settings
        settings.get(f"{side}bonus") == 0 and f"{side}confidence" in settings
        for side in ("", "max_player.", "min_player.")
    )
    # The built-in games and learners, which have no digest, are free of both.
    possible = {"padding": game["digest"], "bonus_at": learner["digest"] and lacks_bonus}
    return [fault for fault in FAULTS if possible[fault]]
