"""Strategic ULCB that tests one claim at a time: "the value is above this threshold".

It is the idea of SSS* and MTD(f), played as episodes, and no part of the paper.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sejax.learners.kit import (
    Estimates,
    Model,
    Stage,
    Step,
    persistent,
    setting,
)
from sejax.learners.ulcb import StrategicULCB
from sejax.model.game import Game

_HALFWAY = 0.5
_DOUBLINGS = 8  # of the visits, between glances at another action. Fewer cost episodes on trees.


class ThresholdState(NamedTuple):
    model: Model
    estimates: Estimates
    claim: Array  # [], the threshold at the start of the game
    rest: Array  # [], what is left of it in this episode

    @property
    def counts(self) -> Array:  # [E]
        return self.model.counts


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class ThresholdULCB(StrategicULCB):
    """A variant of Strategic ULCB that tests one claim about the game's value at a time.

    The claim is that the value is above a threshold halfway between the bounds. At a turn, either
    player takes an action whose bounds straddle that threshold. At simultaneous states, and in
    games with chance or loops, it explores like `StrategicULCB`. Its bounds and its policy are
    always that learner's.

    Attributes:
        planner: `"incremental"` backs up only the states that a change can reach, and `"full"`
            backs up all of them, which is slower. The results are the same. `"auto"` is the first.
        bonus: a joint action that was tried `t` times has its bounds widened by `bonus / sqrt(t)`.
            None means no bonus without chance, and with chance one that needs no tuning.
        value_range: where the bounds start: at the game's `"declared"` return bounds, or with
            `"horizon"` at the paper's 0 and H, if those are wider.
        ties: how to choose among equally good actions: `"uniform"` as in the paper, or
            `"persistent"`, which stays with the most visited one and needs fewer episodes.
        confidence: the probability with which the bounds hold in all episodes of a game with
            chance. No bonus is needed then.
        replan: plan on a joint action's new data only once its count has grown by this share, such
            as 0.1. That saves time in games with chance. None is 0.1 with the default bonus for
            such games, and otherwise 0.
        early_bonus: a joint action that was tried `t` times also gets `early_bonus / t**2`, so that
            a few lucky outcomes do not rule it out for good. It is no part of the paper.

    Examples:
        >>> game = sejax.games.deep_sea(size=3)
        >>> sejax.train(sejax.ThresholdULCB(), game, jax.random.key(0), episodes=20).gap.tolist()
        [0.0]
    """

    ties: str = setting("persistent", "uniform")

    def init(self, game: Game, key: Array | None = None) -> ThresholdState:
        unset = jnp.full((), jnp.inf, game.value_dtype)
        model, estimates = super().init(game, key)
        return self._with_claim(game, ThresholdState(model, estimates, unset, unset))

    def exploration_weights(self, game: Game, state: Any, stage: Stage) -> Array:
        strategic = super().exploration_weights(game, state, stage)
        if not stage.is_turn or not _has_thresholds(game):
            return strategic
        q = stage.read(state.estimates.q)
        undecided = stage.masked((q.lower <= state.rest) & (state.rest < q.upper), False)
        chosen = persistent(stage, undecided, q, stage.read(state.counts), _DOUBLINGS)
        return jnp.where(undecided.any(), chosen, strategic)

    def observe(self, game: Game, state: Any, step: Step) -> ThresholdState:
        rest = state.rest - step.reward
        if not step.stage.is_turn:  # a mixed strategy's value says nothing of one successor's
            rest = jnp.where(step.node == game.num_states, rest, jnp.inf)
        return super().observe(game, state, step)._replace(rest=rest.astype(state.rest.dtype))

    def plan(self, game: Game, state: Any) -> ThresholdState:
        return self._with_claim(game, super().plan(game, state))

    def _with_claim(self, game: Game, state: ThresholdState) -> ThresholdState:
        """Keep the threshold until it is settled, and then halve what remains."""
        lower, upper = self.bounds(game, state)
        is_open = (lower <= state.claim) & (state.claim < upper)
        claim = jnp.where(is_open, state.claim, lower + (upper - lower) * _HALFWAY)
        return state._replace(claim=claim, rest=claim)


def _has_thresholds(game: Game) -> bool:
    return game.horizon is not None and not game.is_stochastic
