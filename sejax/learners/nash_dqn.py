"""A variant of Nash-DQN (Ding et al. 2022), whose networks learn an upper and a lower Q."""

import functools
import itertools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sejax.learners.kit import (
    Bounds,
    Decision,
    Learner,
    Stage,
    Step,
    Strategies,
    optimistic,
    setting,
    strategic,
)
from sejax.model.features import features
from sejax.model.game import Game

Network = list[tuple[Array, Array]]  # each layer's [M, inputs, outputs] and [M, 1, outputs]

_HALVED_AFTER = 2_000  # updates, after which the default optimiser's rate has halved
_AVERAGED = 0.1  # the share of the latest updates that the evaluated weights average over
_OUTPUT_VARIANCE = 0.2  # a tenth of the hidden layers', so that the first Q is about in range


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
    """Deep Q-learning of an upper and a lower bound on Q, from each state's features alone.

    An ensemble of networks is trained on one batch after each episode. Each bound is the ensemble's
    mean, widened by a bonus of `optimism` standard deviations. Its target is the reward plus the
    same bound on the next state's value, so uncertainty is backed up as in ULCB. The bounds are
    estimates, and certify nothing. The evaluation policy is the paper's pessimistic one, at the
    average of the recent weights.

    The Nash-DQN of Ding et al. (2022) trains one Q, takes its targets from a target network, and
    plays epsilon-greedily. `ensemble=1` with `exploration="epsilon"` comes closest to it.

    Attributes:
        exploration: the `"strategic"` or the `"optimistic"` rule, which chooses the actions and
            gives each state its values. `"epsilon"` has no bonus, so both bounds estimate Q, and
            the players explore only through `epsilon`.
        epsilon: under every rule, the chance that a player takes a uniform action instead.
        optimism: the bonus, in standard deviations of the ensemble. One network has none.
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
        sizes = table.shape[1], *[self.width] * self.depth, 2 * game.stage(0).mask.size
        key, *keys = jax.random.split(jax.random.key(0) if key is None else key, len(sizes))
        variances = [2.0] * self.depth + [_OUTPUT_VARIANCE]
        network = [
            _random_layer(own, (self.ensemble, *shape), variance)
            for own, shape, variance in zip(keys, itertools.pairwise(sizes), variances, strict=True)
        ]
        numbers, zero = jnp.zeros(self.capacity, jnp.int32), jnp.int32(0)
        replay = Replay(numbers, numbers, numbers, numbers.astype(jnp.float32), numbers)
        trained = network, network, self._optimizer().init(network)
        return NashDQNState(
            table, *trained, replay, zero, zero, jax.random.bits(key, (2,), "uint32")
        )

    def exploration_weights(self, game: Game, state: NashDQNState, stage: Stage) -> Array:
        q = self._bounds(game, state.network, state.features[stage.node])
        joint = self._rule(stage, q).explored.astype(q.lower.dtype)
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

        def next_values(node: Array) -> Array:
            q = self._bounds(game, state.network, state.features[node])
            values = jnp.clip(
                jnp.stack(self._rule(game.stage(node), q).values), *game.return_bounds
            )
            return jnp.where(node == game.num_states, 0, values)

        discount = 1 if game.discount is None else game.discount
        targets = batch.rewards[:, None] + discount * jax.vmap(next_values)(batch.successors)

        def error(network: Network, node: Array, row: Array, column: Array, target: Array) -> Array:
            errors = _q(game, network, state.features[node])[:, :, row, column] - target
            return jnp.square(errors / _middle_and_radius(game)[1]).sum()

        def loss(network: Network) -> Array:
            each = jax.vmap(functools.partial(error, network))
            return each(batch.nodes, batch.rows, batch.columns, targets).mean()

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
        q = self._bounds(game, state.average, state.features[stage.node])
        return strategic(stage, q).policy

    def caveat(self, game: Game, episodes: int) -> str | None:
        return (
            "an ensemble's upper and lower estimates certify nothing, so the bounds stay at the "
            "game's return bounds. NashConv is still exact."
        )

    def _bounds(self, game: Game, network: Network, inputs: Array) -> Bounds:
        """Estimate the `[A, B]` bounds on Q at the state that has these `[F]` features."""
        members = _q(game, network, inputs)
        lower, upper = members.mean(axis=0)
        if self.exploration == "epsilon":
            return Bounds(*[(lower + upper) / 2] * 2)
        bonus = self.optimism * jnp.sqrt(members.var(axis=0).mean(axis=0))
        return Bounds(lower - bonus, upper + bonus)

    def _rule(self, stage: Stage, q: Bounds) -> Decision:
        return (optimistic if self.exploration == "optimistic" else strategic)(stage, q)

    def _optimizer(self) -> Any:
        import optax  # which takes a while

        return optax.with_extra_args_support(
            self.optimizer
            or optax.adam(lambda count: self.learning_rate / (1 + count / _HALVED_AFTER))
        )


def _random_layer(key: Array, shape: tuple[int, ...], variance: float) -> tuple[Array, Array]:
    draw = jax.nn.initializers.variance_scaling(
        variance, "fan_in", "truncated_normal", batch_axis=0
    )
    return draw(key, shape, jnp.float32), jnp.zeros((shape[0], 1, shape[2]), jnp.float32)


def _q(game: Game, network: Network, inputs: Array) -> Array:
    """Compute each member's lower and upper Q, `[M, 2, A, B]`, from a state's `[F]` features."""
    hidden = inputs[None]
    for weights, biases in network[:-1]:
        hidden = jax.nn.relu(hidden @ weights + biases)
    outputs = hidden @ network[-1][0] + network[-1][1]
    middle, radius = _middle_and_radius(game)
    return middle + radius * outputs.reshape(-1, 2, *game.stage(0).mask.shape)


def _middle_and_radius(game: Game) -> tuple[Array, Array]:
    """The middle of the return bounds and half their range, which scale the network's outputs."""
    low, high = (bound.astype(jnp.float32) for bound in game.return_bounds)
    return (low + high) / 2, jnp.where(high > low, (high - low) / 2, 1)
