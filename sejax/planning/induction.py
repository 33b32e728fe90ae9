"""Backward induction over every state, with trip counts that depend on the layout alone."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._compile import xla
from sejax.model.game import Game
from sejax.model.layout import Layout
from sejax.model.stage import AnyStage, mean, stage_of

T = TypeVar("T")

# One state's entries of the tables over nodes, from the entries of later states.
BackUp = Callable[[AnyStage, T], T]


class Bounds(NamedTuple):
    """A pair of values for the max player, or of tables of them."""

    lower: Array
    upper: Array


def plan_all(layout: Layout, back_up: BackUp[T], tables: T) -> T:
    """Back up every state, deepest layer first, a block of states at a time."""
    schedule, blocks = _schedule(layout)

    def branch(group: int) -> Callable[[Array, T], T]:
        shape = list(layout.groups)[group]

        def back_up_block(block: Array, tables: T) -> T:
            nodes = xla.get(blocks[group], block)
            entries = jax.vmap(lambda node: back_up(stage_of(layout, node, shape), tables))(nodes)
            slots = jnp.where(nodes == layout.end, layout.end + 1, nodes)
            return jax.tree.map(lambda t, e: t.at[slots].set(e, mode="drop"), tables, entries)

        return back_up_block

    branches = [branch(group) for group in range(len(blocks))]

    def step(tables: T, item: Array) -> tuple[T, None]:
        return lax.switch(item[0], branches, item[1], tables), None

    return lax.scan(step, tables, jnp.asarray(schedule))[0]


def value_after(layout: Layout, table: Array, successors: Array) -> Array:
    """The successors' entries of a table over nodes. After the last step every value is 0."""
    return jnp.where(successors == layout.end, 0, xla.gather(table, successors))


def expectation(outcomes: Array, weights: Array) -> Array:
    """The weighted mean over the last axis."""
    return mean(jnp.moveaxis(outcomes, -1, 0), jnp.moveaxis(weights, -1, 0))


def true_q(game: Game, stage: AnyStage, values: Array) -> Array:
    """The expected return of each of the stage's actions, if `values` follow."""
    successors, probabilities, rewards = stage.read(
        (game.successors, game.probabilities, game.rewards)
    )
    return expectation(rewards + value_after(game.layout, values, successors), probabilities)


def at_start(game: Game, tables: Any) -> Any:
    """Each table's expected entry for the first state."""
    return jax.tree.map(lambda table: mean(table[: len(game.initial)], game.initial), tables)


def _schedule(layout: Layout) -> tuple[np.ndarray, list[np.ndarray]]:
    """The order of the blocks as `[blocks, 2]` (group, block), and each group's blocks of nodes.

    A block is as long as its group's average layer. That keeps both the padding and the number of
    blocks within twice the least possible, even where layers grow exponentially.
    """
    order, blocks = [], []
    for group, nodes in enumerate(layout.groups.values()):
        layers, firsts = np.unique(layout.layers[nodes], return_index=True)
        length = -(-len(nodes) // len(layers))
        padded = [
            np.pad(members, (0, -len(members) % length), constant_values=layout.end)
            for members in np.split(nodes, firsts[1:])
        ]
        blocks.append(np.concatenate(padded).reshape(-1, length))
        order += [
            (layout.layers[node], group, block) for block, node in enumerate(blocks[-1][:, 0])
        ]
    return np.array(sorted(order, reverse=True), np.int32)[:, 1:], blocks
