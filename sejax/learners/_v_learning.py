"""V-learning (Jin, Liu, Wang and Yu 2021): each player runs a bandit in every state."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sejax import checks
from sejax._compile import xla
from sejax.learners._built_in import BuiltIn, noting
from sejax.learners._players import draw_actions, own_ranges, own_rewards
from sejax.learners._rates import move_toward, rate_at
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.noise import Noise
from sejax.model.policy import Policy, read_strategies, uniform_policy, write_strategies
from sejax.model.stage import AnyStage, Stage, Strategies
from sejax.planning.incremental import Worklist
from sejax.planning.induction import Bounds


class VLearningState(NamedTuple):
    visits: Array  # [N + 1]
    values: tuple[Array, ...]  # [N + 1] each: a player's optimistic return, before clipping
    losses: Policy  # each action's mean estimated loss, stored as a policy is
    latest: Policy
    average: Policy
    revised: Worklist | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class VLearning(BuiltIn):
    """Decentralised learning of state values, with follow-the-regularised-leader as the bandit.

    Its guarantee is for a non-Markov mixture of past policies. What is evaluated here is Markov:
    in each state, the mean of the strategies played, under that mixture's weights. Nothing
    certifies it, so `bounds` stays at the return bounds.

    Attributes:
        bonus: a state's `t`-th visit adds `bonus / sqrt(t)` to its value.
        eta: the bandit's rate and implicit exploration are `eta * sqrt(H * log(actions) / t)`.
        planner: as for `StrategicULCB`.
    """

    bonus: ArrayLike = 0.0
    eta: ArrayLike = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number_within("bonus", self.bonus, 0)
        checks.number_within("eta", self.eta, 0)

    def init(self, game: Game, key: Array | None = None) -> VLearningState:
        return VLearningState(
            visits=game.node_table(0, jnp.int32),
            values=tuple(game.node_table(prior.upper) for prior in own_ranges(game)),
            losses=Policy(game.edge_table(0), game.edge_table(0)),
            latest=uniform_policy(game),
            average=uniform_policy(game),
            revised=self._all_revised(game),
        )

    def explore(self, game: Game, state: VLearningState, stage: Stage, noise: Noise) -> Array:
        return self._at(
            game,
            stage.node,
            lambda own: draw_actions(own, read_strategies(state.latest, own), noise),
        )

    def observe(self, game: Game, state: VLearningState, step: Step) -> VLearningState:
        stage, dtype = game.stage(step.node), game.rewards.dtype
        count = xla.get(state.visits, step.node) + 1
        rate, t = rate_at(game, None, count), count.astype(dtype)
        played, losses = (read_strategies(table, stage) for table in (state.latest, state.losses))

        def learn(player: int, prior: Bounds, reward: Array) -> tuple[Array, Array, Array]:
            mask, action = stage.masks[player], stage.actions(step.edge)[player]
            following = jnp.minimum(xla.get(state.values[player], step.successor), prior.upper)
            outcome = reward + jnp.where(step.done, 0, following)
            target = outcome + xla.over_root(jnp.asarray(self.bonus, dtype), t)
            value = move_toward(xla.get(state.values[player], step.node), target, rate)

            span = jnp.maximum(prior.upper - prior.lower, jnp.finfo(dtype).tiny)
            loss = jnp.clip((prior.upper - outcome) / span, 0, 1)
            actions = (stage.rows, stage.columns)[player].astype(dtype)
            eta = xla.over_root(jnp.asarray(self.eta, dtype), t / (game.horizon * jnp.log(actions)))
            taken = lax.iota(jnp.int32, len(mask)) == action
            estimate = jnp.where(taken, loss / (played[player] + eta), 0)
            mean_loss = move_toward(losses[player], estimate, rate)
            return value, mean_loss, _softmax(jnp.where(mask, -eta / rate * mean_loss, -jnp.inf))

        results = map(learn, range(2), own_ranges(game), own_rewards(step))
        average = move_toward(read_strategies(state.average, stage), played, rate)
        state, (count, average, values, mean_losses, latest) = xla.after(
            state, (count, average, *zip(*results, strict=True))
        )
        return VLearningState(
            *xla.put((state.visits, state.values), step.node, (count, values)),
            write_strategies(state.losses, stage, Strategies(*mean_losses)),
            write_strategies(state.latest, stage, Strategies(*latest)),
            write_strategies(state.average, stage, average),
            noting(state.revised, step),
        )

    def _strategies_at(self, game: Game, state: Any, stage: AnyStage) -> Strategies:
        return read_strategies(state.average, stage)


def _softmax(scores: Array) -> Array:
    weights = jnp.exp(scores - xla.largest(scores))
    return weights / xla.total(weights)
