"""What every learner provides, and what it gets in return."""

import abc
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sejax import checks
from sejax._compile import execution, rewrite, xla
from sejax.learners import _local
from sejax.learners._settings import check_settings
from sejax.model.episode import Episode, Step, action_numbers, as_arrays, describe_fault, steps_of
from sejax.model.game import Game, check_learnable
from sejax.model.noise import Noise
from sejax.model.policy import Policy
from sejax.model.stage import Stage, Strategies
from sejax.planning.backups import tabulate
from sejax.planning.dynamics import Bounds
from sejax.planning.minimax import marginals


class Learner(abc.ABC):
    """An algorithm's settings, as a frozen dataclass that is registered as a pytree.

    What it learns lives in a `state`, which may be any pytree of arrays. Of a `game` it may read
    the legal actions, the first state's distribution, the discount and the return bounds, but no
    reward and no successor. docs/extending.md has complete examples.

    Attributes:
        local: a promise that makes the learner many times faster. Any stage may come at its own
            size, and a state's `strategies` change only when it is visited, or backed up by a
            `Model`.
    """

    local: ClassVar[bool] = False

    def __init_subclass__(cls, **named: Any) -> None:
        super().__init_subclass__(**named)
        for name in _local.METHODS:
            if inspect.isfunction(method := vars(cls).get(name)):
                setattr(cls, name, _local.prepared(name, method))

    def __post_init__(self) -> None:
        check_settings(self)

    def check_game(self, game: Game) -> None:  # noqa: B027
        """Raise an error if a setting does not suit `game`. `train` calls it before it compiles."""

    @abc.abstractmethod
    def init(self, game: Game, key: Array | None = None) -> Any:
        """The state before any experience."""

    def explore(self, game: Game, state: Any, stage: Stage, noise: Noise) -> Array:
        """The joint action to try: `stage.edge(row, column)`, or -1 to fail the run."""
        return stage.draw(self.exploration_weights(game, state, stage), noise)

    def exploration_weights(self, game: Game, state: Any, stage: Stage) -> Array:
        """`[A, B]`: how often `explore` tries each joint action, in proportion."""
        raise NotImplementedError(
            f"{type(self).__name__} does not say how often it tries each action. Give it a "
            "method exploration_weights(game, state, stage) that returns [A, B] weights."
        )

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

    def q_bounds(self, game: Game, state: Any) -> Bounds:
        """Read the learner's lower and upper bound on each joint action's return.

        Args:
            game: the game that it played.
            state: its state, such as `run.state`.

        Returns:
            `lower` and `upper`, `[num_edges]` each.

        Raises:
            NotImplementedError: if the learner keeps no such bounds.
        """
        raise NotImplementedError(
            f"{type(self).__name__} keeps no bounds on joint actions. ULCB, Nash-Q and Nash-VI do."
        )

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
        check_learnable(game)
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
                "room for: give the game's transitions your simulator's support. With "
                "`confidence`, each different reward takes up room too, and the return from "
                "every step must be within the game's return_bounds."
            )
        return state

    @jax.jit
    def act(
        self, game: Game, state: Any, step: ArrayLike, observed: ArrayLike, key: Array
    ) -> tuple[Array, Array]:
        """Both players' exploring actions in `step`'s state `observed`; -1 if there are none."""
        layer = jnp.asarray(step) if game.horizon else jnp.minimum(step, 0)
        exists = (layer >= 0) & (layer < game.layout.horizon) & (jnp.asarray(observed) >= 0)
        exists &= observed < xla.get(game.layout.layer_sizes, layer)
        stage = game.stage(jnp.where(exists, game.node(layer, observed), game.num_states))
        edge = self.explore(game, state, stage, Noise.from_key(key))
        max_action, min_action = (
            jnp.where(exists & stage.owns(edge), action_numbers(game, player, stage.node)[rank], -1)
            for player, rank in enumerate(stage.actions(edge))
        )
        return max_action, min_action

    @jax.jit
    def policy(self, game: Game, state: Any) -> Policy:
        """The evaluation policy."""
        return _tabulate(self, game, lambda stage: self.strategies(game, state, stage))

    @jax.jit
    def exploration_policy(self, game: Game, state: Any) -> Policy:
        """Each player's own probabilities in the next episode, from `exploration_weights`."""

        def strategies(stage: Stage) -> Strategies:
            return marginals(self.exploration_weights(game, state, stage), game.rewards.dtype)

        return _tabulate(self, game, strategies)

    def _overrides(self, base: type, *methods: str) -> bool:
        """Whether this learner's class has its own version of any of these methods of `base`.

        Some shortcuts are right only for the methods that they were written with. A subclass that
        changes such a method must not inherit them, or its results would be wrong.
        """
        return any(getattr(type(self), name) is not getattr(base, name) for name in methods)


def _tabulate(learner: Learner, game: Game, strategies: Callable[[Stage], Any]) -> Policy:
    def padded(stage: Stage) -> Strategies:
        return _local.resized_strategies(strategies(game.stage(stage.node)), stage)

    if not learner.local:
        return tabulate(game, padded)
    with execution.tracing(batched=True):
        return rewrite.rewritten(lambda: tabulate(game, strategies))()


@jax.jit
def _update(learner: Learner, game: Game, state: Any, episode: Episode) -> tuple[Any, Array, Array]:
    batched = _local.runs_batched(learner)

    def learn(learner: Learner, game: Game, state: Any, steps: Step, length: Array) -> Any:
        def observe(time: Array, state: Any) -> Any:
            step = xla.get(steps, time)
            step = step._replace(stage=game.stage(step.node), discount=game.discount)
            return learner.observe(game, state, step)

        count = jnp.int32(len(steps.node)) if batched else length
        return learner.plan(game, lax.fori_loop(jnp.int32(0), count, observe, state))

    steps, impossible = steps_of(game, episode)
    length = jnp.sum(steps.node != game.num_states, dtype=jnp.int32)
    kernel = execution.kernel(learn, batched) if learner.local else learn
    state = kernel(learner, game, state, steps, length)
    return state, impossible, jnp.isnan(jnp.stack(learner.bounds(game, state))).any()
