"""Colours, dashes and markers, such that no two curves of a plot look alike."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.colors import to_hex, to_rgb

from sejax.results import Results

# Okabe and Ito's palette, which colour-blind readers can tell apart. Strategic learners are cool.
_COLOURS = {
    "strategic_ulcb": "#0072B2",
    "optimistic_ulcb": "#D55E00",
    "strategic_nash_q": "#009E73",
    "optimistic_nash_q": "#E69F00",
    "iql": "#CC79A7",
    "nash_vi": "#56B4E9",
    "v_learning": "#000000",
    "threshold_ulcb": "#332288",  # the palette has run out: this and those below are Tol's
}
_OTHER_COLOURS = ("#882255", "#777777", "#999933", "#117733", "#661100")
_DASHES = [(), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (8, 2), (4, 1.2, 1, 1.2, 1, 1.2), (2.2, 1)]
_DASHES += [(1, 3), (3, 3.5), (9, 1, 2, 1), (1, 1, 1, 3.5), (4, 1, 4, 1, 1, 1)]
_MARKERS = "osDvPX<>pd*h"  # a triangle that points up is kept for lower bounds
_TOLD_BY_DASHES = 3  # more patterns than this look alike in one colour


class Subject(NamedTuple):
    """What a curve shows."""

    game: str
    learner: str
    algorithm: str


def learner_colour(name: str) -> str:
    """Give the colour that plots use for a learner, to match them in plots of your own.

    Args:
        name: a built-in learner's name in a sweep. Any other name gets grey.

    Returns:
        The colour, as hexadecimal text.

    Examples:
        >>> sejax.report.learner_colour("strategic_ulcb")
        '#0072B2'
    """
    return _COLOURS.get(name, "#777777")


def line_styles(
    results: Results, subjects: Sequence[Subject], marked: bool = False
) -> list[dict[str, Any]]:
    """Arguments of `Axes.plot`: a colour for each algorithm, and dashes for its games and settings.

    Where dashes do not suffice, each variant has a marker and a shade too, from dark to light. A
    plot of one algorithm has no other use for colour, so there the shades span a whole scale.
    """
    others = dict.fromkeys(runs.algorithm for runs in results if runs.algorithm not in _COLOURS)
    palette = _COLOURS | dict(zip(others, itertools.cycle(_OTHER_COLOURS)))
    colours = [palette[subject.algorithm] for subject in subjects]
    # The last game of a grid is usually the largest, and gets the solid line.
    order = {game: place for place, game in enumerate(results.games)}
    games = list(dict.fromkeys(subject.game for subject in subjects))
    games = sorted(games, key=lambda game: order.get(game, 0))[::-1]
    learners: dict[str, dict[str, int]] = {colour: {} for colour in colours}
    variants = []
    for subject, colour in zip(subjects, colours, strict=True):
        place = learners[colour].setdefault(subject.learner, len(learners[colour]))
        variants.append(place * len(games) + games.index(subject.game))
    variants = np.unique(variants, return_inverse=True)[1].tolist()

    crowded = max(variants, default=0) >= _TOLD_BY_DASHES
    if crowded:
        colours = _shaded(colours)
    styles = []
    for colour, variant in zip(colours, variants, strict=True):
        style = {"color": colour, "dashes": _DASHES[variant % len(_DASHES)], "linewidth": 1.5}
        if crowded or marked:
            marker = _MARKERS[variant] if variant < len(_MARKERS) else f"${variant + 1}$"
            style |= {"marker": marker, "markersize": 5 if len(marker) == 1 else 8}
            style |= {"markeredgewidth": 0.3}
        styles.append(style)
    return styles


def _shaded(colours: Sequence[str]) -> list[str]:
    shaded = list(colours)
    for colour in set(colours):
        places = [place for place, other in enumerate(colours) if other == colour]
        if len(places) == len(colours):
            shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.88, len(places)))
        elif len(places) > _TOLD_BY_DASHES:
            steps = np.linspace(-0.5, 0.5, len(places))[:, None]  # toward black, then white
            shades = (1 - abs(steps)) * to_rgb(colour) + steps.clip(0)
        else:
            continue
        for place, shade in zip(places, shades, strict=True):
            shaded[place] = to_hex(shade)
    return shaded
