"""Choosing each algorithm's best settings, and the command that tries them on fresh instances."""

import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from sejax._text import match_name, name_some
from sejax.errors import InputError, unknown
from sejax.results.labels import as_typed
from sejax.results.protocol import Protocol
from sejax.results.runs import DERIVED_CURVES, Runs

_TIMES = (
    "solved_episode",
    "solved_samples",
    "stayed_solved_episode",
    "stayed_solved_samples",
    "certified_episode",
)


def best_learners(pairs: Sequence[Runs], by: str) -> set[str]:
    """For each algorithm, the learner with the lowest mean of `by` over its games."""
    curves = dict.fromkeys((*pairs[0].curves, *DERIVED_CURVES))
    known = [*(f"final_{name}" for name in curves), *_TIMES]
    if not (score := match_name(by, known) or match_name(f"final_{by}", known)):
        raise unknown("quantity", by, known)
    winners = set()
    for algorithm in dict.fromkeys(runs.algorithm for runs in pairs):
        own = [runs for runs in pairs if runs.algorithm == algorithm and runs.finished.any()]
        if own:
            winners.add(_winner(own, score))
    return winners


def fresh_command(folder: Path, pairs: Sequence[Runs], protocol: Protocol) -> str:
    """The command that repeats these pairs with another base seed, in a folder of its own."""
    words = ["sejax", "sweep"]
    for part in "game", "learner":
        typed = dict.fromkeys(as_typed(runs.record, part) for runs in pairs)  # type: ignore[arg-type]
        words += [f"--{part}={text}" for text in typed]
    words += [f"--metric={name}" for name in pairs[0].asked_curves]
    instances, seeds = np.max([runs.finished.shape for runs in pairs], axis=0)
    words += [f"--instances={instances}", f"--seeds={seeds}", f"--episodes={protocol.episodes}"]
    if protocol.eval_at:
        words.append(f"--eval-at={','.join(map(str, protocol.eval_at))}")
    else:
        words.append(f"--eval-every={protocol.eval_every}")
    if protocol.tolerance_of != "spread_up_to_1":  # which is the default
        relative = "" if protocol.tolerance_of == "absolute" else "relative-"
        words.append(f"--{relative}tolerance={protocol.tolerance}")
    words += [f"--data={protocol.data}"] * (protocol.data != Protocol.data)
    words += ["--stop-early"] * protocol.stop_early + ["--save-policies"] * protocol.save_policies
    folder = folder if folder.name not in ("", "..") else folder.resolve()
    return shlex.join([*words, f"--base-seed={protocol.base_seed + 1}", f"--out={folder}-fresh"])


def _winner(own: Sequence[Runs], score: str) -> str:
    """The setting of one algorithm that ran on every game, and that no other beats on its own."""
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
    shared = tuple(map(slice, np.min([runs.finished.shape for runs in rivals], axis=0)))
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
