"""From states without a clock to layers: which states play can reach at each step."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sejax import checks
from sejax.model.layout import ranks

END = -1  # the successor that ends the episode

SMALLER = "Use fewer states or actions."
_SHORTER = (
    "A state is stored once for each step at which it can occur: lower the horizon, or give a "
    "discount alone, which stores it once."
)
_SHOWN = 6  # states of a loop


class Graph(NamedTuple):
    sizes: np.ndarray  # [S], each state's number of outcomes
    successors: np.ndarray  # [O]
    entries: Callable[[np.ndarray], int]  # what some states take in a game's tables
    advice: str | None  # for a game that is too large, if its length is not the cause


def layers(graph: Graph, starts: np.ndarray, horizon: int | None) -> list[np.ndarray]:
    """Each step's states, in increasing order. Without a horizon the graph must have no loop."""
    firsts = np.cumsum(graph.sizes) - graph.sizes
    found: list[np.ndarray] = []
    steps: dict[bytes, int] = {}
    totals = [(0, 0)]  # the states and entries before each step
    layer = starts.astype(np.int64)
    while len(layer) and len(found) != horizon:
        if (since := steps.setdefault(layer.tobytes(), len(found))) < len(found):
            # From here the layers repeat, so the whole size is known before it is reached.
            assert horizon is not None
            left = horizon - len(found)
            rounds = left // (len(found) - since)
            sizes = zip(totals[-1], totals[since], strict=True)
            _check_fits(graph, horizon, *(now + rounds * (now - before) for now, before in sizes))
            return found + list(itertools.islice(itertools.cycle(found[since:]), left))
        found.append(layer)
        totals.append((totals[-1][0] + len(layer), totals[-1][1] + graph.entries(layer)))
        _check_fits(graph, len(found), *totals[-1])
        following = np.unique(graph.successors[spans(graph.sizes, layer, firsts)])
        layer = following[following != END].astype(np.int64)
    return found


def _check_fits(graph: Graph, steps: int, states: int, entries: int) -> None:
    fix = graph.advice or (SMALLER if steps == 1 else _SHORTER)
    checks.game_fits(f"the game, over {steps:,} steps,", states, entries, fix)


def spans(counts: np.ndarray, chosen: np.ndarray, firsts: np.ndarray | None = None) -> np.ndarray:
    """The positions of the `chosen` owners' items, where owners have `counts` items in turn."""
    firsts = np.cumsum(counts) - counts if firsts is None else firsts
    return np.repeat(firsts[chosen], counts[chosen]) + ranks(counts[chosen])


def find_loop(graph: Graph, starts: np.ndarray) -> list[int]:
    """Find states that play from `starts` can go round, the first again at the end; or none."""
    sources = np.repeat(np.arange(len(graph.sizes)), graph.sizes)
    goes_on = graph.successors != END
    sources, targets = sources[goes_on], graph.successors[goes_on]
    if (targets > sources).all():
        return []
    from scipy.sparse import csgraph, csr_array

    moves = csr_array((np.ones(len(sources)), (sources, targets)), (len(graph.sizes),) * 2)
    distances = csgraph.dijkstra(moves, indices=starts, unweighted=True, min_only=True)
    components = csgraph.connected_components(moves, connection="strong")[1]
    closing = np.flatnonzero(components[sources] == components[targets])
    if not len(closing) or np.isinf(distances[sources[closing]].min()):
        return []
    first = closing[distances[sources[closing]].argmin()]
    before = csgraph.breadth_first_order(moves, targets[first])[1]
    loop = [sources[first]]
    while loop[-1] != targets[first]:
        loop.append(before[loop[-1]])
    return [loop[0], *reversed(loop)]


def loop_error(loop: list[str]) -> ValueError:
    shown = loop[:_SHOWN]
    if len(loop) > _SHOWN:
        shown[-1:] = [f"{len(loop) - _SHOWN} more", shown[0]]
    absorbing = " If play is over in that state, lead to None instead, or make it terminal."
    return ValueError(
        f"play can loop for ever: {' -> '.join(shown)}. Give a horizon, or a discount, which may "
        "be 1." + absorbing * (len(loop) == 2)
    )
