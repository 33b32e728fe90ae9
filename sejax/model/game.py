"""The `Game` pytree."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sejax._compile import xla
from sejax.formats import dense
from sejax.model import precision
from sejax.model.layout import Layout, Shape
from sejax.model.names import Names
from sejax.model.stage import Stage


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Game:
    """A two-player zero-sum Markov game with a finite horizon, or stationary with a discount.

    Build one with `Game.from_dense` or a family in `sejax.games`. Arrays run over `E` edges (the
    legal joint actions of all states, then some padding) and `K` outcomes (the largest support,
    padded with probability 0), so memory follows the edges that exist.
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
        """Build a game from the textbook arrays.

        A row of zeros in `transitions` ends the episode, as does step H. Rewards go to the max
        player. In the masks true means legal, and a player with one legal action waits.
        `return_bounds` hold for the return from any state; by default they follow from H and the
        range of the rewards.

        Everything but the masks may be traced, in which case only its shape is checked.

        Raises:
            ValueError: naming the index of the first entry that is wrong.
        """
        parts = dense.compress(transitions, rewards, initial, max_mask, min_mask, return_bounds)
        return assemble(**parts)

    def to_dense(self) -> dict[str, np.ndarray]:
        """The inverse of `from_dense`: its arguments, by name."""
        return dense.expand(self)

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
        """The paper's H: the horizon, or in a stationary game `1 / (1 - discount)`."""
        return self.layout.horizon if self.discount is None else 1 / (1 - self.discount)

    @property
    def value_dtype(self) -> np.dtype:
        """The type in which learners keep values, so that rounding decides no verdict."""
        narrow = self.width_marker is not None and self.width_marker.dtype == bool
        return self.rewards.dtype if narrow else np.dtype(np.float64)

    @property
    def num_states(self) -> int:
        """The states of all steps together."""
        return self.layout.end

    @property
    def num_edges(self) -> int:
        """The legal joint actions of all states together."""
        return self.layout.num_edges

    @property
    def is_stochastic(self) -> bool:
        """Whether some joint action has several outcomes."""
        return self.successors.shape[-1] > 1

    def state_name(self, step: int, state: int) -> str:
        """What an imported game calls `step`'s `state`. In other games, its number."""
        node = self._existing_node(step, state)
        return self.names.states[node] if self.names else str(state)

    def action_names(self, step: int, state: int) -> tuple[dict[int, str], dict[int, str]]:
        """The max and the min player's legal actions at a state: each one's number and name."""
        node, layout, names = self._existing_node(step, state), self.layout, self.names

        def of(counts: np.ndarray, actions: np.ndarray, named: Any) -> dict[int, str]:
            own = range(counts[:node].sum(), counts[: node + 1].sum())
            return {int(actions[i]): named[i] if named else str(actions[i]) for i in own}

        return (
            of(layout.rows, layout.max_actions, names and names.max_actions),
            of(layout.columns, layout.min_actions, names and names.min_actions),
        )

    def _existing_node(self, step: int, state: int) -> int:
        if not (0 <= step < self.layout.horizon and 0 <= state < self.layout.layer_sizes[step]):
            raise ValueError(f"the game has no state {state} at step {step}; both count from 0")
        return int(self.layout.layer_starts[step] + state)

    def node(self, step: ArrayLike, state: ArrayLike) -> Array:
        """The number, among the states of all steps, of `step`'s `state`."""
        return xla.gather(self.layout.layer_starts, jnp.asarray(step)) + jnp.asarray(
            state, jnp.int32
        )

    def stage(self, node: ArrayLike) -> Stage:
        """`node` as a matrix game, padded to the most actions that each player has anywhere."""
        first_edge, rows, columns, _ = xla.get(self.layout.node_table, node)
        shape = Shape(True, int(self.layout.rows.max()), int(self.layout.columns.max()))
        return Stage(jnp.asarray(node), first_edge, rows, columns, shape)

    def node_table(self, value: ArrayLike, dtype: Any = None) -> Array:
        """A table that holds `value` for each node, and for the end of an episode."""
        return jnp.full(self.num_states + 1, value, dtype or self.rewards.dtype)

    def edge_table(self, value: ArrayLike, dtype: Any = None) -> Array:
        """A table that holds `value` for each edge, and for the padding."""
        return jnp.full(self.layout.padded_edges, value, dtype or self.rewards.dtype)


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
    )
