"""What every learner provides, and what it gets in return."""

import abc
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sejax._compile import execution
from sejax._support import checks, indexing
from sejax.learners import _local
from sejax.learners._local import jit_by_class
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
    """The base class of all learning algorithms. An instance holds only an algorithm's settings.

    A subclass is a frozen dataclass that is registered as a pytree. It defines `init`, `observe`,
    `strategies`, and either `exploration_weights` or `explore`. What it learns lives in a *state*,
    which may be any pytree of arrays. Of a game it may read the legal actions, the first state's
    distribution, the discount and the return bounds, but no reward and no successor.

    Attributes:
        local: set it to True to make the learner many times faster. It promises that the methods
            take a stage of any size, and that a state's `strategies` change only when that state is
            visited or backed up by a `Model`.
        on_policy: set it to True if the learner can learn only from its own play. `train` then
            refuses other `data`.

    Examples:
        >>> @jax.tree_util.register_dataclass
        ... @dataclasses.dataclass(frozen=True)
        ... class Wanderer(sejax.Learner):
        ...     def init(self, game, key=None):
        ...         return game.edge_table(0)
        ...
        ...     def exploration_weights(self, game, state, stage):
        ...         return stage.mask
        ...
        ...     def observe(self, game, state, step):
        ...         return state.at[step.edge].add(step.reward)
        ...
        ...     def strategies(self, game, state, stage):
        ...         return [legal / legal.sum() for legal in stage.masks]
        >>> game = sejax.games.deep_sea(size=3)
        >>> sejax.train(Wanderer(), game, jax.random.key(0), episodes=10).nash_conv.tolist()
        [0.75]
    """

    local: ClassVar[bool] = False
    on_policy: ClassVar[bool] = False

    def __init_subclass__(cls, **named: Any) -> None:
        super().__init_subclass__(**named)
        for name in _local.METHODS:
            if inspect.isfunction(method := vars(cls).get(name)):
                setattr(cls, name, _local.prepared(name, method))

    def __post_init__(self) -> None:
        check_settings(self)

    def check_game(self, game: Game) -> None:  # noqa: B027
        """Raise an error if a setting does not suit a game. `train` calls it before it compiles.

        Args:
            game: the game that is about to be played.
        """

    @abc.abstractmethod
    def init(self, game: Game, key: Array | None = None) -> Any:
        """Make the learner's state before any experience.

        Args:
            game: the game.
            key: a JAX key for any random choice, such as among equilibria or of a network's
                weights.

        Returns:
            Any pytree of arrays.

        Examples:
            >>> game, learner = sejax.games.deep_sea(size=3), sejax.StrategicULCB()
            >>> int(learner.init(game).counts.sum())
            0
        """

    def explore(self, game: Game, state: Any, stage: Stage, noise: Noise) -> Array:
        """Choose the joint action to try. By default it is drawn from `exploration_weights`.

        Args:
            game: the game.
            state: the learner's state.
            stage: the game's state, as a matrix game.
            noise: the random numbers for this choice.

        Returns:
            The edge `stage.edge(row, column)`, or -1 to fail the run.
        """
        return stage.draw(self.exploration_weights(game, state, stage), noise)

    def exploration_weights(self, game: Game, state: Any, stage: Stage) -> Array:
        """Say how often to try each joint action of a state.

        Args:
            game: the game.
            state: the learner's state.
            stage: the game's state, as a matrix game.

        Returns:
            `[A, B]` weights or booleans, which are 0 on the padding. They need not sum to 1.
        """
        raise NotImplementedError(
            f"{type(self).__name__} does not say how often it tries each action. Give it a "
            "method exploration_weights(game, state, stage) that returns [A, B] weights."
        )

    @abc.abstractmethod
    def observe(self, game: Game, state: Any, step: Step) -> Any:
        """Learn from one step of an episode.

        Args:
            game: the game.
            state: the learner's state.
            step: what was played and what came of it. It may be a step past the end of the episode,
                which must change nothing that matters.

        Returns:
            The new state, with the same shapes and types.
        """

    def plan(self, game: Game, state: Any) -> Any:
        """Do the work that follows each episode, such as planning on a model. By default, none.

        Args:
            game: the game.
            state: the learner's state.

        Returns:
            The new state, with the same shapes and types.
        """
        return state

    @abc.abstractmethod
    def strategies(self, game: Game, state: Any, stage: Stage) -> tuple[Array, Array]:
        """Give the evaluation policy at one state. Its NashConv is what a run records.

        Args:
            game: the game.
            state: the learner's state.
            stage: the game's state, as a matrix game.

        Returns:
            The max player's `[A]` probabilities and the min player's `[B]`, with 0 on the padding.
        """

    def bounds(self, game: Game, state: Any) -> tuple[Array, Array]:
        """Give the learner's lower and upper bound on the game's value.

        Args:
            game: the game.
            state: the learner's state.

        Returns:
            Two numbers, whose gap should bound NashConv. By default they are the return bounds.

        Examples:
            >>> game, learner = sejax.games.deep_sea(size=3), sejax.StrategicULCB()
            >>> [float(bound) for bound in learner.bounds(game, learner.init(game))]
            [0.0, 1.0]
        """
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

        Examples:
            >>> game, learner = sejax.games.deep_sea(size=3), sejax.StrategicULCB()
            >>> learner.q_bounds(game, learner.init(game)).upper.shape
            (9,)
        """
        raise NotImplementedError(
            f"{type(self).__name__} keeps no bounds on joint actions. ULCB, Nash-Q and Nash-VI do."
        )

    def caveat(self, game: Game, episodes: int) -> str | None:
        """Explain why the learner's bounds certify nothing on a game, if that is so.

        Args:
            game: the game.
            episodes: the length of the run.

        Returns:
            A sentence for a sweep to print, or None if the gap between the bounds does bound
            NashConv. By default there is one on every game with chance.

        Examples:
            >>> sejax.StrategicULCB().caveat(sejax.games.soccer(), episodes=100)
            'on a game with chance, these bounds are estimates and certify nothing...'
        """
        if not game.is_stochastic:
            return None
        return (
            "on a game with chance, these bounds are estimates and certify nothing. NashConv is "
            "still exact. For a certificate, give ULCB confidence=0.95."
        )

    def update(self, game: Game, state: Any, episode: Episode) -> Any:
        """Learn from a whole episode, such as one from your own simulator.

        Args:
            game: the game.
            state: the learner's state.
            episode: what was played.

        Returns:
            The state after observing each step and then planning.

        Raises:
            ValueError: if the game does not allow the episode. Under `jit` or `vmap` nothing can be
                raised, and what the learner would have learned there is NaN instead.

        Examples:
            >>> game, learner = sejax.games.deep_sea(size=3), sejax.StrategicULCB()
            >>> episode = sejax.Episode([0, 1, 2], [1, 1, 0], [0, 0, 0], [0.0, 0.0, 1.0], length=3)
            >>> float(learner.bounds(game, learner.update(game, learner.init(game), episode)).lower)
            1.0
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

    @jit_by_class
    def act(
        self, game: Game, state: Any, step: ArrayLike, observed: ArrayLike, key: Array
    ) -> tuple[Array, Array]:
        """Draw both players' exploring actions at a state, for use with your own simulator.

        Args:
            game: the game.
            state: the learner's state.
            step: the step's number within the episode, from 0.
            observed: the number of the game's state within that step.
            key: a JAX key.

        Returns:
            The max player's action and the min player's. Both are -1 if there is no such state or a
            solver failed.

        Examples:
            >>> game, learner = sejax.games.deep_sea(size=3), sejax.StrategicULCB()
            >>> [int(a) for a in learner.act(game, learner.init(game), 2, 0, jax.random.key(0))]
            [0, 0]
        """
        layer = jnp.asarray(step) if game.horizon else jnp.minimum(step, 0)
        exists = (layer >= 0) & (layer < game.layout.horizon) & (jnp.asarray(observed) >= 0)
        exists &= observed < indexing.get(game.layout.layer_sizes, layer)
        stage = game.stage(jnp.where(exists, game.node(layer, observed), game.num_states))
        edge = self.explore(game, state, stage, Noise.from_key(key))
        max_action, min_action = (
            jnp.where(exists & stage.owns(edge), action_numbers(game, player, stage.node)[rank], -1)
            for player, rank in enumerate(stage.actions(edge))
        )
        return max_action, min_action

    @jit_by_class
    def policy(self, game: Game, state: Any) -> Policy:
        """Compute the evaluation policy, which is `strategies` at every state.

        Args:
            game: the game.
            state: the learner's state.

        Returns:
            The policy.

        Examples:
            >>> game, learner = sejax.games.deep_sea(size=3), sejax.StrategicULCB()
            >>> float(sejax.nash_conv(game, learner.policy(game, learner.init(game))))
            0.75
        """
        return _tabulate(self, game, state, type(self).strategies)

    @jit_by_class
    def exploration_policy(self, game: Game, state: Any) -> Policy:
        """Compute each player's own probabilities in the next episode, from `exploration_weights`.

        Args:
            game: the game.
            state: the learner's state.

        Returns:
            The policy. It leaves out any correlation between the two players' actions.

        Examples:
            >>> game, learner = sejax.games.deep_sea(size=3), sejax.StrategicULCB()
            >>> learner.exploration_policy(game, learner.init(game)).at(game, 0, 0)[0].tolist()
            [0.5, 0.5]
        """

        def strategies(learner: Learner, game: Game, state: Any, stage: Stage) -> Strategies:
            return marginals(learner.exploration_weights(game, state, stage), game.rewards.dtype)

        return _tabulate(self, game, state, strategies)


