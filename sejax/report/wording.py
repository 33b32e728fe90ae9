"""What learners, games, curves and intervals are called in plots and tables."""

import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np

from sejax.report.statistics import independent_values
from sejax.sweep.results import Results
from sejax.sweep.runs import Runs

FEWEST_VALUES = 6  # whose range holds their median 95% of the time
_LEARNERS = {
    "strategic_ulcb": "Strategic ULCB",
    "optimistic_ulcb": "Optimistic ULCB",
    "threshold_ulcb": "Threshold ULCB",
    "strategic_nash_q": "Strategic Nash-Q",
    "optimistic_nash_q": "Optimistic Nash-Q",
    "iql": "IQL",
    "nash_vi": "Nash-VI",
    "v_learning": "V-learning",
    "minimax_q": "Minimax-Q",
    "nash_dqn": "Nash-DQN",
    "fixed": "Fixed",
}
_CURVES = {
    "episodes": "Episodes",
    "samples": "Samples",
    "nash_conv": "NashConv",
    "regret": "Cumulative NashConv",
    "return": "Return",
    "exploration_nash_conv": "NashConv of the policy played",
    "exploration_regret": "Regret of the policy played",
    "max_exploitability": "Exploitability of max",
    "min_exploitability": "Exploitability of min",
    "gap": "Gap between the bounds",
    "lower": "Lower bound on the value",
    "upper": "Upper bound on the value",
    "target_share": "All episodes on target (share)",
    "recent_target_share": "Recent episodes on target (share)",
}


def curve_name(curve: str) -> str:
    """The words on the axis. A user's metric keeps its own name."""
    return _CURVES.get(curve, curve)


def final_name(curve: str) -> str:
    """What follows "final" in the name of a curve's last value."""
    return _CURVES.get(curve, "").lower().replace("nashconv", "NashConv") or curve


def learner_name(label: str) -> str:
    """A built-in learner's name in words, with its settings. Any other label stays as it is."""
    sides = label.split(" vs ")
    if len(sides) == 2 and all(side.partition(":")[0] in _LEARNERS for side in sides):
        return " vs ".join(map(learner_name, sides))
    name, _, settings = label.partition(":")
    return ", ".join(filter(None, [_LEARNERS[name], settings])) if name in _LEARNERS else label


def legend_names(labels: Sequence[tuple[str, str]]) -> list[str]:
    """For each `(game, learner)`: the learner, and as much of the game as differs among them."""
    games = {game for game, _ in labels}
    parts = ([learner_name(learner), *_particulars(game, games)] for game, learner in labels)
    return [", ".join(filter(None, own)) for own in parts]


def threshold(results: Results, pairs: Sequence[Runs]) -> str:
    """What counts as solved in these runs, as in "NashConv at most 0.01"."""
    tolerance, kind = results.protocol["tolerance"], results.protocol["tolerance_of"]
    share = f"{tolerance:g} of the {kind.replace('_', ' ')}"
    used = np.concatenate([runs.tolerance[runs.finished] for runs in pairs])
    if np.isnan(used).any():  # format 1 kept none
        return f"NashConv at most {share}"
    ends = (f"{x:g}" if x == tolerance else f"{x:.3g}" for x in (used.min(), used.max()))
    origin = f" ({share})" if kind in ("spread", "return_range") else ""
    if any((runs.table["rounding"] == runs.tolerance)[runs.tolerance > 0].any() for runs in pairs):
        origin = " (as near as rounding allows)"
    return f"NashConv at most {' to '.join(dict.fromkeys(ends))}{origin}"


def interval(pairs: Sequence[Runs]) -> str:
    """What stands beside these runs' medians: an interval, or with too few values their range."""
    sound = (np.where(runs.finished & ~runs.failed, 0, np.nan) for runs in pairs)
    enough = {np.isfinite(independent_values(x)).sum() >= FEWEST_VALUES for x in sound}
    if len(enough) > 1:
        return f"95% interval (below {FEWEST_VALUES} values, the range)"
    return "95% interval" if all(enough) else "range"


def one_line(text: str) -> str:
    """Replace line breaks and unprintable characters by spaces, except some scripts' joiners."""
    text = unicodedata.normalize("NFC", text)
    return "".join(c if c.isprintable() or c in "\u200c\u200d" else " " for c in text)


def _particulars(game: str, games: Collection[str]) -> list[str]:
    if len(games) == 1:
        return []
    if len({other.partition(":")[0] for other in games}) > 1:
        return [game]
    pieces = {other: re.split(r",(?=\s*\w+\s*=)", other.partition(":")[2]) for other in games}
    common = set.intersection(*map(set, pieces.values()))
    return [piece for piece in pieces[game] if piece not in common]
