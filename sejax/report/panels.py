"""Which panels a picture has, and what its file is called."""

import re
import warnings
from typing import Any

import numpy as np

from sejax._text import match_name
from sejax.report.against import find_setting
from sejax.report.curves import known_curves
from sejax.results import Results

Panels = list[dict[str, Any]]

_MAX_GAMES = 12  # in the figure for a sweep without panels; curves.csv has every curve
_MAX_LEARNERS = 12
_MAX_PANELS = 36


def choose_panels(
    results: Results, against: str | None = None, y: str | None = None
) -> tuple[str, Panels]:
    """Choose the panels to draw, from the sweep file if it has any, and their file's name."""
    y = y and (match_name(y, [*known_curves(results), "episodes"]) or y)
    panels = _stored(results)
    # The labels are the same in panels that the sweep file does not list.
    math = {"math": True} if any(panel.get("math") for panel in results.manifest["panels"]) else {}
    if against is None:
        stem = "curves"
        if y:
            panels = [p for p in panels if "against" not in p and p.get("y", "nash_conv") == y]
        panels = panels or [panel | math for panel in _of_each_game(results, y)]
    else:
        side, setting = find_setting(results, against)
        stem = f"against-{side}.{setting}" if "." in against else f"against-{setting}"
        panels = [
            panel
            for panel in panels
            if match_name(panel.get("against", ""), [against, setting, f"{side}.{setting}"])
            and y in (None, panel.get("y"))
        ] or [{"against": against, "y": y} | math]
    return re.sub(r"[^\w.-]", "_", f"{stem}-{y}" if y else stem)[:60], panels


def _stored(results: Results) -> Panels:
    """Give the sweep file's panels, reduced to the games, learners and metrics that were run."""
    panels = []
    for panel in results.manifest["panels"]:
        pairs = [pair for pair in panel["pairs"] if tuple(pair) in results]
        if pairs and panel.get("y", "episodes") in ("episodes", *known_curves(results)):
            panels.append(panel | {"pairs": pairs})
    return panels


def _of_each_game(results: Results, y: str | None) -> Panels:
    """For each game, a panel of `y`, or else one of NashConv and one of each recorded metric."""
    games = results.games[:_MAX_GAMES]
    curves = (
        [y] if y else ["nash_conv", *next(iter(results)).asked_curves][: _MAX_PANELS // len(games)]
    )
    if len(games) < len(results.games):
        shown = f"The plot shows the first {len(games)} of {len(results.games):,} games"
        warnings.warn(f"{shown}. Use --against, or a sweep file's panels.", stacklevel=2)
    uneven = len(set(np.diff(results.episodes[:-1], prepend=0))) > 1
    log_x = uneven or len(results.episodes) >= 30
    panels = []
    for curve in curves:
        for game in games:
            pairs = [(game, runs.learner) for runs in results if runs.game == game]
            cut = f" ({_MAX_LEARNERS} of {len(pairs)} learners)" * (len(pairs) > _MAX_LEARNERS)
            panel = {"pairs": pairs[:_MAX_LEARNERS], "title": game + cut, "y": curve}
            # With both axes logarithmic, regret's rate of growth is its slope.
            is_regret = curve in ("regret", "exploration_regret")
            panels.append(panel | {"log_x": log_x or is_regret, "log_y": is_regret})
    return panels
