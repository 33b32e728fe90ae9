"""Which states play can reach, and the extremes of the return from them. NumPy, in float64."""

from typing import NamedTuple

import numpy as np

from sejax.model.layout import NEARLY_ONE, Layout

# Rounds of policy iteration. Few games need ten, and stopping early only loosens a bound.
_MOST_ROUNDS = 32


class Extreme(NamedTuple):
    """The largest return from any of some states."""

    node: int
    attained: float  # by some play from `node`
    bound: float  # on every play; above `attained` only if the search stopped early


def reachable(
    layout: Layout,
    successors: np.ndarray,  # [E, K]
    possible: np.ndarray,  # [E, K]
    starts: np.ndarray,  # [states of the first layer], true if possible
) -> np.ndarray:  # [N]
    reached = np.zeros(layout.end + 1, bool)
    if layout.discount is not None:
        from scipy.sparse import csgraph, csr_array

        # The end of an episode leads to the starts, so one search from there finds everything.
        sources = np.r_[layout.edge_nodes[possible.nonzero()[0]], np.full(starts.sum(), layout.end)]
        targets = np.r_[successors[possible], np.flatnonzero(starts)]
        graph = csr_array((np.ones(len(sources)), (sources, targets)), (len(reached),) * 2)
        reached[csgraph.breadth_first_order(graph, layout.end, return_predecessors=False)] = True
        return reached[:-1]
    reached[: len(starts)] = starts
    firsts = layout.first_edges[layout.layer_starts]
    for own in map(slice, firsts[:-1], firsts[1:]):
        reached[successors[own][possible[own] & reached[layout.edge_nodes[own], None]]] = True
    return reached[:-1]


def can_play_for_ever(layout: Layout, successors: np.ndarray, possible: np.ndarray) -> bool:
    """Whether some pair of policies keeps play going from some state, whatever chance does."""
    from scipy.sparse import csr_array

    edges = possible.nonzero()[0]
    shape = layout.end + 1, layout.num_edges
    entering = csr_array((np.ones(len(edges), bool), (successors[possible], edges)), shape)
    # Work back from the end: an edge that may lead there is no way to stay, and so on.
    staying, counts = np.ones(layout.num_edges, bool), layout.rows * layout.columns
    leaving = np.array([layout.end])
    while len(leaving):
        lost = np.unique(entering[leaving].indices)
        lost = lost[staying[lost]]
        staying[lost] = False
        nodes, losses = np.unique(layout.edge_nodes[lost], return_counts=True)
        counts[nodes] -= losses
        leaving = nodes[counts[nodes] == 0]
    return bool(staying.any())


def largest_returns(
    layout: Layout, successors: np.ndarray, possible: np.ndarray, rewards: np.ndarray
) -> np.ndarray:  # [N]
    """The most that any play can return from each state of a layered game."""
    largest, gains = np.zeros(layout.end + 1), np.where(possible, rewards, -np.inf)
    for layer in reversed(range(layout.horizon)):
        first, stop = layout.layer_starts[layer : layer + 2]
        edges = layout.first_edges[first : stop + 1]
        own = slice(edges[0], edges[-1])
        best = (gains[own] + largest[successors[own]]).max(-1)
        largest[first:stop] = np.maximum.reduceat(best, edges[:-1] - edges[0])
    return largest[:-1]


def extreme_return(
    layout: Layout,
    successors: np.ndarray,  # [E, K]
    possible: np.ndarray,  # [E, K]
    rewards: np.ndarray,  # [E, K]
    reached: np.ndarray,  # [N], the states that count, and all that they lead to
) -> Extreme:
    if layout.discount is not None:
        return _discounted_extreme(layout, successors, possible, rewards, reached)
    largest = np.where(reached, largest_returns(layout, successors, possible, rewards), -np.inf)
    return Extreme(int(largest.argmax()), largest.max(), largest.max())


def _discounted_extreme(
    layout: Layout,
    successors: np.ndarray,
    possible: np.ndarray,
    rewards: np.ndarray,
    reached: np.ndarray,
) -> Extreme:
    """Policy iteration for one player who picks both actions and the outcome too."""
    assert layout.discount is not None
    discount, owners = min(layout.discount, NEARLY_ONE), layout.edge_nodes[possible.nonzero()[0]]
    gains, following = rewards[possible].astype(float), successors[possible]
    firsts = np.searchsorted(owners, np.arange(layout.end))
    # No play beats ending at once with the best reward, or collecting the best one for ever.
    ceiling = np.where(following == layout.end, gains, gains / (1 - discount))
    ceiling = ceiling[reached[owners]].max()
    noise = 1e-13 * abs(gains[reached[owners]]).max() / (1 - discount)

    options, best = gains, np.maximum.reduceat(gains, firsts)
    for _ in range(_MOST_ROUNDS):
        chosen, tied = np.empty(layout.end, int), np.flatnonzero(options == best[owners])
        chosen[owners[tied]] = tied
        # Each pass doubles the steps that `values` has summed and `ahead` has taken.
        values = np.append(gains[chosen], [0])
        ahead = np.append(following[chosen], [layout.end])
        weight = discount
        while weight > 1e-18:
            values, ahead, weight = values + weight * values[ahead], ahead[ahead], weight**2
        options = gains + discount * values[following]
        best = np.maximum.reduceat(options, firsts)
        node = int(np.where(reached, values[:-1], -np.inf).argmax())
        shortfall = (best - values[:-1])[reached].max()
        if values[node] >= ceiling - noise:
            return Extreme(node, min(values[node], ceiling), ceiling)
        if shortfall <= noise:
            break
    bound = values[node] + max(shortfall, 0) / (1 - discount)
    return Extreme(node, values[node], min(bound, ceiling))
