"""Experience: as users record it, and as learners receive it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sejax._support import indexing
from sejax._support.compat import float64_allowed
from sejax.model.game import Game
from sejax.model.noise import Noise, inverse_distribution
from sejax.model.stage import Stage


class Episode(NamedTuple):
    """One play of a game, with states and actions numbered as in `Game.from_dense`.

    In a game with a horizon H, each field but `length` has H entries. In a stationary game H may be
    any number, and `states` has one entry more: `states[length]` is the state at which the episode
    was cut, or -1 if it ended.

    Attributes:
        states: `[H]`, each state's number within its step.
        max_actions: `[H]`. A waiting player plays 0, or its one legal action.
        min_actions: `[H]`, likewise.
        rewards: `[H]`, to the max player.
        length: the number of steps that were played. Later entries are ignored.

    Examples:
        >>> game = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]])
        >>> episode = sejax.Episode([0], [0], [1], rewards=[-1.0], length=1)
        >>> learner = sejax.StrategicNashQ()
        >>> learner.update(game, learner.init(game), episode).counts[:4].tolist()
        [0, 1, 0, 0]
    """

    states: Any  # [H]
    max_actions: Any  # [H]; a waiting player plays 0, or its one legal action
    min_actions: Any  # [H]
    rewards: Any  # [H], to the max player
    length: Any  # []


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Step:
    """One move of an episode, as a learner's `observe` receives it.

    In a batch, a run whose episode is over gets steps *past the end*. Their `node` is
    `game.num_states`, and they point at a spare entry of each table, so writing there does no harm.

    Attributes:
        layer: the step's number within the episode. It is 0 in a stationary game.
        node: the state that was played in.
        edge: the joint action that was played.
        reward: what it paid to the max player.
        successor: the next node.
        done: whether the game is over. A stationary game's cut does not count.
        stage: `node` as a matrix game.
        discount: the game's discount, or None.

    Examples:
        >>> step = sejax.learners.Step(0, 0, 0, 1.0, 1, False, discount=0.5)
        >>> float(step.reward + step.following(jnp.array([0.0, 4.0])))
        3.0
    """

    layer: Array  # [], like the next five
    node: Array
    edge: Array
    reward: Array
    successor: Array
    done: Array
    stage: Stage = None  # type: ignore[assignment]  # `observe` always gets one
    discount: float | None = field(default=None, metadata={"static": True})

    def following(self, values: Any) -> Any:
        """Read the discounted value of the state that this step led to.

        Args:
            values: a table over nodes, or a pytree of them.

        Returns:
            For each table, the discount times the successor's entry, or 0 if the game is over.
        """
        return jax.tree.map(
            lambda value: discounted(jnp.where(self.done, 0, value), self.discount),
            indexing.get(values, self.successor),
        )


def discounted(values: Array, discount: float | None) -> Array:
    return values if discount is None else values * discount


def idle_step(game: Game, stage: Any = None) -> Step:
    """A step past the end of an episode."""
    layer, end, edge = map(jnp.int32, (game.layout.horizon - 1, game.num_states, game.num_edges))
    reward, done = jnp.zeros((), game.rewards.dtype), jnp.bool_(True)
    return Step(layer, end, edge, reward, end, done, stage, game.discount)


def first_node(game: Game, noise: Noise) -> Array:
    return _draw(game.initial, noise)


def outcome_of(game: Game, edge: Array, noise: Noise) -> tuple[Array, Array]:
    """A draw of the edge's reward and successor."""
    outcome = _draw(indexing.get(game.probabilities, edge), noise)
    return indexing.get(indexing.get((game.rewards, game.successors), edge), outcome)


def is_cut(game: Game, noise: Noise) -> Array:
    """Whether a stationary game's episode stops after this step."""
    assert game.discount is not None
    goes_on = game.discount if game.discount < 1 else 1 - 1 / game.effective_horizon
    with float64_allowed():
        return _fine_uniform(noise) >= goes_on


def _draw(probabilities: Array, noise: Noise) -> Array:
    if len(probabilities) == 1:
        return jnp.int32(0)
    with float64_allowed():
        return inverse_distribution(probabilities.astype(jnp.float64), _fine_uniform(noise))


def _fine_uniform(noise: Noise) -> Array:
    """`noise.uniform()` with 48 bits. With 24, a chance of 1e-8 would be 0 or 6e-8."""
    with float64_allowed():
        coarse, fine = (own.uniform().astype(jnp.float64) for own in (noise, noise.fork(0)))
        return coarse + fine * 2.0**-24


