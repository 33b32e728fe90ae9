"""Choosing each algorithm's best settings, and the command that tries them on fresh instances."""

import shlex
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sejax._text import match_name
from sejax.errors import unknown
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
        by_game = [
            _mean_scores([runs for runs in own if runs.game == game], score)
            for game in dict.fromkeys(runs.game for runs in own)
        ]
        totals = {
            runs.learner: sum(scores.get(runs.learner, np.inf) for scores in by_game)
            for runs in own
        }
        if totals:
            winners.add(min(totals, key=totals.__getitem__))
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
    if protocol.tolerance_of != "absolute":
        words.append(f"--tolerance={protocol.tolerance}")
    words += ["--stop-early"] * protocol.stop_early + ["--save-policies"] * protocol.save_policies
    folder = folder if folder.name not in ("", "..") else folder.resolve()
    return shlex.join([*words, f"--base-seed={protocol.base_seed + 1}", f"--out={folder}-fresh"])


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
