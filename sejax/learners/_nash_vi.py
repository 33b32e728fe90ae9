"""Nash-VI (Liu, Yu, Bai and Jin 2021): Optimistic ULCB, with three changes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sejax import checks
from sejax._compile import xla
from sejax.learners._built_in import BuiltIn
from sejax.learners._rules import Optimistic, marginals
from sejax.learners._ulcb import ULCB, ULCBState
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.noise import Noise
from sejax.model.policy import Policy, read_strategies, tabulate, uniform_policy, write_strategies
from sejax.model.stage import AnyStage, Stage, Strategies
from sejax.planning.incremental import Worklist
from sejax.planning.induction import Bounds


@dataclass(frozen=True, kw_only=True)
class _Explorer(ULCB):
    """The first two changes: coarse correlated equilibria, and a second bonus."""

    gamma: ArrayLike

    _rule = Optimistic("coarse_correlated")

    def _widened(self, game: Game, bonus: Array, uncertainty: Array) -> Array:
        return bonus + xla.times(jnp.asarray(self.gamma, bonus.dtype) / game.horizon, uncertainty)

    def _latest_strategies(self, game: Game, state: Any, stage: AnyStage) -> Strategies:
        return marginals(stage, self._explored(state, stage, self._q(game, state, stage)))


class NashVIState(NamedTuple):
    explorer: ULCBState
    bounds: Bounds  # [] each, the closest so far
    policy: Policy  # what was explored under those bounds
    revised: Worklist | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class NashVI(BuiltIn):
    """Optimistic value iteration that outputs the policy whose bounds were the closest.

    Attributes:
        bonus: an action tried `t` times gets `bonus / sqrt(t)`.
        gamma: it also gets `gamma / H` times the expected gap between the next state's bounds.
        planner: as for `StrategicULCB`.
    """

    bonus: ArrayLike = 0.0
    gamma: ArrayLike = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number_within("bonus", self.bonus, 0)
        checks.number_within("gamma", self.gamma, 0)

    @property
    def _explorer(self) -> _Explorer:
        return _Explorer(bonus=self.bonus, gamma=self.gamma, planner=self.planner)

    def init(self, game: Game, key: Array | None = None) -> NashVIState:
        explorer = self._explorer.init(game, key)
        bounds = Bounds(*game.return_bounds)
        return NashVIState(explorer, bounds, uniform_policy(game), self._all_revised(game))

    def explore(self, game: Game, state: NashVIState, stage: Stage, noise: Noise) -> Array:
        return self._explorer.explore(game, state.explorer, stage, noise)

    def observe(self, game: Game, state: NashVIState, step: Step) -> NashVIState:
        return state._replace(explorer=self._explorer.observe(game, state.explorer, step))

    def plan(self, game: Game, state: NashVIState) -> NashVIState:
        state = state._replace(explorer=self._explorer.plan(game, state.explorer))
        bounds = self._explorer.bounds(game, state.explorer)
        # Written so that NaN counts as closer, and is reported.
        closer = ~(bounds.upper - bounds.lower >= state.bounds.upper - state.bounds.lower)
        state = state._replace(bounds=xla.select(closer, bounds, state.bounds))
        if self._incremental:
            return xla.when(closer, lambda state: self._adopt_changes(game, state), state)
        latest = tabulate(game, lambda s: self._explorer._strategies_at(game, state.explorer, s))
        return state._replace(policy=xla.select(closer, latest, state.policy))

    def bounds(self, game: Game, state: NashVIState) -> Bounds:
        return state.bounds

    def caveat(self, game: Game, episodes: int) -> str | None:
        return self._explorer.caveat(game, episodes)

    def practical_settings(self, game: Game) -> dict[str, float]:
        return self._explorer.practical_settings(game)

    def _strategies_at(self, game: Game, state: Any, stage: AnyStage) -> Strategies:
        return read_strategies(state.policy, stage)

    def _adopt_changes(self, game: Game, state: Any) -> NashVIState:
        """Copy the explorer's strategies where they have changed since the last copy."""
        Output = tuple[Policy, Worklist]

        def adopt(
            layer: Array, node: Array, rest: Worklist, out: Output
        ) -> tuple[Worklist, Output]:
            stage = game.stage(node)
            played = self._explorer.strategies(game, state.explorer, stage)
            return rest, (write_strategies(out[0], stage, played), out[1].add(layer, node))

        rest, (policy, revised) = state.explorer.revised.drain(adopt, (state.policy, state.revised))
        return NashVIState(state.explorer._replace(revised=rest), state.bounds, policy, revised)
