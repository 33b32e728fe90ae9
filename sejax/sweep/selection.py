"""Choosing among a folder's games and learners: by what users type, or by the best results."""

import contextlib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from sejax._support.messages import match_name, name_some, normalise, unknown
from sejax.errors import InputError
from sejax.sweep import values
from sejax.sweep.entries import Entry, parse_entries
from sejax.sweep.protocol import OUTCOMES
from sejax.sweep.runs import Runs, curve_names, shared_runs

Part = Literal["game", "learner"]
Record = Mapping[str, Any]  # a pair's entry in sweep.json

_TIMES = [name for name in OUTCOMES if "solved" in name or "certified" in name]


def stored_spelling(label: str, known: Collection[str]) -> str:
    """Find a label among `known`, whatever the order of its settings. If absent, it stays."""
    if label in known or not isinstance(label, str):
        return label
    return next((other for other in known if _pieces(other) == _pieces(label)), label)


def matching(
    records: Sequence[Record], part: Part, wanted: Any, only_exact_if_any: bool = False
) -> set[str]:
    """The labels of the games or learners that a label, a name with settings, or a list names.

    Raises:
        InputError: if an item matches nothing. It lists what there is.
    """
    labels = list(dict.fromkeys(record[part] for record in records))
    if wanted is None:
        return set(labels)
    items = list(wanted) if isinstance(wanted, list | tuple | set) else [wanted]
    if not items:
        raise InputError(f"The list of {part}s is empty. Choices: {', '.join(labels)}.")
    found = set()
    for item in items:
        own = {item} if item in labels else set()
        if not (own and only_exact_if_any):
            with contextlib.suppress(InputError):  # a label need not read as a name
                for entry in parse_entries(item):
                    own |= {record[part] for record in records if _fits(record, part, entry)}
        if not own:
            raise unknown(part, str(item), labels)
        found |= own
    return found


def as_typed(record: Record, part: Part) -> str:
    """The text that names this game or learner in a command, with its label if it has its own."""
    typed = record.get("typed", {}).get(part) or record[part]
    is_label = typed == stored_spelling(record[part], [typed])
    return typed if is_label else f"{typed} as {record[part]}"


def _fits(record: Record, part: Part, wanted: Entry) -> bool:
    definition = record[f"{part}_definition"]
    typed = record.get("typed", {}).get(part) or record[part]
    names = [definition["name"], typed, typed.rpartition(":")[0], typed.partition(":")[0]]
    if " vs " in definition["name"]:  # which one side's name must not match
        names[2:] = [re.sub(r":.*?(?= vs |$)", "", typed)]
    settings = {normalise(name): value for name, value in definition["settings"].items()}
    return normalise(str(wanted.source)) in map(normalise, names) and all(
        name in settings and _is_same(settings[name], value)
        for name, value in wanted.settings.items()
    )


def _is_same(stored: Any, typed: Any) -> bool:
    if isinstance(stored, str) and isinstance(typed, str):
        return normalise(stored) == normalise(typed)
    return stored == values.parse_fraction(typed)


def _pieces(label: str) -> tuple[str, list[str]]:
    name, _, settings = label.partition(":")
    return name, sorted(piece.strip() for piece in re.split(r",(?=\s*[\w-]+\s*=)", settings))


def best_learners(pairs: Sequence[Runs], by: str) -> set[str]:
    """For each algorithm, the learner with the lowest mean of `by` over its games."""
    known = [*(f"final_{name}" for name in curve_names(pairs[0])), *_TIMES]
    if not (score := match_name(by, known) or match_name(f"final_{by}", known)):
        raise unknown("quantity", by, known)
    by_algorithm: dict[str, list[Runs]] = {}
    for runs in pairs:
        if runs.finished.any():
            by_algorithm.setdefault(runs.algorithm, []).append(runs)
    return {_winner(own, score) for own in by_algorithm.values()}


def _winner(own: Sequence[Runs], score: str) -> str:
    """Find the best settings that ran on every game. Those that ran on fewer must not beat them."""
    games = dict.fromkeys(runs.game for runs in own)
    by_game = {game: _mean_scores([r for r in own if r.game == game], score) for game in games}
    played = {r.learner: [game for game in games if r.learner in by_game[game]] for r in own}

    def total(learner: str, games: Iterable[str]) -> float:
        return sum(by_game[game][learner] for game in games)

    everywhere = [learner for learner in played if len(played[learner]) == len(games)]
    best = min(everywhere, key=lambda learner: total(learner, games), default=None)
    if best is None or any(total(x, on) < total(best, on) for x, on in played.items()):
        alike: dict[frozenset[str], list[str]] = {}
        for game, scores in by_game.items():
            alike.setdefault(frozenset(scores), []).append(game)
        raise InputError(
            f"The settings of {own[0].algorithm} ran on different games, so none is the best on "
            "all. Select games that have the same settings, with select(games=...) or --game: "
            f"{'; or '.join(map(name_some, alike.values()))}."
        )
    if len(played) > 1 and total(best, games) == np.inf:
        raise InputError(
            f"No setting of {own[0].algorithm} has a finite {score}, as runs failed, lack it or "
            "are unfinished. Select other learners or games, or choose by another quantity."
        )
    return best


def _mean_scores(rivals: Sequence[Runs], score: str) -> dict[str, float]:
    """Each learner's mean on one game, over the runs that all of them have finished."""
    shared = shared_runs(rivals)
    finished = np.all([runs.finished[shared] for runs in rivals], axis=0)
    means = {}
    for runs in rivals:
        if score in _TIMES:
            # A run that never got there counts as the whole sweep, even if it stopped early.
            played = runs.final_samples / np.maximum(runs.final_episode, 1)
            whole = runs.episodes[-1] * (played if score.endswith("samples") else 1)
            scores = np.where(np.isnan(times := getattr(runs, score)), whole, times)
        else:
            scores = runs.final(score.removeprefix("final_"))
        scores = np.where(runs.failed | np.isnan(scores), np.inf, scores)[shared][finished]
        means[runs.learner] = scores.mean() if scores.size else np.inf
    return means
