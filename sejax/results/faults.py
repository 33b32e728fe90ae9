"""Faults of sejax 0.2.0 that stored runs may have. CHANGELOG.md describes them for users.

A folder holds too little to tell for sure. A sweep that has the game and the learner can.
"""

from collections.abc import Mapping, Sequence
from typing import Any

FAULTS = {
    "padding": (
        "could give a wrong NashConv in a game with loops whose simultaneous states differ in shape"
    ),
    "bonus_at": "skipped repeated visits of a ULCB that overrides bonus_at and has bonus=0",
}


def possible_faults(record: Mapping[str, Any], versions: Sequence[Mapping[str, Any]]) -> list[str]:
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
