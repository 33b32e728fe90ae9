"""What learners, games and curves are called in plots and tables."""

import re
import unicodedata
from collections.abc import Collection, Sequence

from sejax.results import Results, Runs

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
    "regret": "Regret",
    "return": "Return",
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
    return {"nash_conv": "NashConv"}.get(curve) or _CURVES.get(curve, "").lower() or curve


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


def threshold(results: Results) -> str:
    """What counts as solved, as in "NashConv at most 0.01 of the spread"."""
    whole = {"spread": " of the spread", "return_range": " of the return range", "absolute": ""}
    protocol = results.protocol
    return f"NashConv at most {protocol['tolerance']:g}{whole[protocol['tolerance_of']]}"


def run_count(pairs: Sequence[Runs]) -> str:
    """How many runs stand behind each mean, as in "10 runs" or "8 to 10 runs"."""
    counts = [int(runs.finished.sum()) for runs in pairs]
    fewest, most = min(counts), max(counts)
    count = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
    return f"{count} run{'s' * (most > 1)}"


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
