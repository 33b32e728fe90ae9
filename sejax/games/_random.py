"""Families whose payoffs are drawn at random: trees, matrices and games with chance."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._compile import sharding
from sejax._support import checks
from sejax.formats import validate
from sejax.model.game import Game, assemble
from sejax.model.layout import Layout

_PAYOFFS = "uniform", "binary"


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
    payoffs = checks.one_of("payoffs", payoffs, _PAYOFFS)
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
    payoffs = checks.one_of("payoffs", payoffs, _PAYOFFS)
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
    rewards = jnp.pad(_random_payoffs(key, leaves, payoffs), (layout.num_edges - leaves, 0))
    # Numbered breadth first, edge e leads to node e + 1.
    successors = jnp.minimum(jnp.arange(layout.num_edges, dtype=jnp.int32) + 1, layout.end)
    return assemble(layout, successors, rewards, (0, 1), pays_at_end=True)


def matrix(
    key: Array | None = None,
    payoffs: Any = "uniform",
    rows: int = 3,
    columns: int = 3,
    repeats: int = 1,
) -> Game:
    """Build a matrix game that is played one or more times, with no memory of earlier rounds.

    Args:
        key: draws the matrix, unless you give one.
        payoffs: the max player's payoffs, with a row for each of its actions. Or `"uniform"` or
            `"binary"` to draw them, as in `tree`.
        rows: the number of rows of a matrix that is drawn.
        columns: its number of columns.
        repeats: the number of rounds.

    Returns:
        The game. Its return bounds follow from the range of your matrix, or else from [0, 1].

    Examples:
        >>> sejax.games.matrix(payoffs=[[1, -1], [-1, 1]], repeats=3)
        Game(horizon=3, states=3, edges=12, return_bounds=(-3, 3))
    """
    checks.whole_number("repeats", repeats)
    if isinstance(payoffs, str):
        payoffs = checks.one_of("payoffs", payoffs, _PAYOFFS)
        if key is None or np.ndim(key) > 1:
            raise ValueError("random payoffs need one key; a matrix of your own goes in payoffs=")
        checks.whole_number("rows", rows)
        checks.whole_number("columns", columns)
    else:
        payoffs = validate.numeric("payoffs", payoffs)
        if payoffs.ndim != 2 or payoffs.size == 0:
            raise ValueError(
                f"payoffs must be a matrix, not an array of shape {payoffs.shape}. Games are "
                "zero-sum: give one number for each pair of actions, the max player's payoff."
            )
        validate.finite("payoffs", payoffs, steps=repeats)
        rows, columns = payoffs.shape
    description = f"matrix with rows={rows}, columns={columns}, repeats={repeats}"
    edges = int(repeats) * int(rows) * int(columns)
    checks.game_fits(description, repeats, edges, "Choose smaller settings.")

    if isinstance(payoffs, str):
        assert key is not None
        entries = _random_payoffs(key, rows * columns, payoffs)
        least, most = 0, 1
    else:
        # On the host, so that `assemble` sees what rounding to float32 would lose.
        entries = payoffs.astype(float).ravel()
        least, most = entries.min(), entries.max()
    layout = Layout(np.ones(repeats), np.full(repeats, rows), np.full(repeats, columns))
    rewards = (np if isinstance(entries, np.ndarray) else jnp).tile(entries, repeats)
    bounds = validate.loose_bounds(least, most, repeats)
    return assemble(layout, layout.edge_nodes + 1, rewards, bounds)


def stochastic(
    key: Array,
    states: int = 10,
    depth: int = 4,
    actions: int = 3,
    successors: int = 3,
    moves: str = "simultaneous",
    discount: float | None = None,
) -> Game:
    """Build a random game with chance, in which every joint action pays a number from 0 to 1.

    It has one first state, and then `depth - 1` layers of states. Each joint action leads to a few
    states of the next layer, with probabilities that are uniform on the simplex. With a discount
    it has a single layer instead, which leads back to itself, and play starts in its first state.

    Args:
        key: draws the rewards and the transitions.
        states: the number of states in each layer.
        depth: the number of steps. It is ignored if there is a discount.
        actions: each player's number of choices.
        successors: the number of states that each joint action can lead to.
        moves: `"simultaneous"`, or `"turn_based"` for players who alternate, max first. With a
            discount, max moves in the even states and min in the odd ones.
        discount: from 0 up to but not including 1, for a game with loops.

    Returns:
        The game.

    Examples:
        >>> sejax.games.stochastic(jax.random.key(0))
        Game(horizon=4, states=31, edges=279, return_bounds=(0, 4))
        >>> sejax.games.stochastic(jax.random.key(0), discount=0.75)
        Game(discount=0.75, states=10, edges=90, return_bounds=(0, 4))
    """
    settings = {"states": states, "depth": depth, "actions": actions, "successors": successors}
    for name, value in settings.items():
        checks.whole_number(name, value)
    moves = checks.one_of("moves", moves, ("simultaneous", "turn_based"))
    if successors > states:
        raise ValueError(
            f"successors={successors} exceeds states={states}: lower it, or add states"
        )
    if discount is not None and not (checks.real(discount) is not None and 0 <= discount < 1):
        raise ValueError(f"discount must be at least 0 and below 1, not {discount!r}")
    together = moves == "simultaneous"
    description = "stochastic with " + ", ".join(f"{n}={v}" for n, v in settings.items())
    nodes = 1 + int(states) * (int(depth) - 1) if discount is None else int(states)
    outcomes = nodes * int(actions) ** (1 + together) * int(successors)
    checks.game_fits(description, nodes, outcomes, "Choose smaller settings.")

    if discount is None:
        sizes = np.r_[1, np.full(depth - 1, states)]
        max_turn = np.repeat(np.arange(depth) % 2 == 0, sizes)
    else:
        sizes, max_turn = np.array([states]), np.arange(states) % 2 == 0
    rows, columns = (np.where(turn | together, actions, 1) for turn in (max_turn, ~max_turn))
    layout = Layout(sizes, rows, columns, discount=discount)
    return _draw(key, layout, int(states), int(successors))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))  # or each operation compiles by itself
def _draw(key: Array, layout: Layout, states: int, successors: int) -> Game:
    shape = (layout.num_edges, successors)
    reward_key, target_key, weight_key = jax.random.split(key, 3)
    next_layers = layout.layers[layout.edge_nodes] + (layout.discount is None)
    next_starts = layout.layer_starts[next_layers, None]
    distinct = sharding.on_each_device(lambda key: _distinct(key, shape, states))
    targets = jnp.minimum(next_starts + distinct(target_key), layout.end)
    # Draws are flat and then reshaped, which compiles several times faster.
    draws = jax.random.uniform(weight_key, (shape[0] * shape[1],), jnp.float32, minval=1e-7)
    weights = -jnp.log(draws).astype(float).reshape(shape)
    rewards = jnp.broadcast_to(_random_payoffs(reward_key, layout.num_edges)[:, None], shape)
    probabilities = weights / weights.sum(-1, keepdims=True)
    most = layout.horizon if layout.discount is None else 1 / (1 - layout.discount)
    return assemble(layout, targets, rewards, (0, most), probabilities)


def _distinct(key: Array, shape: tuple[int, int], states: int) -> Array:
    """Draw rows of different numbers below `states`, by Floyd's algorithm."""
    rows, count = shape
    tops = jnp.arange(states - count, states, dtype=jnp.int32)
    limits = jnp.tile(tops + 1, rows)
    draws = jax.random.randint(key, limits.shape, 0, limits, jnp.int32).reshape(shape)

    def add(column: Array, chosen: Array) -> Array:
        taken = (chosen == draws[:, column, None]).any(-1)
        return chosen.at[:, column].set(jnp.where(taken, tops[column], draws[:, column]))

    return lax.fori_loop(0, count, add, jnp.full((rows, count), -1, jnp.int32))


def _random_payoffs(key: Array, count: int, kind: str = "uniform") -> Array:
    """`[count]` numbers, uniform on [0, 1] or fair coins."""
    # Drawn in float32, so that a key gives the same instance with x64 on and off.
    draws = jax.random.uniform(key, (count,), jnp.float32)
    return (draws if kind == "uniform" else draws < 0.5).astype(float)
