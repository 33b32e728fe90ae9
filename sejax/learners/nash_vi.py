"""Nash-VI (Liu, Yu, Bai and Jin 2021): Optimistic ULCB, with three changes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sejax.learners.kit import (
    Bounds,
    Learner,
    Noise,
    Outcomes,
    Stage,
    Step,
    Strategies,
    setting,
)
from sejax.learners.ulcb import OptimisticULCB
from sejax.model.game import Game
from sejax.model.policy import Policy, uniform_policy


@dataclass(frozen=True, kw_only=True)
class _Explorer(OptimisticULCB):
    """Optimistic ULCB with coarse correlated equilibria and Nash-VI's second bonus."""

    gamma: ArrayLike
    equilibrium: str = "coarse_correlated"
    evaluation: str = "exploration"

    def init(self, game: Game, key: Array | None = None) -> Any:
        return super().init(game, key)._replace(model=self._first_model(game, followed=True))

    def width(self, game: Game, seen: Outcomes, values: Bounds) -> Array:
        lower, upper = seen.mean(seen.following(values))
        # Around a loop, 1 / H on both sides would widen a gap by more than the discount narrows it.
        steps = game.horizon or 4 * game.effective_horizon
        share = jnp.asarray(self.gamma).astype(upper.dtype) / steps
        return self.bonus_at(game, seen.counts) + share * (upper - lower)

    def counts_matter(self) -> Any:
        return jnp.asarray(self.bonus is not None and self.bonus != 0)

    @property
    def _has_own_bonus(self) -> bool:
        return False  # its second bonus comes on top


class NashVIState(NamedTuple):
    explorer: Any
    bounds: Bounds  # [] each, the closest so far
    policy: Policy  # what was explored under those bounds


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class NashVI(Learner):
    """Optimistic Nash value iteration (Liu, Yu, Bai and Jin 2021), a model-based baseline.

    It explores like `OptimisticULCB` with coarse correlated equilibria. It is evaluated with the
    exploration policy of the episode whose bounds were the closest so far.

    That choice and its second bonus rely on bounds that hold. So on a game with chance or loops it
    does without both, and is evaluated like `OptimisticULCB`, unless you set `bonus` or `gamma`.

    Attributes:
        planner: `"incremental"` backs up only the states that a change can reach, and `"full"`
            backs up all of them, which is slower. The results are the same. `"auto"` is the first.
        bonus: a joint action that was tried `t` times has its bounds widened by `bonus / sqrt(t)`.
            None means no bonus without chance, and with chance one that needs no tuning.
        gamma: each bound is also widened by `gamma / H` times the expected gap between the next
            state's bounds. None is 1, except on the games above.
        replan: plan on a joint action's new data only once its count has grown by this share, such
            as 0.1. That saves time in games with chance. None is 0.1 with the default bonus for
            such games, and otherwise 0.

    Examples:
        >>> game = sejax.games.deep_sea(size=3)
        >>> sejax.train(sejax.NashVI(), game, jax.random.key(0), episodes=20).nash_conv.tolist()
        [0.0]
    """

    local = True

    planner: str = setting("auto", "full", "incremental")
    bonus: ArrayLike | None = setting(None, least=0)
    gamma: ArrayLike | None = setting(None, least=0)
    replan: ArrayLike | None = setting(None, least=0)

    def _is_as_published(self, game: Game) -> bool:
        is_default = self.bonus is None and self.gamma is None
        return not is_default or (game.horizon is not None and not game.is_stochastic)

    def _explorer(self, game: Game) -> _Explorer:
        if not self._is_as_published(game):
            return _Explorer(gamma=0.0, evaluation="pessimistic", replan=self.replan)
        gamma = 1.0 if self.gamma is None else self.gamma
        return _Explorer(bonus=self.bonus, gamma=gamma, replan=self.replan)

    def init(self, game: Game, key: Array | None = None) -> NashVIState:
        explorer = self._explorer(game).init(game, key)
        bounds = self._explorer(game).bounds(game, explorer)
        return NashVIState(explorer, bounds, uniform_policy(game))

    def explore(self, game: Game, state: NashVIState, stage: Stage, noise: Noise) -> Array:
        return self._explorer(game).explore(game, state.explorer, stage, noise)

    def exploration_weights(self, game: Game, state: NashVIState, stage: Stage) -> Array:
        return self._explorer(game).exploration_weights(game, state.explorer, stage)

    def observe(self, game: Game, state: NashVIState, step: Step) -> NashVIState:
        return state._replace(explorer=self._explorer(game).observe(game, state.explorer, step))

    def plan(self, game: Game, state: NashVIState) -> NashVIState:
        learner = self._explorer(game)
        explorer = learner.plan(game, state.explorer)
        latest = learner.bounds(game, explorer)
        # Written so that NaN counts as closer, and is reported.
        closer = ~(latest.upper - latest.lower >= state.bounds.upper - state.bounds.lower)
        closer |= not self._is_as_published(game)
        model, policy = explorer.model.follow(
            game, closer, lambda s, _: learner.strategies(game, explorer, s), state.policy
        )
        bounds = jax.tree.map(lambda new, old: jnp.where(closer, new, old), latest, state.bounds)
        return NashVIState(explorer._replace(model=model), bounds, policy)

    def strategies(self, game: Game, state: NashVIState, stage: Stage) -> Strategies:
        return stage.read_strategies(state.policy)

    def bounds(self, game: Game, state: NashVIState) -> Bounds:
        return state.bounds

    def q_bounds(self, game: Game, state: NashVIState) -> Bounds:
        return self._explorer(game).q_bounds(game, state.explorer)

    def caveat(self, game: Game, episodes: int) -> str | None:
        if game.horizon is None and self._is_as_published(game):
            return (
                "with loops, the gap does not bound the NashConv of Nash-VI's published policy. "
                "For a certificate, leave bonus and gamma unset."
            )
        return OptimisticULCB(bonus=self.bonus).caveat(game, episodes)
