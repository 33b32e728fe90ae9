"""The `Game` pytree."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sejax._support import checks, indexing
from sejax._support.messages import brief
from sejax.model import precision
from sejax.model.layout import Layout, Slots, ranks
from sejax.model.names import FeatureSource, Names
from sejax.model.stage import Stage, stage_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Game:
    """A two-player zero-sum Markov game, either with a finite horizon or with loops.

    Build one with `from_rules`, `from_stationary`, `from_dense` or a family in `sejax.games`. A
    game is a pytree: `jax.jit` compiles once for all games with the same states and actions, and
    `jax.vmap` batches them.

    Its arrays run over `E` *edges*, which are the legal joint actions of all states followed by
    some padding, and over `K` outcomes, the most that any edge has. Edges are numbered state by
    state, and within a state row by row. You may change the numbers with `dataclasses.replace(game,
    rewards=..., probabilities=...)`. Nothing is checked or recomputed then, so replace
    `return_bounds` too if your rewards can exceed them.

    Attributes:
        layout: the states and their legal actions. It is static under `jit`.
        successors: `[E, K]`, each outcome's next node. The number `num_states` ends the episode.
        probabilities: `[E, K]`. Each row sums to 1, and unused outcomes have 0.
        rewards: `[E, K]`, paid by the min player to the max player.
        initial: the distribution over the states of the first step.
        return_bounds: the lowest and the highest return from any state. A learner knows them
            beforehand, and its bounds start there.
        target: in a decoy game, the first move that picks the target task. Otherwise None.
        names: what the states and actions are called, if they have names.
        width_marker: internal. Its type records whether float32 can hold the game's sums.
        feature_source: internal. It is where `sejax.features` finds the game's own features.

    Examples:
        >>> sejax.games.deep_sea(size=3)
        Game(horizon=3, states=6, edges=9, return_bounds=(0, 1))
    """

    layout: Layout = field(metadata={"static": True})
    successors: Array  # [E, K], nodes; `num_states` ends the episode
    probabilities: Array  # [E, K]
    rewards: Array  # [E, K], to the max player
    initial: Array  # [states of the first layer], a distribution
    return_bounds: tuple[Array, Array]  # [] each: low and high of the return from any state
    target: Array | None = None  # [], the first move whose share of episodes `train` reports
    names: Names | None = field(default=None, metadata={"static": True})
    # [], boolean if float32 holds the game's sums. Games could not be stacked if a flag said so.
    width_marker: Array | None = None
    feature_source: FeatureSource | None = field(default=None, metadata={"static": True})

    @classmethod
    def from_rules(
        cls,
        start: Any,  # a hashable state, or {state: probability}
        actions: Callable[..., Any],  # state -> (the max player's actions, the min player's)
        outcomes: Callable[..., Any],  # (state, a, b) -> [(probability, next state, reward), ...]
        horizon: int | None = None,
        discount: Any = None,
        return_bounds: Any = None,  # (low, high); by default the tightest
        *,
        effective_horizon: float | None = None,
        max_states: int = checks.MOST_STATES,
        max_transitions: int = checks.MOST_TRANSITIONS,
    ) -> "Game":
        """Build a game from Python functions that give each state's actions and outcomes.

        Only the states that play can reach are kept, and each is asked about once. Probabilities
        and rewards may be traced by JAX, but states and actions may not.

        Args:
            start: the first state, or `{state: probability}`. States and actions can be anything
                hashable.
            actions: a function from a state to two lists: the max player's actions and the min
                player's. A player with `[]` waits, and plays None.
            outcomes: a function from a state and both actions to a list of `(probability, next
                state, reward)`. A next state of None ends the episode. The probabilities must sum
                to 1 within 1e-5.
            horizon: the most steps in an episode. With a `discount` too, step `h` pays `discount **
                h` times its reward. With neither, the rules must have no loop.
            discount: from 0 to 1. Without a `horizon` the game is stationary, so it keeps its
                loops. With a discount of 1, rules that have no loop still give a game with a
                horizon.
            return_bounds: `(low, high)` for the return from any state. By default they are the
                tightest, or with loops and a discount of 1 infinite.
            effective_horizon: only with a discount of 1, where a learner needs it. An episode is
                cut after each step with probability `1 / effective_horizon`.
            max_states: refuse rules that reach more states than this.
            max_transitions: refuse rules that have more outcomes than this in all.

        Returns:
            The game, with your own states and actions as its names.

        Raises:
            ValueError: naming the state at which the rules are wrong, or the limit they exceed.

        Examples:
            >>> def outcomes(state, a, b):  # max stops for 1, or flips a coin for 3 or another go
            ...     return [(1, None, 1)] if a == "stop" else [(0.5, None, 3), (0.5, state, 0)]
            >>> def actions(state):
            ...     return ["stop", "flip"], []
            >>> game = sejax.Game.from_rules("start", actions, outcomes, discount=0.5)
            >>> float(sejax.solve(game).value)
            2.0
        """
        rules, limits = (start, actions, outcomes), (max_states, max_transitions)
        clock = horizon, discount, effective_horizon
        return _constructors().from_rules(*rules, clock, return_bounds, *limits)

    @classmethod
    def from_stationary(
        cls,
        transitions: Any,  # [S, A, B, S], or SciPy sparse [S * A * B, S]
        rewards: Any,  # [S, A, B], or shaped as the transitions if they depend on the outcome
        horizon: int | None = None,
        discount: Any = None,
        initial: Any = 0,  # a state, or a distribution [S]
        terminal: Any = None,  # [S], true where arriving ends the episode
        max_mask: Any = None,  # [S, A], true where legal
        min_mask: Any = None,  # [S, B]
        return_bounds: Any = None,  # (low, high); by default the tightest
        *,
        effective_horizon: float | None = None,
    ) -> "Game":
        """Build a game from arrays that are the same at every step.

        There are `S` states, and `A` and `B` actions. Entries for illegal actions are ignored, even
        if they are NaN. Dense `transitions`, `rewards`, `initial` and `return_bounds` may be
        traced, and then only their shapes are checked.

        Args:
            transitions: `[S, A, B, S]`, or a SciPy sparse `[S * A * B, S]`. For one player it may
                be a list with a sparse `[S, S]` for each action.
            rewards: `[S, A, B]`, or shaped like `transitions` if they depend on the outcome.
            horizon: as in `from_rules`.
            discount: as in `from_rules`. In a stationary game, state `s` is node `s`.
            initial: the first state, or its distribution `[S]`.
            terminal: `[S]`, true where arriving ends the episode.
            max_mask: `[S, A]`, true where the max player's action is legal.
            min_mask: `[S, B]`, likewise for the min player.
            return_bounds: as in `from_rules`.
            effective_horizon: as in `from_rules`.

        Returns:
            The game.

        Raises:
            ValueError: naming the first state and actions that are wrong.

        Examples:
            >>> stay = np.ones((1, 1, 1, 1))
            >>> sejax.Game.from_stationary(stay, rewards=[[[1.0]]], discount=0.5)
            Game(discount=0.5, states=1, edges=1, return_bounds=(2, 2))
        """
        arrays = transitions, rewards, initial, terminal, max_mask, min_mask
        clock = horizon, discount, effective_horizon
        return _constructors().from_stationary(arrays, clock, return_bounds)

    @classmethod
    def from_dense(
        cls,
        transitions: Any,  # [H, S, A, B, S]
        rewards: Any,  # [H, S, A, B], or [H, S, A, B, S] if they depend on the outcome
        initial: Any = 0,  # a state, or a distribution [S]
        max_mask: Any = None,  # [H, S, A]
        min_mask: Any = None,  # [H, S, B]
        return_bounds: Any = None,  # (low, high)
    ) -> "Game":
        """Build a game with a horizon from arrays that may differ at each step.

        There are `H` steps, `S` states, and `A` and `B` actions. Everything but the masks may be
        traced, and then only its shape is checked.

        Args:
            transitions: `[H, S, A, B, S]`. A row of zeros ends the episode, as does the last step.
            rewards: `[H, S, A, B]` to the max player, or `[H, S, A, B, S]` if they depend on the
                outcome. In that form a row of zeros pays the entry for state 0.
            initial: the first state, or its distribution `[S]`.
            max_mask: `[H, S, A]`, true where the max player's action is legal.
            min_mask: `[H, S, B]`, likewise for the min player.
            return_bounds: `(low, high)` for the return from any state. By default, what 1 to `H` of
                the rewards can sum to.

        Returns:
            The game.

        Raises:
            ValueError: naming the index of the first entry that is wrong.

        Examples:
            >>> sejax.Game.from_dense(np.zeros((1, 1, 2, 2, 1)), np.eye(2)[None, None])
            Game(horizon=1, states=1, edges=4, return_bounds=(0, 1))
        """
        arrays = transitions, rewards, initial, max_mask, min_mask, return_bounds
        return _constructors().from_dense(*arrays)

    def to_dense(self) -> dict[str, np.ndarray]:
        """Convert the game to dense arrays, in which every policy keeps its value.

        Outcomes that share a successor pay their mean reward. An ending that a row of zeros cannot
        express leads to one extra state. Names are dropped; `save_game` keeps them.

        Returns:
            The arguments of `from_dense` by name, or for a stationary game those of
            `from_stationary`.

        Raises:
            ValueError: if the arrays would not fit in memory.

        Examples:
            >>> sejax.games.deep_sea(size=3).to_dense()["rewards"].shape
            (3, 3, 2, 1)
        """
        return _constructors().to_dense(self)

    def edges_to_dense(self, table: ArrayLike) -> Array:
        """Lay out a table over edges as a dense array, with 0 where there is no edge.

        Args:
            table: `[num_edges, ...]`, or with the padding that `edge_table` has.

        Returns:
            `[H, S, A, B, ...]`. In a stationary game H is 1.

        Examples:
            >>> game = sejax.games.matrix(payoffs=[[1.0, 2.0]])
            >>> game.edges_to_dense(sejax.action_values(game)).tolist()
            [[[[1.0, 2.0]]]]
        """
        return _constructors().edges_to_dense(self, table)

    def to_pandas(self, **columns: ArrayLike) -> Any:
        """List the edges in a data frame, by the names of their states and actions.

        Args:
            **columns: tables over edges, each `[num_edges]` or padded, to add under these names.

        Returns:
            A row for each edge, with `step`, `state`, `max_action`, `min_action` and the columns.

        Examples:
            >>> game = sejax.games.matrix(payoffs=[[1.0, 2.0]])
            >>> game.to_pandas(q=sejax.action_values(game))
               step  state  max_action  min_action    q
            0     0      0           0           0  1.0
            1     0      0           0           1  2.0
        """
        return _constructors().to_pandas(self, columns)

    @property
    def horizon(self) -> int | None:
        """The most steps in an episode; None if the game is stationary."""
        return self.layout.horizon if self.discount is None else None

    @property
    def discount(self) -> float | None:
        """The weight of the next state's value in a stationary game; None in a layered one."""
        return self.layout.discount

    @property
    def effective_horizon(self) -> float:
        """The paper's H: the horizon, or in a stationary game `1 / (1 - discount)`.

        With a discount of 1 it is what the constructor was given, or else infinite.
        """
        if self.discount == 1:
            return self.layout.mean_length or math.inf
        return self.layout.horizon if self.discount is None else 1 / (1 - self.discount)

    @property
    def value_dtype(self) -> np.dtype:
        """The type in which learners keep values, so that rounding decides no verdict."""
        narrow = self.width_marker is not None and self.width_marker.dtype == bool
        return self.rewards.dtype if narrow else np.dtype(np.float64)

    @property
    def num_states(self) -> int:
        """The number of states, counting those of all steps together."""
        return self.layout.end

    @property
    def num_edges(self) -> int:
        """The number of legal joint actions, counting those of all states together."""
        return self.layout.num_edges

    @property
    def is_stochastic(self) -> bool:
        """Whether some joint action has several outcomes."""
        return self.successors.shape[-1] > 1

    @property
    def states(self) -> tuple[Hashable, ...]:
        """Each node's state: your own, or in a game without names its number within its step."""
        if self.names:
            return self.names.states
        return tuple(ranks(self.layout.layer_sizes).tolist())

    def node_of(self, state: Any, step: int | None = None) -> int:
        """Find the node, which is the index in tables over states, of one of your own states.

        Args:
            state: one of `states`.
            step: the step at which it occurs. By default, the first that has it.

        Returns:
            The node.

        Raises:
            ValueError: if play cannot reach that state at that step.

        Examples:
            >>> sejax.games.deep_sea(size=3).node_of(1, step=2)
            4
        """
        layout = self.layout
        step = step if self.discount is None else None  # a stationary state is the same at all
        if self.names is None:
            if not isinstance(state, int | np.integer):
                raise ValueError(f"this game's states are numbers, not {brief(state)}")
            first = int(np.argmax(layout.layer_sizes > state))
            return self._existing_node(first if step is None else step, int(state))
        nodes = np.array(self.names.nodes(state), int)
        steps = layout.layers[nodes]
        found = nodes[steps == (steps[:1] if step is None else step)]
        if len(found) == 1:
            return int(found[0])
        if len(found):
            problem = f"names {len(found)} different nodes of one step: {found.tolist()}"
        elif len(nodes):
            problem = f"cannot occur at step {step}, only at {brief(steps.tolist())}"
        else:
            problem = f"is not one that play can reach, such as {brief(self.states[0])}"
        raise ValueError(f"the state {brief(state)} {problem}")

    def actions_at(self, node: int) -> tuple[dict[int, Hashable], dict[int, Hashable]]:
        """List both players' legal actions at a node.

        Args:
            node: from 0 to `num_states - 1`.

        Returns:
            For the max player and for the min player, `{number: your own action}`.

        Examples:
            >>> sejax.games.soccer().actions_at(0)[0]
            {0: 'north', 1: 'south', 2: 'east', 3: 'west', 4: 'stand'}
        """
        layout, names = self.layout, self.names
        if not 0 <= node < layout.end:
            raise ValueError(f"the game has no node {node}, only 0 to {layout.end - 1}")

        def of(slots: Slots, counts: np.ndarray, named: Any) -> dict[int, Hashable]:
            first = slots.slot.searchsorted(slots.slot.dtype.type(layout.first_edges[node]))
            own = slice(first, first + counts[node])
            numbers = slots.action[own].tolist()
            return dict(zip(numbers, named[own] if named else numbers, strict=True))

        return (
            of(layout.slots[0], layout.rows, names and names.max_actions),
            of(layout.slots[1], layout.columns, names and names.min_actions),
        )

    def state_name(self, step: int, state: int) -> str:
        """Give a state's name as text.

        Args:
            step: the step, from 0. It is 0 in a stationary game.
            state: the state's number within that step.

        Returns:
            The text of your own state, or in a game without names its number.

        Examples:
            >>> sejax.games.soccer().state_name(0, 0)
            "((1, 3), (2, 1), 'max')"
        """
        node = self._existing_node(step, state)
        return str(self.names.states[node] if self.names else state)

    def action_names(self, step: int, state: int) -> tuple[dict[int, str], dict[int, str]]:
        """Give the names of both players' legal actions at a state, as text.

        Args:
            step: the step, from 0. It is 0 in a stationary game.
            state: the state's number within that step.

        Returns:
            For the max player and for the min player, `{number: name}`.

        Examples:
            >>> sejax.games.soccer().action_names(0, 0)[1][4]
            'stand'
        """
        max_player, min_player = (
            {number: "wait" if action is None else str(action) for number, action in own.items()}
            for own in self.actions_at(self._existing_node(step, state))
        )
        return max_player, min_player

    def __repr__(self) -> str:
        clock = f"horizon={self.horizon}" if self.discount is None else f"discount={self.discount}"
        parts = [clock, f"states={self.num_states}", f"edges={self.num_edges}"]
        shape = getattr(self.rewards, "shape", ())  # JAX also puts placeholders in a pytree
        if len(shape) > 2:
            parts.append(f"batch={shape[:-2]}")
        elif shape and None not in (bounds := list(map(checks.real, self.return_bounds))):
            parts.append(f"return_bounds=({bounds[0]:g}, {bounds[1]:g})")
        if self.names:
            parts.append(f"source={brief(self.names.source)}")
        return f"Game({', '.join(parts)})"

    def _existing_node(self, step: Any, state: Any) -> int:
        if checks.is_traced(step, state):
            raise ValueError("names are looked up in Python: call this outside jit and vmap")
        if checks.real(state) is None:
            raise ValueError(
                f"give the state's number within its step, not {brief(state)}. For your "
                "own states, use Policy.by_name and Game.node_of."
            )
        if not (0 <= step < self.layout.horizon and 0 <= state < self.layout.layer_sizes[step]):
            raise ValueError(f"the game has no state {state} at step {step}; both count from 0")
        return int(self.layout.layer_starts[step] + state)

    def node(self, step: ArrayLike, state: ArrayLike) -> Array:
        """Convert a step, and a state's number within it, to a node. It works under `jit`.

        Args:
            step: the step, from 0.
            state: the state's number within that step.

        Returns:
            The state's number among those of all steps.

        Examples:
            >>> int(sejax.games.deep_sea(size=3).node(2, 1))
            4
        """
        return indexing.gather(self.layout.layer_starts, jnp.asarray(step)) + jnp.asarray(
            state, jnp.int32
        )

    def stage(self, node: ArrayLike) -> Stage:
        """View a state as a matrix game.

        Args:
            node: the state.

        Returns:
            Its `Stage`, padded to the most actions that each player has in any state.

        Examples:
            >>> sejax.games.deep_sea(size=3).stage(0).max_mask.tolist()
            [True, True]
        """
        return stage_of(self.layout, node, self.layout.widest)

    def node_table(self, value: ArrayLike, dtype: Any = None) -> Array:
        """Make a table with an entry for each state.

        Args:
            value: what every entry starts as.
            dtype: the entries' type. By default, that of the rewards.

        Returns:
            `[num_states + 1]`. The last entry stands for the end of an episode.

        Examples:
            >>> sejax.games.deep_sea(size=3).node_table(0.0).shape
            (7,)
        """
        return jnp.full(self.num_states + 1, value, dtype or self.rewards.dtype)

    def edge_table(self, value: ArrayLike, dtype: Any = None) -> Array:
        """Make a table with an entry for each legal joint action.

        Args:
            value: what every entry starts as.
            dtype: the entries' type. By default, that of the rewards.

        Returns:
            `[E]`: `num_edges` entries, and then some padding.

        Examples:
            >>> sejax.games.deep_sea(size=3).edge_table(0, jnp.int32).shape
            (11,)
        """
        return jnp.full(self.layout.padded_edges, value, dtype or self.rewards.dtype)


