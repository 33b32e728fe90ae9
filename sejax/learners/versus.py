"""Two learners in one game, and an opponent that does not learn."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sejax.learners.kit import Bounds, Learner, Noise, Stage, Step, Strategies
from sejax.model.game import Game
from sejax.model.policy import Policy


class VersusState(NamedTuple):
    max_player: Any
    min_player: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Versus(Learner):
    """Let one learner play max and another play min.

    Each side has its own state and random numbers. It draws only its own action, and sees the whole
    step. The evaluation policy joins the first one's max strategies with the second one's min
    strategies, and the bounds are the first one's lower and the second one's upper bound.

    Attributes:
        max_player: the learner that chooses the max player's actions.
        min_player: the learner that chooses the min player's.

    Raises:
        TypeError: if a side is not an instance of `Learner`.

    Examples:
        >>> game, key = sejax.games.deep_sea(size=3), jax.random.key(0)
        >>> learner = sejax.Versus(max_player=sejax.StrategicULCB(), min_player=sejax.Fixed())
        >>> run = sejax.train(learner, game, key, episodes=100)
        >>> int(run.state.max_player.counts.sum())
        300
    """

    max_player: Learner
    min_player: Learner

    def __post_init__(self) -> None:
        for side in self._sides:
            if isinstance(side, type | str):  # JAX also puts placeholders in a pytree
                raise TypeError(
                    f"Versus takes learners, such as sejax.IndependentQ(), not {side!r}"
                )

    @property
    def local(self) -> bool:  # type: ignore[override]
        """Whether both sides are `local`."""
        return all(side.local for side in self._sides)

    @property
    def on_policy(self) -> bool:  # type: ignore[override]
        """Whether either side is `on_policy`."""
        return any(side.on_policy for side in self._sides)

    @property
    def planner(self) -> str:
        """The `planner` that the sides ask for. If they differ it is `"full"`."""
        asked = {getattr(side, "planner", "auto") for side in self._sides} - {"auto"}
        return min(asked, default="auto")

    @property
    def _sides(self) -> tuple[Learner, Learner]:
        return self.max_player, self.min_player

    def _each(self, method: str, game: Game, state: VersusState, *arguments: Any) -> VersusState:
        pairs = zip(self._sides, state, strict=True)
        return VersusState(*(getattr(side, method)(game, own, *arguments) for side, own in pairs))

    def check_game(self, game: Game) -> None:
        for side in self._sides:
            if not isinstance(side, Learner):
                raise TypeError(f"Versus takes two learners, not a {type(side).__name__}")
            side.check_game(game)

    def init(self, game: Game, key: Array | None = None) -> VersusState:
        keys = jax.random.split(jax.random.key(0) if key is None else key)
        return VersusState(self.max_player.init(game, keys[0]), self.min_player.init(game, keys[1]))

    def explore(self, game: Game, state: VersusState, stage: Stage, noise: Noise) -> Array:
        def action(player: int) -> Array:
            # A waiting player need not be asked.
            if stage.shape[player] == 1:
                return jnp.int32(0)
            edge = self._sides[player].explore(game, state[player], stage, noise.fork(player))
            return jnp.where(stage.owns(edge), stage.actions(jnp.int32(edge))[player], -1)

        row, column = action(0), action(1)
        return jnp.where((row >= 0) & (column >= 0), stage.edge(row, column), -1)

    def exploration_weights(self, game: Game, state: VersusState, stage: Stage) -> Array:
        first, second = self._each("exploration_weights", game, state, stage)
        return jnp.outer(first.sum(axis=1), second.sum(axis=0)).astype(game.rewards.dtype)

    def observe(self, game: Game, state: VersusState, step: Step) -> VersusState:
        return self._each("observe", game, state, step)

    def plan(self, game: Game, state: VersusState) -> VersusState:
        return self._each("plan", game, state)

    def strategies(self, game: Game, state: VersusState, stage: Stage) -> Strategies:
        first, second = self._each("strategies", game, state, stage)
        return Strategies(first[0], second[1])

    def bounds(self, game: Game, state: VersusState) -> Bounds:
        first, second = self._each("bounds", game, state)
        return Bounds(first[0], second[1])

    def caveat(self, game: Game, episodes: int) -> str | None:
        return self.max_player.caveat(game, episodes) or self.min_player.caveat(game, episodes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, init=False)
class Fixed(Learner):
    """Play one policy and learn nothing, as an opponent in `Versus`.

    Args:
        policy: a policy of the game that will be played. By default, the uniform one.

    Raises:
        ValueError: from `train`, if the policy belongs to another game.

    Examples:
        >>> game, key = sejax.games.deep_sea(size=3), jax.random.key(0)
        >>> perfect = sejax.Fixed(sejax.solve(game).policy)
        >>> float(sejax.train(perfect, game, key, episodes=1).nash_conv[0])
        0.0
    """

    local = True

    _policy: Policy | None  # as `policy` is a method of every learner

    def __init__(self, policy: Policy | None = None, *, _policy: Any = None) -> None:
        if not isinstance(policy, Policy | None):
            raise ValueError(f"policy must be a sejax.Policy, not a {type(policy).__name__}")
        vars(self)["_policy"] = _policy if policy is None else policy

    def check_game(self, game: Game) -> None:
        try:
            if self._policy is not None:
                Policy.from_dense(game, *self._policy.to_dense(game))
        except ValueError as error:
            raise ValueError(f"Fixed has a policy of another game: {error}") from None

    def init(self, game: Game, key: Array | None = None) -> tuple[()]:
        self.check_game(game)
        return ()

    def exploration_weights(self, game: Game, state: Any, stage: Stage) -> Array:
        if self._policy is None:
            return stage.mask
        return jnp.outer(*self.strategies(game, state, stage))

    def observe(self, game: Game, state: Any, step: Step) -> Any:
        return state

    def strategies(self, game: Game, state: Any, stage: Stage) -> Strategies:
        if self._policy is not None:
            return stage.read_strategies(self._policy)
        legal = (mask.astype(game.rewards.dtype) for mask in stage.masks)
        return Strategies(*(own / own.sum() for own in legal))
