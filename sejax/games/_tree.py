"""Complete trees with random payoffs at the leaves."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from sejax import checks
from sejax.games._payoffs import payoff_kind, random_payoffs
from sejax.model.game import Game, assemble
from sejax.model.layout import Layout


def tree(key: Array, depth: int = 5, actions: int = 6, payoffs: str = "uniform") -> Game:
    """Build a random tree in which the players take turns, max first. Only the last move pays.

    Args:
        key: draws an independent payoff for each leaf.
        depth: the number of moves.
        actions: the number of choices at each move.
        payoffs: `"uniform"` on [0, 1], or `"binary"` for a fair coin of 0 or 1.

    Returns:
        The game.

    Examples:
        >>> sejax.games.tree(jax.random.key(0), depth=2, actions=3)
        Game(horizon=2, states=4, edges=12, return_bounds=(0, 1))
    """
    payoffs = payoff_kind(payoffs)
    sizes = _layer_sizes("tree", depth, actions, movers=1)
    max_moves = np.repeat(np.arange(depth) % 2 == 0, sizes)
    layout = Layout(sizes, np.where(max_moves, actions, 1), np.where(max_moves, 1, actions))
    return _with_leaves(key, layout, int(sizes[-1]) * actions, payoffs)


def simultaneous_tree(
    key: Array, depth: int = 3, actions: int = 3, payoffs: str = "uniform"
) -> Game:
    """Build a random tree in which both players move at every step. Only the last step pays.

    Args:
        key: draws an independent payoff for each leaf.
        depth: the number of steps.
        actions: each player's number of choices at each step.
        payoffs: `"uniform"` on [0, 1], or `"binary"` for a fair coin of 0 or 1.

    Returns:
        The game.

    Examples:
        >>> sejax.games.simultaneous_tree(jax.random.key(0), depth=2, actions=2)
        Game(horizon=2, states=5, edges=20, return_bounds=(0, 1))
    """
    payoffs = payoff_kind(payoffs)
    sizes = _layer_sizes("simultaneous_tree", depth, actions, movers=2)
    counts = np.full(sizes.sum(), actions)
    return _with_leaves(key, Layout(sizes, counts, counts), int(sizes[-1]) * actions**2, payoffs)


def _layer_sizes(family: str, depth: int, actions: int, movers: int) -> np.ndarray:
    checks.whole_number("depth", depth)
    checks.whole_number("actions", actions)
    children = int(actions) ** movers
    # Past 32 levels any tree that branches is too large, and the exact power could take long.
    states = depth if children == 1 else (children ** min(int(depth), 32) - 1) // (children - 1)
    description = f"{family} with depth={depth}, actions={actions}"
    checks.game_fits(description, states, states * children, "Lower depth or actions.")
    return children ** np.arange(depth)


def _with_leaves(key: Array, layout: Layout, leaves: int, payoffs: str) -> Game:
    rewards = jnp.pad(random_payoffs(key, leaves, payoffs), (layout.num_edges - leaves, 0))
    # Numbered breadth first, edge e leads to node e + 1.
    successors = jnp.minimum(jnp.arange(layout.num_edges, dtype=jnp.int32) + 1, layout.end)
    return assemble(layout, successors, rewards, (0, 1), pays_at_end=True)