def check_learnable(game: Game) -> None:
    """Raise an error if a game with a discount of 1 lacks what a learner has to know beforehand."""
    if game.discount != 1:
        return
    missing = []
    if not checks.is_traced(game.return_bounds) and np.isinf(game.return_bounds).any():
        missing.append("return_bounds=(low, high), between which every state's value lies")
    if math.isinf(game.effective_horizon):
        missing.append("effective_horizon=N, the mean number of steps before an episode is cut")
    if missing:
        raise ValueError(f"to learn a game with discount=1, build it with {', and '.join(missing)}")


def _constructors() -> Any:
    """Import the module that builds games. It needs `Game`, so the import waits until now."""
    from sejax.formats import constructors

    return constructors


def assemble(
    layout: Layout,
    successors: ArrayLike,  # [edges, K], or [edges] if moves are deterministic
    rewards: ArrayLike,  # the same shape
    return_bounds: tuple[ArrayLike, ArrayLike],
    probabilities: ArrayLike | None = None,  # the same shape
    initial: ArrayLike | None = None,  # [states of the first layer]; state 0 by default
    target: ArrayLike | None = None,
    names: Names | None = None,
    pays_at_end: bool = False,  # a promise that only an episode's last move pays
    feature_source: FeatureSource | None = None,
) -> Game:
    """Pad the edges' arrays into a `Game`. The caller vouches for them."""
    dtype = jnp.result_type(rewards, jnp.float32)
    dtype = dtype if jnp.issubdtype(dtype, jnp.floating) else jnp.result_type(float)

    def converted(values: ArrayLike, dtype: Any, padding: float | None = None) -> Array:
        # Host arrays are prepared by NumPy, as JAX would compile each step for each new shape.
        xp: Any = jnp if isinstance(values, Array) else np
        table = xp.array(values, dtype)
        if padding is not None:
            extra = ((0, layout.padded_edges - layout.num_edges), (0, 0))
            table = xp.pad(table.reshape(layout.num_edges, -1), extra, constant_values=padding)
        return table if xp is jnp else jax.device_put(table)

    if probabilities is None:
        # Beside traced arrays, a broadcast saves a large constant in the compiled program.
        probabilities = (jnp if isinstance(rewards, Array) else np).ones(layout.num_edges)
    if initial is None:
        initial = np.arange(layout.layer_sizes[0]) == 0
    (low, high), narrow = precision.settle(
        layout, successors, probabilities, rewards, initial, return_bounds, dtype, pays_at_end
    )
    return Game(
        layout,
        converted(successors, np.int32, padding=layout.end),
        converted(probabilities, dtype, padding=1),
        converted(rewards, dtype, padding=0),
        converted(initial, dtype),
        (converted(low, dtype), converted(high, dtype)),
        None if target is None else converted(target, np.int32),
        names,
        converted(0, bool if narrow else np.int8),
        feature_source,
    )
