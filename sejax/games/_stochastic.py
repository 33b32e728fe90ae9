"""Random games with chance."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax import checks
from sejax._compile import sharding
from sejax.games._payoffs import random_payoffs
from sejax.model.game import Game, assemble
from sejax.model.layout import Layout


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
    rewards = jnp.broadcast_to(random_payoffs(reward_key, layout.num_edges)[:, None], shape)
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
