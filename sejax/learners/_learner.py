"""What every learner provides, and what it gets in return."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sejax import checks
from sejax._compile import xla
from sejax.model.episode import Episode, Step, action_numbers, as_arrays, describe_fault, steps_of
from sejax.model.game import Game
from sejax.model.noise import Noise
from sejax.model.policy import Policy, tabulate
from sejax.model.stage import AnyStage, Stage, Strategies
from sejax.planning.induction import Bounds


class Learner(abc.ABC):
    """An algorithm's settings, as a frozen dataclass that is registered as a pytree.

    What it learns lives in a `state`, which may be any pytree of arrays. Of a `game` it may read
    the legal actions, the first state's distribution and the return bounds, but no reward and no
    successor. docs/extending.md has a complete example.
    """

    @abc.abstractmethod
    def init(self, game: Game, key: Array | None = None) -> Any:
        """The state before any experience."""

    @abc.abstractmethod
    def explore(self, game: Game, state: Any, stage: Stage, noise: Noise) -> Array:
        """The joint action to try: `stage.edge(row, column)`, or -1 to fail the run."""

    @abc.abstractmethod
    def observe(self, game: Game, state: Any, step: Step) -> Any:
        """The state after one more step."""

    def plan(self, game: Game, state: Any) -> Any:
        """The state after the work that follows each episode."""
        return state

    @abc.abstractmethod
    def strategies(self, game: Game, state: Any, stage: Stage) -> tuple[Array, Array]:
        """The evaluation policy at `stage`: `[A]` and `[B]` probabilities, 0 on the padding."""

    def bounds(self, game: Game, state: Any) -> tuple[Array, Array]:
        """The lower and upper bound at the start of the game. Their gap should bound NashConv."""
        return Bounds(*game.return_bounds)

    def caveat(self, game: Game, episodes: int) -> str | None:
        """Why closed bounds certify nothing on this game, for a sweep to print."""
        return None

    def practical_settings(self, game: Game) -> dict[str, float]:
        """What a sweep on this game uses for the settings that its user left out."""
        return {}

    def update(self, game: Game, state: Any, episode: Episode) -> Any:
        """The state after learning from `episode`.

        Raises:
            ValueError: if the game does not allow the episode. Under `jit` or `vmap` nothing can
                be raised, and what the learner would have learned there is NaN instead.
        """
        episode = as_arrays(game, episode)
        state, impossible, failed = _update(self, game, state, episode)
        if checks.is_traced(impossible, failed):
            return state
        if impossible.any():
            raise ValueError(describe_fault(game, episode, int(impossible.argmax())))
        if failed:
            raise ValueError(
                "the learner's bounds became NaN. Either a Nash solve failed, or a joint action "
                f"has led to more states than the {game.successors.shape[-1]} that the game has "
                "room for: give the game's transitions your simulator's support."
            )
        return state

    @jax.jit
    def act(
        self, game: Game, state: Any, step: ArrayLike, observed: ArrayLike, key: Array
    ) -> tuple[Array, Array]:
        """Both players' exploring actions in `step`'s state `observed`; -1 if there are none."""
        exists = (step >= 0) & (step < game.horizon) & (observed >= 0)  # type: ignore[operator]
        exists &= observed < xla.get(game.layout.layer_sizes, step)
        stage = game.stage(jnp.where(exists, game.node(step, observed), game.num_states))
        edge = self.explore(game, state, stage, Noise.from_key(key))
        max_action, min_action = (
            jnp.where(exists & stage.owns(edge), action_numbers(game, player, stage.node)[rank], -1)
            for player, rank in enumerate(stage.actions(edge))
        )
        return max_action, min_action

    @jax.jit
    def policy(self, game: Game, state: Any) -> Policy:
        """The evaluation policy."""
        return tabulate(game, lambda stage: self._strategies_at(game, state, stage))

    @property
    def _incremental(self) -> bool:
        """Whether runs branch and skip work one by one, rather than advance in lockstep.

        If so, `state.revised` is a worklist of the nodes whose `strategies` may have changed.
        """
        return False

    def _strategies_at(self, game: Game, state: Any, stage: AnyStage) -> Strategies:
        """`strategies` at the size to which backward induction pads this state."""
        played = self.strategies(game, state, game.stage(stage.node))
        return Strategies(*(weights.astype(game.rewards.dtype) for weights in played)).fitted(stage)


@jax.jit
def _update(learner: Learner, game: Game, state: Any, episode: Episode) -> tuple[Any, Array, Array]:
    def learn(learner: Learner, game: Game, state: Any, steps: Step, length: Array) -> Any:
        state = lax.fori_loop(
            jnp.int32(0),
            length if learner._incremental else jnp.int32(game.horizon),
            lambda layer, state: learner.observe(game, state, xla.get(steps, layer)),
            state,
        )
        return learner.plan(game, state)

    steps, impossible = steps_of(game, episode)
    length = jnp.sum(steps.node != game.num_states, dtype=jnp.int32)
    kernel = xla.native(learn) if learner._incremental else learn
    state = kernel(learner, game, state, steps, length)
    return state, impossible, jnp.isnan(jnp.stack(learner.bounds(game, state))).any()
