"""Playing one episode of a given policy."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax._compile import sharding
from sejax._support import checks, indexing
from sejax.model.episode import Episode, action_numbers, first_node, is_cut, outcome_of
from sejax.model.game import Game
from sejax.model.noise import Noise
from sejax.model.policy import Policy, checked_policy

_LEFT_OUT = 1e-9  # the share of a stationary game's episodes that outlast the default room
_START, _MAX, _MIN, _CHANCE, _CUT = range(5)


def sample_episode(
    game: Game, policy: Policy, key: Array, *, max_steps: int | None = None
) -> Episode:
    """Play one episode of a policy.

    A stationary game's episode is cut after each step with probability `1 /
    game.effective_horizon`. Unless the discount is 1, the sum of the rewards then has the mean
    `expected_return`.

    Args:
        game: one game.
        policy: what both players do.
        key: a JAX key.
        max_steps: in a stationary game, the room for steps. By default one episode in a billion
            needs more.

    Returns:
        An `Episode`, whose entries past its length are 0.

    Examples:
        >>> game = sejax.games.deep_sea(size=3)
        >>> int(sejax.sample_episode(game, sejax.uniform_policy(game), jax.random.key(0)).length)
        3
    """
    policy = checked_policy(game, policy)
    if max_steps is None:
        if math.isinf(game.effective_horizon):
            raise ValueError("play may never end: pass max_steps, or set effective_horizon")
        max_steps = game.horizon or math.ceil(-math.log(_LEFT_OUT) * game.effective_horizon)
    elif game.horizon is not None:
        raise ValueError("max_steps is for stationary games: this one ends at its horizon")
    checks.whole_number("max_steps", max_steps)
    return _compiled_sample(game, policy, key, int(max_steps))


@functools.partial(jax.jit, static_argnums=3)
def _compiled_sample(game: Game, policy: Policy, key: Array, steps: int) -> Episode:
    return sharding.on_each_device(functools.partial(_sample, steps=steps))(game, policy, key)


def _sample(game: Game, policy: Policy, key: Array, steps: int) -> Episode:
    noise, end = Noise.from_key(key), game.num_states

    def move(node: Array, time: Array) -> tuple[Array, tuple[Array, ...]]:
        stage, now = game.stage(node), noise.skip(time)
        weights = zip((_MAX, _MIN), stage.read_strategies(policy), strict=True)
        ranks = [now.fork(use).choice(own) for use, own in weights]
        legal = (node != end) & (ranks[0] < stage.rows) & (ranks[1] < stage.columns)
        edge = jnp.where(legal, stage.edge(*ranks), game.num_edges)
        reward, successor = outcome_of(game, edge, now.fork(_CHANCE))
        reward = jnp.where(legal | (node == end), reward, jnp.nan)  # the policy has no strategy
        actions = (action_numbers(game, player, node)[rank] for player, rank in enumerate(ranks))
        record = node, *(jnp.where(legal, action, 0) for action in actions), reward, successor
        if game.discount is None:
            return successor, record
        return jnp.where(is_cut(game, now.fork(_CUT)), end, successor), record

    start, times = first_node(game, noise.fork(_START)), jnp.arange(steps, dtype=jnp.int32)
    nodes, max_actions, min_actions, rewards, successors = lax.scan(move, start, times)[1]
    length = jnp.sum(nodes != end, dtype=jnp.int32)
    if game.discount is None:
        states = jnp.where(nodes == end, 0, nodes - game.layout.layer_starts[:-1])
    else:
        last = indexing.get(successors, length - 1)
        states = jnp.append(jnp.where(nodes == end, 0, nodes), jnp.int32(0))
        states = states.at[length].set(jnp.where(last == end, -1, last))
    return Episode(states, max_actions, min_actions, rewards, length)
