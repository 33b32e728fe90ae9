"""V-learning (Jin, Liu, Wang and Yu 2021): each player runs a bandit in every state."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sejax.learners.kit import Learner, Stage, Step, Strategies, move_toward, setting
from sejax.model.game import Game
from sejax.model.policy import uniform_policy

_SHARPNESS = 4  # the default bandit's rate, in units of the published one


class VLearningState(NamedTuple):
    """Tables, or one state's entries. Long averages need float64, even on a game of turns."""

    visits: Array  # [N + 1]
    values: tuple[Array, ...]  # [N + 1] each: a player's optimistic return, before clipping
    losses: Any  # each action's mean estimated loss, laid out as a `Policy`
    latest: Any
    average: Any
    variances: tuple[Array, ...]  # [N + 1] each, the mean square of a player's recent losses


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class VLearning(Learner):
    """V-learning (Jin, Liu, Wang and Yu 2021), in which each player runs a bandit in every state.

    Its guarantee is for a mixture of past policies that is not Markov. The policy evaluated here is
    Markov: in each state, the mean of the strategies played, under that mixture's weights. Nothing
    certifies it, so `bounds` stays at the return bounds.

    Attributes:
        planner: `"incremental"` backs up only the states that a change can reach, and `"full"`
            backs up all of them, which is slower. The results are the same. `"auto"` is the first.
        bonus: a state's `t`-th visit adds `bonus / sqrt(t)` to its value. None adds `B / t` of the
            distance to the player's best possible return instead, where it has `B` actions.
        eta: the bandit's rate and its implicit exploration are `eta * sqrt(H * log(B) / (B * t))`,
            for losses that are measured by the return bounds, as published. None measures them by
            the state's own value and spread, which learns far sooner.

    Examples:
        >>> game = sejax.games.deep_sea(size=3)
        >>> run = sejax.train(sejax.VLearning(), game, jax.random.key(0), episodes=1000)
        >>> bool(run.nash_conv[-1] < 0.5)
        True
    """

    local = True
    on_policy = True

    planner: str = setting("auto", "full", "incremental")
    bonus: ArrayLike | None = setting(None, least=0)
    eta: ArrayLike | None = setting(None, least=0)

    def init(self, game: Game, key: Array | None = None) -> VLearningState:
        low, high = game.return_bounds
        uniform = jax.tree.map(lambda weights: weights.astype(jnp.float64), uniform_policy(game))
        return VLearningState(
            visits=game.node_table(0, jnp.int32),
            values=(game.node_table(high, jnp.float64), game.node_table(-low, jnp.float64)),
            losses=jax.tree.map(jnp.zeros_like, uniform),
            latest=uniform,
            average=uniform,
            variances=(game.node_table(0, jnp.float64),) * 2,
        )

    def exploration_weights(self, game: Game, state: VLearningState, stage: Stage) -> Array:
        return jnp.outer(*stage.read_strategies(state.latest))

    def observe(self, game: Game, state: VLearningState, step: Step) -> VLearningState:
        stage, steps, visit = step.stage, game.effective_horizon, state.visits[step.node] + 1
        t = visit.astype(jnp.float64)
        rate = (steps + 1) / (steps + t)
        played, losses = (stage.read_strategies(table) for table in (state.latest, state.losses))

        def learn(player: int, reward: Array, low: Array, high: Array) -> tuple[Array, ...]:
            ceiling = high * jnp.ones_like(t) * (1 if step.discount is None else step.discount)
            following = step.following(state.values[player])
            outcome = reward + jnp.where(step.done, 0, jnp.minimum(following, ceiling))
            value, variance = (
                table[player][step.node] for table in (state.values, state.variances)
            )
            mask, actions = stage.masks[player], (stage.rows, stage.columns)[player].astype(t.dtype)
            if self.bonus is None:
                bonus = jnp.maximum(high - outcome, 0) * actions / t
            else:
                bonus = jnp.sqrt(self.bonus**2 / t)

            if self.eta is None:
                loss = value - outcome
                variance = move_toward(variance, loss**2, rate)
                sharpness = _SHARPNESS / jnp.sqrt(jnp.where(variance > 0, variance, 1))
            else:
                sharpness = jnp.ones_like(t)
                loss = jnp.clip((high - outcome) / jnp.maximum(high - low, 1e-30), 0, 1)
            squared = 1 if self.eta is None else self.eta**2
            eta = jnp.sqrt(squared * steps * jnp.log(actions) / (actions * t))
            taken = jnp.arange(len(mask)) == stage.actions(step.edge)[player]
            estimate = jnp.where(taken, loss / (played[player] + eta), 0)
            mean_loss = move_toward(losses[player], estimate, rate)
            logits = jnp.where(mask, -eta / rate * sharpness * mean_loss, -jnp.inf)
            value = move_toward(value, outcome + bonus, rate)
            return value, variance, mean_loss, jax.nn.softmax(logits)

        low, high = game.return_bounds
        results = learn(0, step.reward, low, high), learn(1, -step.reward, -high, -low)
        values, variances, mean_losses, latest = zip(*results, strict=True)
        average = move_toward(stage.read_strategies(state.average), played, rate)
        entries = visit, values, Strategies(*mean_losses), Strategies(*latest), average, variances
        return stage.write(state, VLearningState(*entries))

    def strategies(self, game: Game, state: VLearningState, stage: Stage) -> Strategies:
        return stage.read_strategies(state.average)
