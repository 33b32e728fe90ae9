"""sweep.json: what a results folder holds. docs/reference/formats.md describes its keys."""

import dataclasses
import itertools
import json
import math
import reprlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from sejax._files import atomic_write
from sejax.errors import InputError
from sejax.results.protocol import (
    MAX_EPISODES,
    MAX_EVALUATIONS,
    MAX_RUNS,
    TOLERANCE_KINDS,
    Protocol,
)
from sejax.results.store import MANIFEST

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
_TEXT, _NOTHING = str, type(None)
_DEFINITION = {"name": _TEXT, "settings": dict, "digest": (_TEXT, _NOTHING)}


def _count(most: int) -> Callable[[Any], bool]:
    return lambda value: type(value) is int and 1 <= value <= most


def _is_schedule(value: Any) -> bool:
    listed = isinstance(value, list) and all(map(_count(MAX_EPISODES), value))
    return value is None or (listed and all(a < b for a, b in itertools.pairwise(value)))


# A rule is a type, a test, a table of rules, or a list of one rule for every item.
_RULES = {
    "protocol": {
        "episodes": _count(MAX_EPISODES),
        "eval_every": lambda value: value is None or _count(MAX_EPISODES)(value),
        "base_seed": int,
        "tolerance": lambda value: type(value) in (int, float) and 0 <= value < math.inf,
        "stop_early": bool,
        "save_policies": bool,
        "eval_at": _is_schedule,
        "metrics": [_TEXT],
        "data": _TEXT,
        "tolerance_of": lambda value: value in TOLERANCE_KINDS,
    },
    "pairs": [
        {
            "id": lambda value: isinstance(value, str) and len(value) == 12,
            "game": _TEXT,
            "learner": _TEXT,
            "game_definition": _DEFINITION | {"x64": bool, "jax": (dict, _NOTHING)},
            "learner_definition": _DEFINITION,
            "caveat": (_TEXT, _NOTHING),
            "instances": _count(MAX_RUNS),
            "seeds": _count(MAX_RUNS),
            "device": (_TEXT, _NOTHING),
            "warnings": [{"category": _TEXT, "text": _TEXT}],
            "first_format": int,
        }
    ],
    "regret": bool,
    "metric_digests": dict,
    "panels": [{"pairs": [[_TEXT]]}],
    "versions": [dict],
}


def read_manifest(folder: Path) -> Manifest | None:
    """The folder's manifest in today's format, or None if no sweep has written there."""
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
        _check(manifest, {"format": _count(10**6)})
        if manifest["format"] <= FORMAT:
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
    _check(manifest, {"protocol": dict})
    fields = dataclasses.fields(Protocol)
    defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
    for name, default in json.loads(json.dumps(defaults)).items():
        manifest["protocol"].setdefault(name, default)
    if manifest["format"] == 1:
        _check(manifest, {"pairs": [{"game_definition": _DEFINITION}]})
        manifest["protocol"]["tolerance_of"] = "return_range"
        manifest |= {"regret": False, "metric_digests": {}}
        for pair in manifest["pairs"]:
            pair |= {"practical": ["bonus"], "device": None, "warnings": [], "first_format": 1}
            pair["game_definition"]["jax"] = None  # not recorded
            pair["game_definition"]["settings"].pop("key", None)  # recorded by mistake
    _check(manifest, _RULES)
    for key in ("jax_settings", "typed"):  # which a pair may lack
        _check([pair.get(key, {}) for pair in manifest["pairs"]], [dict], key)
    for pair in manifest["pairs"]:
        faults = pair.setdefault("possible_faults", _possible_faults(pair, manifest["versions"]))
        _check(faults, [_TEXT], "possible_faults")
        _check(pair.get("practical", []), [_TEXT], "practical")

    if extra := manifest["protocol"].keys() - {field.name for field in fields}:
        raise ValueError(f"protocol.{min(extra)} is no setting")
    protocol = Protocol.from_json(manifest["protocol"])
    listed = (protocol.eval_at or ())[-1:] == (protocol.episodes,)
    if not (protocol.eval_every or listed) or protocol.evaluations > MAX_EVALUATIONS:
        raise ValueError("protocol.episodes does not fit its evaluations")
    if not manifest["pairs"]:
        raise ValueError("it lists no pairs")
    if any(pair["instances"] * pair["seeds"] > 10 * MAX_RUNS for pair in manifest["pairs"]):
        raise ValueError("a pair has too many instances and seeds")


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


def _check(value: Any, rule: Any, where: str = "") -> None:
    if isinstance(rule, dict) and isinstance(value, dict):
        for key, inner in rule.items():
            place = f"{where}.{key}".lstrip(".")
            if key not in value:
                raise ValueError(f"{place} is missing")
            _check(value[key], inner, place)
    elif isinstance(rule, list) and isinstance(value, list):
        for index, item in enumerate(value):
            _check(item, rule[0], f"{where}[{index}]")
    elif isinstance(rule, dict | list) or not (
        isinstance(value, rule) if isinstance(rule, type | tuple) else rule(value)
    ):
        raise ValueError(f"{where or 'its content'} cannot be {reprlib.repr(value)}")
