"""The panels of a sweep file: which curves to draw together. `sejax.report` draws them."""

from collections.abc import Iterable, Sequence
from typing import Any

from sejax._text import match_name, normalise
from sejax.errors import InputError, unknown
from sejax.parsing.entries import Entry, parse_entries
from sejax.parsing.values import check_fields, parameters
from sejax.results.panel import BUILT_IN_CURVES, Panel


def parse_panel(
    table: Any, games: Sequence[Entry], learners: Sequence[Entry], metrics: Iterable[str] = ()
) -> dict[str, Any]:
    """The keyword arguments of `plot_curves` or `plot_against` that draw this table."""
    if not isinstance(table, dict):
        raise InputError("Write each panel as a [[panels]] table.")
    options = check_fields(table, parameters(Panel).values(), "panel key")
    if options.get("x_max", 1) <= 0:
        raise InputError(f"A panel's x_max must be positive, not {options['x_max']}.")
    if "against" in options:
        _check_against(options, games, learners)
    if "y" in options:
        known = [*BUILT_IN_CURVES, *metrics, *["episodes"] * ("against" in options)]
        if not (y := match_name(options["y"], known)):
            raise unknown("y", options["y"], dict.fromkeys(known))
        options["y"] = y
    also = options.pop("also", [])
    if not isinstance(also, list) or any(type(pair) is not list or len(pair) != 2 for pair in also):
        raise InputError('Write a panel\'s further curves as also = [["GAME", "LEARNER"]].')
    pairs: list[tuple[str, str]] = []
    for game, learner in [(options.pop("games", None), options.pop("learners", None)), *also]:
        labels = _select(game, games, "game")
        pairs += [(g, name) for name in _select(learner, learners, "learner") for g in labels]
    return {"pairs": pairs, **options}


def _check_against(
    options: dict[str, Any], games: Sequence[Entry], learners: Sequence[Entry]
) -> None:
    if unused := sorted(options.keys() & {"x", "x_max", "band"}):
        raise InputError(f"A panel with against takes no {unused[0]}. Drop one of the two.")
    sides = {"game": games, "learner": learners}
    given = [(side, name) for side in sides for entry in sides[side] for name in entry.settings]
    names = [name for _, name in given]
    if not match_name(options["against"], [*names, *map(".".join, given)]):
        raise unknown("setting in a panel's against:", options["against"], dict.fromkeys(names))


def _select(given: Any, entries: Sequence[Entry], kind: str) -> list[str]:
    """The labels of the entries that have a given name and all the settings given with it."""
    if given is None:
        return [entry.label for entry in entries]
    labels = []
    known = [entry.label for entry in entries]
    items = given if isinstance(given, list) else [given]
    for wanted in (x for item in items for x in _as_entries(item, known)):
        matches = [entry.label for entry in entries if _matches(entry, wanted)]
        if not matches:
            raise unknown(f"{kind} in a panel:", wanted.label, (entry.label for entry in entries))
        labels += matches
    return labels


def _as_entries(item: Any, labels: Sequence[str]) -> Sequence[Entry]:
    """Parse an item of a panel as names with settings, or else take it as a user's label."""
    try:
        return parse_entries(item)
    except InputError:
        if item not in labels:
            raise
        return [Entry(item, item)]


def _matches(entry: Entry, wanted: Entry) -> bool:
    same_name = normalise(str(entry.source)) == normalise(str(wanted.source))
    same_settings = all(entry.settings.get(key) == value for key, value in wanted.settings.items())
    return entry.label == wanted.label or (same_name and same_settings)