def as_arrays(game: Game, episode: Episode) -> Episode:
    """`episode` with an array in each field. Raises ValueError for a wrong shape or type."""
    arrays = Episode(*(jnp.asarray(part) for part in episode))
    steps = game.horizon or max(arrays.rewards.size, 1)
    shapes = {"length": (), "states": (steps + (game.horizon is None),)}
    advice = "Pad a short episode to the horizon"
    if game.horizon is None:
        advice = "Follow the last step's state by the one where it was cut, or by -1 if it ended"
    for name, array in arrays._asdict().items():
        if array.shape != (shape := shapes.get(name, (steps,))):
            raise ValueError(
                f"the episode's {name} must have shape {shape}, not {array.shape}. {advice}, and "
                "use jax.vmap for a batch."
            )
        if name != "rewards" and not jnp.issubdtype(array.dtype, jnp.integer):
            raise ValueError(f"the episode's {name} must be integers, not {array.dtype}")
    return arrays


def steps_of(game: Game, episode: Episode) -> tuple[Step, Array]:
    """The episode's `[H]` steps, and which of them are impossible. Those have a reward of NaN."""
    layout, steps = game.layout, len(episode.rewards)
    states = episode.states if game.horizon is None else jnp.append(episode.states, -1)
    times = jnp.arange(steps + 1, dtype=jnp.int32)
    layers = jnp.minimum(times, layout.horizon - 1)
    was_cut = (times == episode.length) & (states != -1) & (game.horizon is None)
    visited = (times < episode.length) | was_cut
    exists = (states >= 0) & (states < indexing.gather(layout.layer_sizes, layers))
    visits = jnp.where(visited & exists, game.node(layers, states), layout.end)

    played, successors = times[:-1] < episode.length, visits[1:]
    nodes = jnp.where(played, visits[:-1], layout.end)
    rows, columns = (
        jax.vmap(lambda node, action, player=player: _rank(game, player, node, action))(nodes, own)
        for player, own in enumerate((episode.max_actions, episode.min_actions))
    )
    legal = played & exists[:-1] & (rows >= 0) & (columns >= 0)
    edges = jax.vmap(lambda node, *ranks: game.stage(node).edge(*ranks))(nodes, rows, columns)
    sound = jnp.isfinite(episode.rewards) & (episode.length <= steps) & (exists | ~was_cut)[1:]
    wrong = played & ~(legal & sound)
    rewards = jnp.where(played, episode.rewards, 0).astype(game.rewards.dtype)
    return Step(
        layers[:-1],
        nodes,
        jnp.where(legal, edges, indexing.gather(layout.first_edges, nodes)),
        jnp.where(wrong, jnp.nan, rewards),
        successors,
        successors == layout.end,
        discount=game.discount,
    ), wrong


def describe_fault(game: Game, episode: Episode, step: int) -> str:
    """Explain in words why the game does not allow a step of an episode."""
    states, max_actions, min_actions, rewards, length = map(np.asarray, episode)
    if length > len(rewards):
        limit = "it has room for" if game.horizon is None else "the horizon"
        return f"the episode's length is {length}, and {limit} only {len(rewards)}"
    if game.horizon is not None:
        if not 0 <= states[step] < (count := game.layout.layer_sizes[step]):
            return f"states[{step}] is {states[step]}, but that step has {count}"
    else:
        for time in range(step, min(step + 2, length + 1)):
            if not -int(time == length) <= states[time] < game.num_states:
                return f"states[{time}] is {states[time]}, but the game has {game.num_states}"
    if not np.isfinite(rewards[step]):
        return f"rewards[{step}] is {rewards[step]}"
    return (
        f"max_actions[{step}] = {max_actions[step]} and min_actions[{step}] = {min_actions[step]} "
        f"are not both legal in state {states[step]}. A waiting player plays 0."
    )


def action_numbers(game: Game, player: int, node: Array) -> Array:
    """The user's numbers for a player's legal actions at `node`, padded with -1."""
    stage, slots = game.stage(node), game.layout.slots[player]
    mask = (stage.max_mask, stage.min_mask)[player]
    numbers = np.zeros(game.layout.padded_edges, np.int32)
    numbers[slots.slot] = slots.action
    return jnp.where(mask, indexing.get_range(numbers, stage.first_edge, len(mask)), -1)


def _rank(game: Game, player: int, node: Array, action: Array) -> Array:
    """The position of `action` among the legal ones, or -1."""
    numbers = action_numbers(game, player, node)
    matches = (numbers == action) & (action >= 0)
    waits = (jnp.sum(numbers >= 0) == 1) & (action == 0)
    return jnp.where(matches.any() | waits, jnp.argmax(matches).astype(jnp.int32), -1)