def _tabulate(learner: Learner, game: Game, state: Any, strategies: Callable[..., Any]) -> Policy:
    """The policy that plays `strategies(learner, game, state, stage)` at every stage."""

    def padded(stage: Stage) -> Strategies:
        played = strategies(learner, game, state, game.stage(stage.node))
        return _local.resized_strategies(played, stage)

    def at_own_sizes(learner: Learner, game: Game, state: Any) -> Policy:
        return tabulate(game, functools.partial(strategies, learner, game, state))

    if not learner.local:
        return tabulate(game, padded)
    return execution.run_kernel(at_own_sizes, batched=True)(learner, game, state)


@jit_by_class
def _update(learner: Learner, game: Game, state: Any, episode: Episode) -> tuple[Any, Array, Array]:
    batched = _local.runs_batched(learner)

    def learn(learner: Learner, game: Game, state: Any, steps: Step, length: Array) -> Any:
        def observe(time: Array, state: Any) -> Any:
            step = indexing.get(steps, time)
            step = dataclasses.replace(step, stage=game.stage(step.node))
            return learner.observe(game, state, step)

        count = jnp.int32(len(steps.node)) if batched else length
        return learner.plan(game, lax.fori_loop(jnp.int32(0), count, observe, state))

    steps, impossible = steps_of(game, episode)
    length = jnp.sum(steps.node != game.num_states, dtype=jnp.int32)
    kernel = execution.run_kernel(learn, batched) if learner.local else learn
    state = kernel(learner, game, state, steps, length)
    return state, impossible, jnp.isnan(jnp.stack(learner.bounds(game, state))).any()
