"""What ULCB, Nash-Q and Nash-VI share: acting on an upper and a lower bound on Q."""

import abc
import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sejax import checks
from sejax._compile import xla
from sejax.learners import _choices, _ties
from sejax.learners._built_in import STATIC, BuiltIn
from sejax.learners._rules import Optimistic, Rule, cautious_strategies, hopeful_actions
from sejax.model.game import Game
from sejax.model.noise import Noise
from sejax.model.stage import AnyStage, Stage, Strategies, Turn
from sejax.planning.induction import Bounds, at_start

# As a share of one step's part of the return range. docs/learners.md has the measurement.
_PRACTICAL_BONUS = 0.3


class Summary(NamedTuple):
    """What a back-up keeps of one state; or tables of that over nodes."""

    values: Bounds
    choices: Array  # what to explore, so that most steps need not look at Q


@dataclass(frozen=True, kw_only=True)
class Confident(BuiltIn):
    """Its state has `summaries` over nodes, `counts` over edges, and a `salt`."""

    bonus: ArrayLike = 0.0
    value_range: str = field(default="declared", metadata=STATIC)
    ties: str = field(default="uniform", metadata=STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number_within("bonus", self.bonus, 0)
        checks.settle_choice(self, "value_range", ("declared", "horizon"))
        checks.settle_choice(self, "ties", ("uniform", "persistent"))

    @property
    @abc.abstractmethod
    def _rule(self) -> Rule: ...

    @abc.abstractmethod
    def _q(self, game: Game, state: Any, stage: AnyStage) -> Bounds:
        """The bounds on the return of each of the stage's actions."""

    def explore(self, game: Game, state: Any, stage: Stage, noise: Noise) -> Array:
        def draw(own: AnyStage) -> Array:
            if self.ties == "uniform" and _choices.fit(own):
                return _choices.draw(own, choices, noise)
            q = self._q(game, state, own)
            weights = self._explored(state, own, q)
            if isinstance(own, Turn) and self.ties == "persistent":
                weights = _ties.persist(own, weights, q, own.read(state.counts))
            return own.draw(weights, noise)

        def decide(choices: Array) -> Array:
            return jnp.where(choices < 0, self._at(game, stage.node, draw), choices)

        choices = xla.get(state.summaries.choices, stage.node)
        return self._skipping(choices < 0, decide, choices)

    def bounds(self, game: Game, state: Any) -> Bounds:
        return at_start(game, state.summaries.values)

    def practical_settings(self, game: Game) -> dict[str, float]:
        low, high = map(float, game.return_bounds)
        bonus = _PRACTICAL_BONUS * (high - low) / game.horizon
        return {"bonus": bonus} if game.is_stochastic else {}

    def _strategies_at(self, game: Game, state: Any, stage: AnyStage) -> Strategies:
        return self._latest_strategies(game, state, stage)

    def _latest_strategies(self, game: Game, state: Any, stage: AnyStage) -> Strategies:
        return cautious_strategies(stage, xla.once(self._q(game, state, stage)))

    def _revises(self, stage: Stage, old: Bounds, new: Bounds) -> Array | bool:
        """Whether a visit that moves one action's Q can change `_latest_strategies`."""
        min_chooses = stage.columns > 1
        max_chooses = (stage.rows > 1) | ~min_chooses
        return (max_chooses & (new.lower != old.lower)) | (min_chooses & (new.upper != old.upper))

    def _back_up(self, game: Game, state: Any, stage: AnyStage) -> Summary:
        q = xla.once(self._q(game, state, stage))
        explored = functools.cache(lambda: self._explored(state, stage, q))
        choices = _choices.pack(stage, explored()) if isinstance(stage, Turn) else _choices.OPEN
        return Summary(self._rule.values(stage, q, explored), jnp.int32(choices))

    def _explored(self, state: Any, stage: AnyStage, q: Bounds) -> Array:
        """Weights on the stage's actions. They change only with `q` and with visits to it."""
        if isinstance(stage, Turn):
            return hopeful_actions(stage, q)
        visits = jnp.sum(jnp.where(stage.mask, stage.read(state.counts), 0), dtype=jnp.int32)
        # Persistence keeps one order of the actions until the visits have doubled.
        era = lax.clz(visits) if self.ties == "persistent" else visits
        return _ties.shuffled(self._rule.joint, stage, q, state.salt.fork(stage.node).skip(era))

    def _redraws(self, game: Game, node: Array) -> Array | bool:
        """Whether a visit alone can change the state's values, by selecting another equilibrium."""
        if not isinstance(self._rule, Optimistic) or game.layout.is_turn_based:
            return False
        stage = game.stage(node)
        return (stage.rows > 1) & (stage.columns > 1)

    def _prior(self, game: Game) -> Bounds:
        low, high = game.return_bounds
        if self.value_range == "horizon":
            return Bounds(jnp.minimum(low, 0), jnp.maximum(high, game.horizon))
        return Bounds(low, high)

    def _clipped(self, game: Game, q: Bounds) -> Bounds:
        low, high = self._prior(game)
        return Bounds(jnp.maximum(q.lower, low), jnp.minimum(q.upper, high))

    def _first_summaries(self, game: Game) -> Summary:
        values = jax.tree.map(game.node_table, self._prior(game))
        return Summary(values, _choices.all_tied(game.layout))

    def _bonus_at(self, game: Game, count: Array) -> Array:
        dtype = game.rewards.dtype
        return xla.over_root(jnp.asarray(self.bonus, dtype), count.astype(dtype))


def salt_from(key: Array | None) -> Noise:
    """The source of a learner's choices among equilibria."""
    return Noise.from_key(jnp.zeros(2, jnp.uint32) if key is None else key).fork(2**16)
