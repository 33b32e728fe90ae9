"""Experience: as users record it, and as learners receive it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sejax._compile import xla
from sejax.model.game import Game


class Episode(NamedTuple):
    """One play of a game, numbered as in `Game.from_dense`. Entries past `length` are ignored."""

    states: Any  # [H]
    max_actions: Any  # [H]; a waiting player plays 0, or its one legal action
    min_actions: Any  # [H]
    rewards: Any  # [H], to the max player
    length: Any  # []


class Step(NamedTuple):
    """One move. Past the end of an episode, `node` and `edge` are the tables' spare entries."""

    layer: Array  # []
    node: Array  # []
    edge: Array  # []
    reward: Array  # [], to the max player
    successor: Array  # [], a node
    done: Array  # [], whether the episode is over after this move

    def following(self, values: Any) -> Any:
        """The successor's entry of each table over nodes, or 0 if the episode is over."""
        return jax.tree.map(lambda v: jnp.where(self.done, 0, v), xla.get(values, self.successor))


def as_arrays(game: Game, episode: Episode) -> Episode:
    """`episode` with an array in each field. Raises ValueError for a wrong shape or type."""
    arrays = Episode(*(jnp.asarray(part) for part in episode))
    for name, array in arrays._asdict().items():
        shape = () if name == "length" else (game.horizon,)
        if array.shape != shape:
            raise ValueError(
                f"the episode's {name} must have shape {shape}, not {array.shape}. Pad a short "
                "episode to the horizon, and use jax.vmap for a batch."
            )
        if name != "rewards" and not jnp.issubdtype(array.dtype, jnp.integer):
            raise ValueError(f"the episode's {name} must be integers, not {array.dtype}")
    return arrays


def steps_of(game: Game, episode: Episode) -> tuple[Step, Array]:
    """The episode's `[H]` steps, and which of them are impossible. Those have a reward of NaN."""
    layout = game.layout
    layers = jnp.arange(game.horizon, dtype=jnp.int32)
    played = layers < episode.length
    exists = (episode.states >= 0) & (episode.states < layout.layer_sizes)
    nodes = jnp.where(played & exists, game.node(layers, episode.states), layout.end)
    rows, columns = (
        jax.vmap(lambda node, action, player=player: _rank(game, player, node, action))(nodes, own)
        for player, own in enumerate((episode.max_actions, episode.min_actions))
    )
    legal = played & exists & (rows >= 0) & (columns >= 0)
    edges = jax.vmap(lambda node, *ranks: game.stage(node).edge(*ranks))(nodes, rows, columns)
    wrong = played & ~(legal & jnp.isfinite(episode.rewards) & (episode.length <= game.horizon))
    rewards = jnp.where(played, episode.rewards, 0).astype(game.rewards.dtype)
    successors = jnp.append(nodes[1:], jnp.int32(layout.end))
    return Step(
        layers,
        nodes,
        jnp.where(legal, edges, xla.gather(layout.first_edges, nodes)),
        jnp.where(wrong, jnp.nan, rewards),
        successors,
        successors == layout.end,
    ), wrong


def describe_fault(game: Game, episode: Episode, step: int) -> str:
    """Why `steps_of` calls that step impossible."""
    state, max_action, min_action, reward = (np.asarray(part)[step] for part in episode[:4])
    if episode.length > game.horizon:
        return f"the episode's length is {episode.length}, and the horizon only {game.horizon}"
    if not 0 <= state < game.layout.layer_sizes[step]:
        return f"states[{step}] is {state}, but that step has {game.layout.layer_sizes[step]}"
    if not np.isfinite(reward):
        return f"rewards[{step}] is {reward}"
    return (
        f"max_actions[{step}] = {max_action} and min_actions[{step}] = {min_action} are not both "
        f"legal in state {state}. A waiting player plays 0."
    )


def action_numbers(game: Game, player: int, node: Array) -> Array:
    """The user's numbers for a player's legal actions at `node`, padded with -1."""
    stage, slots = game.stage(node), game.layout.slots[player]
    mask = (stage.max_mask, stage.min_mask)[player]
    numbers = np.zeros(game.layout.padded_edges, np.int32)
    numbers[slots.slot] = slots.action
    return jnp.where(mask, xla.get_range(numbers, stage.first_edge, len(mask)), -1)


def _rank(game: Game, player: int, node: Array, action: Array) -> Array:
    """The position of `action` among the legal ones, or -1."""
    numbers = action_numbers(game, player, node)
    matches = (numbers == action) & (action >= 0)
    waits = (jnp.sum(numbers >= 0) == 1) & (action == 0)
    return jnp.where(matches.any() | waits, jnp.argmax(matches).astype(jnp.int32), -1)
