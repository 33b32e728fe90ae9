"""ULCB, the paper's Algorithm 1: after each episode, plan on the model with bonuses."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sejax import theory
from sejax._compile import xla
from sejax.learners._built_in import STATIC, noting
from sejax.learners._confident import Confident, Summary, salt_from
from sejax.learners._model import Model, with_step
from sejax.learners._optimistic import OptimisticRule
from sejax.learners._rules import Strategic
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.noise import Noise
from sejax.model.stage import AnyStage
from sejax.planning.incremental import Predecessors, Worklist, plan_changed
from sejax.planning.induction import Bounds, plan_all


class ULCBState(NamedTuple):
    counts: Array  # [E]
    bonuses: Array  # [E], infinite where untried
    model: Model
    summaries: Summary  # [N + 1] each
    salt: Noise
    # The incremental planner's records; None under the full one.
    stale: Worklist | None
    revised: Worklist | None
    predecessors: Predecessors | None


@dataclass(frozen=True, kw_only=True)
class ULCB(Confident):
    def init(self, game: Game, key: Array | None = None) -> Any:
        return ULCBState(
            counts=game.edge_table(0, jnp.int32),
            bonuses=game.edge_table(jnp.inf),
            model=Model.empty(game),
            summaries=self._first_summaries(game),
            salt=salt_from(key),
            stale=Worklist.empty(game.layout) if self._incremental else None,
            revised=self._all_revised(game),
            predecessors=Predecessors.empty(game) if self._incremental else None,
        )

    def _q(self, game: Game, state: Any, stage: AnyStage) -> Bounds:
        reward, bonus = stage.read((state.model.rewards, state.bonuses))
        lower, upper = state.model.expected(game, stage, state.summaries.values)
        bonus = self._widened(game, bonus, upper - lower)
        return self._clipped(game, Bounds(reward + lower - bonus, reward + upper + bonus))

    def plan(self, game: Game, state: Any) -> Any:
        def back_up(stage: AnyStage, summaries: Summary) -> Summary:
            return self._back_up(game, state._replace(summaries=summaries), stage)

        if not self._incremental:
            return state._replace(summaries=plan_all(game.layout, back_up, state.summaries))
        summaries, stale, revised = plan_changed(
            game.layout, back_up, state.summaries, state.stale, state.predecessors, state.revised
        )
        return state._replace(summaries=summaries, stale=stale, revised=revised)

    def observe(self, game: Game, state: Any, step: Step) -> Any:
        (counts, model), (count, seen) = xla.fetch((state.counts, state.model), step.edge)
        state = state._replace(counts=xla.put(counts, step.edge, count + 1), model=model)

        def record(state: Any) -> Any:
            entries, place, is_new = with_step(seen, step, count + 1)
            known = state.predecessors
            if known is not None:
                outcome = step.edge * len(seen.successors) + place
                is_new &= ~step.done
                known = xla.when(is_new, lambda known: known.add(outcome, step.successor), known)
            return state._replace(
                bonuses=xla.put(state.bonuses, step.edge, self._bonus_at(game, count + 1)),
                model=xla.put(state.model, step.edge, entries),
                stale=noting(state.stale, step),
                predecessors=known,
            )

        if game.is_stochastic:
            return record(state)
        news = (count == 0) | (seen.rewards != step.reward) | (seen.successors[0] != step.successor)
        news |= (self.bonus != 0) | self._redraws(game, step.node)
        return self._skipping(news, record, state)

    def caveat(self, game: Game, episodes: int) -> str | None:
        if not game.is_stochastic:
            return None
        needed = float(theory.bonus(game, episodes))
        if jnp.all(jnp.asarray(self.bonus) >= needed):
            return None
        return (
            f"on a stochastic game, a bonus below Theorem 4.1's {needed:.4g} voids the "
            "certificate: the bounds may close on a wrong value. NashConv is still exact."
        )

    def _widened(self, game: Game, bonus: Array, uncertainty: Array) -> Array:
        """The bonus, given the gap between the bounds that are expected to follow."""
        return bonus


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class StrategicULCB(ULCB):
    """Model-based exploration that only plays what could be part of an equilibrium.

    Attributes:
        bonus: an action tried `t` times gets `bonus / sqrt(t)`. 0 suits deterministic games.
        ties: `"uniform"` as in the paper, or `"persistent"`, which needs fewer episodes.
        value_range: the bounds before any experience: the game's `"declared"` ones, or the
            paper's 0 and `"horizon"`.
        planner: `"incremental"` backs up only what changed, and `"full"` every state with fixed
            trip counts. Results are the same; `"auto"` takes the first on CPU.
    """

    _rule = Strategic()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class OptimisticULCB(OptimisticRule, ULCB):
    """Model-based exploration in which both players are optimistic at once (Bai and Jin 2020).

    It has `StrategicULCB`'s settings, and:

    Attributes:
        equilibrium: `"nash"` or `"coarse_correlated"`, for simultaneous states.
        evaluation: the `"pessimistic"` policy of the paper's experiments, or the `"exploration"`
            policy.
    """

    equilibrium: str = field(default="nash", metadata=STATIC)
