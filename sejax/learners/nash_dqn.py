"""A variant of Nash-DQN (Ding et al. 2022), with an ensemble in place of ULCB's two bounds."""

import itertools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sejax.learners.kit import (
    Bounds,
    Learner,
    Stage,
    Step,
    Strategies,
    minimax,
    optimistic,
    setting,
    strategic,
)
from sejax.model.features import features
from sejax.model.game import Game

Network = list[tuple[Array, Array]]  # each layer's [M, inputs, outputs] and [M, 1, outputs]

_HALVED_AFTER = 2_000  # updates, after which the default optimiser's rate has halved
_AVERAGED = 0.1  # the share of the latest updates that the evaluated weights average over


class Replay(NamedTuple):
    """The latest steps, in a ring buffer."""

    nodes: Array  # [capacity], like the others
    rows: Array
    columns: Array
    rewards: Array
    successors: Array


class NashDQNState(NamedTuple):
    features: Array  # [N + 1, F]
    network: Network  # an ensemble of M members
    average: Network  # of its recent weights
    optimizer_state: Any
    replay: Replay
    steps: Array  # []
    updates: Array  # []
    key: Array  # the data of the key from which batches are drawn


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class NashDQN(Learner):
    """Deep Q-learning of each state's `[A, B]` matrix of Q, from the state's features alone.

    An ensemble of networks is trained on one batch after each episode. The target is the reward
    plus the minimax value of the ensemble's mean at the next state. The mean plus and minus
    `optimism` standard deviations stand in for the upper and the lower bound, but certify nothing.
    The evaluation policy is the minimax solution of the mean, at the recent weights' average.

    It differs from the Nash-DQN of Ding et al. (2022). Theirs trains one network, takes its targets
    from a target network, and plays epsilon-greedily. This one has no target network, clips the
    next state's value to the return bounds, and evaluates averaged weights. `ensemble=1` with
    `exploration="epsilon"` comes closest to theirs.

    Attributes:
        exploration: the `"strategic"` or the `"optimistic"` rule on those estimates, or
            `"epsilon"` for the minimax strategies of the mean.
        epsilon: under every rule, the chance that a player takes a uniform action instead.
        optimism: the distance of each estimate from the mean, in standard deviations.
        features: `[num_states, F]`. By default `sejax.features(game)`.
        width: the units in each hidden layer.
        depth: the number of hidden layers, up to 100.
        ensemble: the number of networks.
        batch_size: the steps in each update.
        capacity: the number of latest steps that are kept.
        learning_rate: the first rate of the default optimiser, Adam with a falling rate.
        optimizer: an optax optimiser, in place of that one. Its `update` also gets the batch's
            `value`, `grad` and `value_fn`, which a line search or Polyak's step needs.

    Raises:
        ValueError: from `train`, if `features` do not have a row for each state, or the networks
            do not fit in memory.

    Examples:
        >>> game, key = sejax.games.deep_sea(size=3), jax.random.key(0)
        >>> learner = sejax.NashDQN(exploration="strategic", width=16, batch_size=16)
        >>> run = sejax.train(learner, game, key, episodes=500)
        >>> bool(run.nash_conv[-1] < 0.01)
        True
    """

    exploration: str = setting("strategic", "optimistic", "epsilon")
    epsilon: ArrayLike = setting(0.1, least=0, most=1)
    optimism: ArrayLike = setting(2.0, least=0)
    features: Any = None
    width: int = setting(128, least=1, most=10**5, size=True)
    depth: int = setting(2, least=0, most=100, size=True)  # each layer is compiled apart
    ensemble: int = setting(4, least=1, most=10**4, size=True)
    batch_size: int = setting(64, least=1, most=10**6, size=True)
    capacity: int = setting(250_000, least=1, most=2**31 - 1, size=True)
    learning_rate: ArrayLike = setting(3e-3, least=0)
    optimizer: Any = field(default=None, metadata={"static": True})

    def check_game(self, game: Game) -> None:
        shape = getattr(self.features, "shape", ())
        if self.features is not None and shape[:-1] != (game.num_states,):
            raise ValueError(
                f"features must be an array of shape [num_states, F] = ({game.num_states}, F), not "
                f"{shape or type(self.features).__name__}. Use sejax.features(game, function)."
            )
        if not (self.optimizer is None or hasattr(self.optimizer, "update")):
            raise ValueError(f"optimizer must be like optax.adam(1e-3), not {self.optimizer!r}")

    def init(self, game: Game, key: Array | None = None) -> NashDQNState:
        self.check_game(game)
        given = features(game) if self.features is None else jnp.asarray(self.features)
        table = jnp.pad(given.astype(jnp.float32), ((0, 1), (0, 0)))
        sizes = table.shape[1], *[self.width] * self.depth, game.stage(0).mask.size
        key, *keys = jax.random.split(jax.random.key(0) if key is None else key, len(sizes))
        draw = jax.nn.initializers.he_normal(batch_axis=0, dtype=jnp.float32)
        network = [
            (draw(own, (self.ensemble, *shape)), jnp.zeros((self.ensemble, 1, shape[1]), "float32"))
            for own, shape in zip(keys, itertools.pairwise(sizes), strict=True)
        ]
        numbers, zero = jnp.zeros(self.capacity, jnp.int32), jnp.int32(0)
        replay = Replay(numbers, numbers, numbers, numbers.astype(jnp.float32), numbers)
        trained = network, network, self._optimizer().init(network)
        return NashDQNState(
            table, *trained, replay, zero, zero, jax.random.bits(key, (2,), "uint32")
        )

    def exploration_weights(self, game: Game, state: NashDQNState, stage: Stage) -> Array:
        q = _q(game, state.network, state.features[stage.node][None])[:, 0]
        mean, margin = q.mean(axis=0), self.optimism * q.std(axis=0)
        estimates = Bounds(mean - margin, mean + margin)
        if self.exploration == "epsilon":
            joint = jnp.outer(*minimax(stage, mean)[1])
        else:
            rule = strategic if self.exploration == "strategic" else optimistic
            joint = rule(stage, estimates).explored.astype(mean.dtype)
        for axis, legal in enumerate((stage.max_mask[:, None], stage.min_mask[None, :])):
            at_random = joint.sum(axis, keepdims=True) * legal / legal.sum()
            joint = (1 - self.epsilon) * joint + self.epsilon * at_random
        return joint

    def observe(self, game: Game, state: NashDQNState, step: Step) -> NashDQNState:
        is_played, place = step.node != game.num_states, state.steps % self.capacity
        seen = Replay(step.node, *step.stage.actions(step.edge), step.reward, step.successor)

        def store(table: Array, entry: Array) -> Array:
            return table.at[place].set(
                jnp.where(is_played, entry, table[place]).astype(table.dtype)
            )

        replay = jax.tree.map(store, state.replay, seen)
        return state._replace(replay=replay, steps=state.steps + is_played)

    def plan(self, game: Game, state: NashDQNState) -> NashDQNState:
        key = jax.random.fold_in(
            jax.random.wrap_key_data(state.key, impl="threefry2x32"), state.updates
        )
        stored = jnp.clip(state.steps, 1, self.capacity)
        places = jax.random.randint(key, (self.batch_size,), 0, stored, jnp.int32)
        batch = jax.tree.map(lambda table: table[places], state.replay)

        following = _q(game, state.network, state.features[batch.successors]).mean(axis=0)
        values = jax.vmap(lambda node, q: minimax(game.stage(node), q)[0])(
            batch.successors, following
        )
        values = jnp.where(
            batch.successors == game.num_states, 0, jnp.clip(values, *game.return_bounds)
        )
        targets = batch.rewards + (1 if game.discount is None else game.discount) * values

        def loss(network: Network) -> Array:
            q = _q(game, network, state.features[batch.nodes])
            errors = q[:, jnp.arange(self.batch_size), batch.rows, batch.columns] - targets
            return jnp.square(errors / _middle_and_radius(game)[1]).mean(axis=1).sum()

        value, gradient = jax.value_and_grad(loss)(state.network)
        changes, optimizer_state = self._optimizer().update(
            gradient,
            state.optimizer_state,
            state.network,
            value=value,
            grad=gradient,
            value_fn=loss,
        )
        network = jax.tree.map(
            lambda old, new: (old + new).astype(old.dtype), state.network, changes
        )
        share = 1 / (1 + _AVERAGED * state.updates.astype(jnp.float32))
        average = jax.tree.map(lambda old, new: old + share * (new - old), state.average, network)
        return state._replace(
            network=network,
            average=average,
            optimizer_state=optimizer_state,
            updates=state.updates + 1,
        )

    def strategies(self, game: Game, state: NashDQNState, stage: Stage) -> Strategies:
        q = _q(game, state.average, state.features[stage.node][None])[:, 0]
        return minimax(stage, q.mean(axis=0))[1]

    def caveat(self, game: Game, episodes: int) -> str | None:
        return (
            "an ensemble's upper and lower estimates certify nothing, so the bounds stay at the "
            "game's return bounds. NashConv is still exact."
        )

    def _optimizer(self) -> Any:
        import optax  # which takes a while

        return optax.with_extra_args_support(
            self.optimizer
            or optax.adam(lambda count: self.learning_rate / (1 + count / _HALVED_AFTER))
        )


def _q(game: Game, network: Network, inputs: Array) -> Array:
    """`[M, n, A, B]`: each member's Q at the states that have these `[n, F]` features."""
    for weights, biases in network[:-1]:
        inputs = jax.nn.relu(inputs @ weights + biases)
    outputs = inputs @ network[-1][0] + network[-1][1]
    middle, radius = _middle_and_radius(game)
    return middle + radius * outputs.reshape(*outputs.shape[:2], *game.stage(0).mask.shape)


def _middle_and_radius(game: Game) -> tuple[Array, Array]:
    """The middle of the return bounds and half their range, which scale the network's outputs."""
    low, high = (bound.astype(jnp.float32) for bound in game.return_bounds)
    return (low + high) / 2, jnp.where(high > low, (high - low) / 2, 1)
