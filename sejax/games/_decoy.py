"""The paper's decoy game, and the deep sea that each of its tasks is."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sejax._support import checks
from sejax.model.features import one_hot_table
from sejax.model.game import Game, assemble
from sejax.model.layout import Layout
from sejax.model.names import FeatureSource


def decoy(key: Array, decoys: int = 50, size: int = 20) -> Game:
    """Build the paper's decoy game, in which only one of many tasks is worth exploring.

    The max player first picks one of `decoys + 1` tasks, each with a `deep_sea` of its own. The
    *target* task's sea starts at once. At a *decoy* the min player first either lets max in (action
    0) or ends the episode with a reward of 0.5 (action 1). So the game's value is 1, and a decoy is
    worth at most 0.5.

    Args:
        key: draws which task is the target.
        decoys: the number of other tasks.
        size: the number of steps in each sea.

    Returns:
        A game with the horizon `size + 2`, and returns from 0 to 1. Its features are one-hot codes
        of the first move, of the depth in the sea and of the column.

    Examples:
        >>> sejax.games.decoy(jax.random.key(0), decoys=50, size=20)
        Game(horizon=22, states=10761, edges=20551, return_bounds=(0, 1))
    """
    checks.whole_number("decoys", decoys, least=0)
    checks.whole_number("size", size)
    _check_fits(f"decoy with decoys={decoys}, size={size}", decoys + 1, size)
    # The target starts a step earlier than the decoys, and comes first in each layer.
    target_sizes = np.r_[0, 1 : size + 1, 0]
    decoy_sizes = np.r_[0, 1, 1 : size + 1]
    layer_sizes = target_sizes + decoys * decoy_sizes + (np.arange(size + 2) == 0)
    starts = np.r_[0, np.cumsum(layer_sizes)]
    board = _Board(layer_sizes[layer_sizes > 0])
    board.add_seas(starts[1:-2, None])
    firsts = (starts[:-1] + target_sizes)[:, None] + decoy_sizes[:, None] * np.arange(decoys)
    board.add_seas(firsts[2:])
    gates = firsts[1]
    board.columns[gates] = 2
    board.successors[gates, 0] = firsts[2]
    board.rewards[gates, 1] = 0.5

    # Instances differ only in the order of the root's actions.
    target = jax.random.randint(key, (), 0, decoys + 1, jnp.int32)
    action = jnp.arange(decoys + 1, dtype=jnp.int32)
    tasks = 1 + jnp.where(action == target, 0, action + (action < target))
    board.rows[0] = decoys + 1
    layout, successors, rewards = board.edges(skip=1)
    rewards = np.r_[np.zeros(decoys + 1), rewards]
    nodes = jnp.pad(tasks, (0, len(successors))) + np.pad(successors, (decoys + 1, 0))
    table = functools.partial(_features, int(decoys), int(size))
    source = FeatureSource(f"decoy:decoys={decoys},size={size}", table)
    return assemble(
        layout, nodes, rewards, (0, 1), target=target, pays_at_end=True, feature_source=source
    )


def _features(decoys: int, size: int, game: Game) -> Any:
    """One-hot: the task, the depth in its sea or else its gate, and the column."""
    places = [(-1, -1, -1)]
    for step in range(1, size + 2):
        for task in range(decoys + 1):
            depth = step - 1 - (task > 0)
            if depth < 0:
                places.append((task, size, -1))
            elif depth < size:
                places += [(task, depth, column) for column in range(depth + 1)]
    return one_hot_table(np.array(places), [decoys + 1, size + 1, size])


def deep_sea(key: Array | None = None, size: int = 20) -> Game:
    """Build a hard exploration problem for one player, who must always go right to be paid.

    The max player starts in column 0 and makes `size - 1` moves, each left (action 0) or right. One
    forced step follows, which pays 1 in the last column and 0 in the others.

    Args:
        key: not used, as every instance is the same.
        size: the number of steps.

    Returns:
        The game.

    Examples:
        >>> sejax.games.deep_sea(size=20).num_states
        210
    """
    checks.whole_number("size", size)
    _check_fits(f"deep_sea with size={size}", 1, size)
    board = _Board(np.arange(1, size + 1))
    board.add_seas(np.cumsum(np.arange(size))[:, None])
    return assemble(*board.edges(), (0, 1), pays_at_end=True)


class _Board:
    """States with one or two actions, which end the episode until told otherwise."""

    def __init__(self, layer_sizes: np.ndarray) -> None:
        states = int(layer_sizes.sum())
        self.layer_sizes = layer_sizes
        self.rows, self.columns = np.ones((2, states), np.int32)
        self.successors = np.full((states, 2), states, np.int32)
        self.rewards = np.zeros((states, 2))

    def add_seas(self, firsts: np.ndarray) -> None:
        """Connect the states of deep seas. `firsts[depth, sea]` is the node of column 0."""
        for depth in range(len(firsts) - 1):
            column = np.arange(depth + 1)
            nodes = firsts[depth, :, None] + column
            moved = np.stack([np.maximum(column - 1, 0), column + 1], axis=-1)
            self.rows[nodes] = 2
            self.successors[nodes] = firsts[depth + 1, :, None, None] + moved
        self.rewards[firsts[-1] + len(firsts) - 1, 0] = 1

    def edges(self, skip: int = 0) -> tuple[Layout, np.ndarray, np.ndarray]:
        """The layout, with the successors and rewards of all but the first `skip` states."""
        legal = (np.arange(2) < (self.rows * self.columns)[:, None])[skip:]
        layout = Layout(self.layer_sizes, self.rows, self.columns)
        return layout, self.successors[skip:][legal], self.rewards[skip:][legal]


def _check_fits(description: str, seas: int, size: int) -> None:
    states = int(seas) * (int(size) * (int(size) + 1) // 2 + 1)
    checks.game_fits(description, states, 2 * states, "Choose smaller settings.")
