"""A Markov policy for both players."""

import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sejax._support import checks
from sejax._support.messages import not_one
from sejax.model.game import Game
from sejax.model.layout import Slots

F = TypeVar("F", bound=Callable[..., Any])

_SLACK = 0.02  # enough for probabilities that were rounded, or moved for a finite difference


class Policy(NamedTuple):
    """Both players' probabilities for their legal actions, at every state of one game.

    Read it with `by_name`, `at` or `to_dense`. The mean of two policies' arrays is a valid policy,
    but it is not their mixture: a player who picks one of the two for a whole episode reaches each
    state with other weights.

    A function that plays a policy raises a `ValueError` if its numbers are no probabilities over
    that game's legal actions. Under `jit`, `vmap` or `grad` the result is NaN instead.

    Attributes:
        max_player: `[E]`. A state's probabilities start at its first edge, with one entry for each
            legal action. All other entries are 0, as in `uniform_policy(game)`.
        min_player: `[E]`, likewise.

    Examples:
        >>> game = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]])
        >>> sejax.uniform_policy(game).by_name(game, 0)
        ({0: 0.5, 1: 0.5}, {0: 0.5, 1: 0.5})
    """

    max_player: Array  # [E]
    min_player: Array  # [E]

    @classmethod
    def from_dense(
        cls,
        game: Game,
        max_player: Any,  # [H, S, A]
        min_player: Any,  # [H, S, B]
    ) -> "Policy":
        """Build a policy from dense arrays of probabilities, as `to_dense` gives them.

        Args:
            game: the game that it is for.
            max_player: `[H, S, A]`, or in a stationary game also `[S, A]`.
            min_player: `[H, S, B]`, likewise.

        Returns:
            The policy.

        Raises:
            ValueError: if a shape is wrong, or if a player who has a choice has probabilities that
                do not sum to 1 over its legal actions.

        Examples:
            >>> game = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]])
            >>> sejax.Policy.from_dense(game, [[[1.0, 0.0]]], [[[0.5, 0.5]]]).by_name(game, 0)[0]
            {0: 1.0, 1: 0.0}
        """
        return cls(_flatten(game, 0, max_player), _flatten(game, 1, min_player))

    def to_dense(self, game: Game) -> tuple[Array, Array]:
        """Convert the policy to dense arrays, with 0 for illegal actions.

        Args:
            game: the game that it is for.

        Returns:
            The max player's `[H, S, A]` probabilities and the min player's `[H, S, B]`. In a
            stationary game `H` is 1.

        Examples:
            >>> game = sejax.games.deep_sea(size=3)
            >>> sejax.uniform_policy(game).to_dense(game)[0].shape
            (3, 3, 2)
        """
        _check_shapes(game, self)
        max_player, min_player = (
            jnp.zeros(_dense_shape(game, player), weights.dtype)
            .at[slots.layer, slots.state, slots.action]
            .set(weights[slots.slot])
            for player, (weights, slots) in enumerate(zip(self, game.layout.slots, strict=True))
        )
        return max_player, min_player

    def at(self, game: Game, step: ArrayLike, state: ArrayLike) -> tuple[Any, Any]:
        """Read both players' probabilities at one state, by its number.

        Args:
            game: the game that the policy is for.
            step: the step, from 0. It is 0 in a stationary game.
            state: the state's number within that step.

        Returns:
            NumPy arrays `[A]` and `[B]`. Under `jit` or `vmap` they are JAX's, and hold NaN if
            there is no such state.

        Examples:
            >>> game = sejax.games.deep_sea(size=3)
            >>> sejax.uniform_policy(game).at(game, step=1, state=0)[0].tolist()
            [0.5, 0.5]
        """
        _check_shapes(game, self)
        if checks.is_traced(self, step, state):
            step, state = jnp.asarray(step), jnp.asarray(state)
            exists = (step >= 0) & (step < game.layout.horizon) & (state >= 0)
            exists &= state < jnp.asarray(game.layout.layer_sizes)[step]
            dense = self.to_dense(game)
            return jax.tree.map(lambda table: jnp.where(exists, table[step, state], jnp.nan), dense)
        node = game._existing_node(step, state)
        max_player, min_player = (
            np.zeros(count, self.max_player.dtype) for count in game.layout.action_counts
        )
        for out, own, weights in zip(
            (max_player, min_player), game.actions_at(node), self._at_node(game, node), strict=True
        ):
            out[list(own)] = weights
        return max_player, min_player

    def by_name(
        self, game: Game, state: Any, step: int | None = None
    ) -> tuple[dict[Hashable, float], dict[Hashable, float]]:
        """Read both players' probabilities at one of your own states.

        Args:
            game: the game that the policy is for.
            state: one of `game.states`.
            step: the step at which it occurs. By default, the first that has it.

        Returns:
            For the max player and for the min player, `{action: probability}`.

        Examples:
            >>> game = sejax.games.soccer()
            >>> max_player, _ = sejax.uniform_policy(game).by_name(game, ((1, 3), (2, 1), "max"))
            >>> round(max_player["west"], 2)
            0.2
        """
        _check_shapes(game, self)
        node = game.node_of(state, step)
        both: tuple[dict[Hashable, float], dict[Hashable, float]] = {}, {}
        for out, own, weights in zip(
            both, game.actions_at(node), self._at_node(game, node), strict=True
        ):
            for action, weight in zip(own.values(), weights.tolist(), strict=True):
                out[action] = out.get(action, 0) + weight
        return both

    def _at_node(self, game: Game, node: int) -> list[np.ndarray]:
        first, counts = game.layout.first_edges[node], (game.layout.rows, game.layout.columns)
        tables = zip(self, counts, strict=True)
        return [np.asarray(table)[first : first + count[node]] for table, count in tables]

    def __repr__(self) -> str:
        if not hasattr(self.max_player, "dtype"):  # JAX also puts placeholders in a pytree
            return f"Policy({self.max_player!r:.40}, {self.min_player!r:.40})"
        shape = list(self.max_player.shape)
        return f"Policy(2 x {self.max_player.dtype}{shape}; read it with by_name, at or to_dense)"


def uniform_policy(game: Game) -> Policy:
    """Make the policy in which both players choose uniformly among their legal actions.

    Args:
        game: the game.

    Returns:
        The policy.

    Examples:
        >>> game = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]])
        >>> float(sejax.expected_return(game, sejax.uniform_policy(game)))
        0.25
    """
    layout = game.layout
    tables = np.zeros((2, layout.padded_edges))
    for table, slots, counts in zip(
        tables, layout.slots, (layout.rows, layout.columns), strict=True
    ):
        table[slots.slot] = 1 / np.repeat(counts, counts)
    return Policy(*(jnp.asarray(table, game.rewards.dtype) for table in tables))


def checked_policy(game: Game, policy: Policy) -> Policy:
    """Refuse a policy that is not one of this game. While tracing, make it NaN instead.

    Different games can have tables of one length, so the numbers have to tell. NaN, and a state
    without any strategy, are let through, as they lead to no number.
    """
    _check_shapes(game, policy)
    layout, is_traced = game.layout, checks.is_traced(policy)
    xp: Any = jnp if is_traced else np

    def misfits(table: Any, slots: Slots) -> Any:
        table, nodes = xp.asarray(table), layout.layer_starts[slots.layer] + slots.state
        legal = table[slots.slot]
        sums: Any = (
            jax.ops.segment_sum(legal, nodes, layout.end)
            if is_traced
            else np.bincount(nodes, legal)
        )
        is_illegal = np.bincount(slots.slot, minlength=len(table)) == 0
        is_stray = is_illegal & (abs(table) > _SLACK)
        return is_stray.any() | ((sums != 0) & (abs(sums - 1) > _SLACK)).any()

    wrong = [*map(misfits, policy, layout.slots)]
    if is_traced:
        return Policy(*(table * jnp.where(wrong[0] | wrong[1], jnp.nan, 1) for table in policy))
    if any(wrong):
        raise ValueError(
            f"this game's policies hold probabilities that sum to 1 over each state's legal "
            f"actions, and 0 elsewhere, but this one's {Policy._fields[wrong.index(True)]} does "
            "not. Pass the game that it was made for, or build it with Policy.from_dense."
        )
    return policy


def jit_with_checks(function: F) -> F:
    """Apply `jax.jit` to a function of a game and policies, which are checked before the call."""
    compiled, signature = jax.jit(function), inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        game, *policies = signature.bind(*arguments, **named).args
        return compiled(game, *(x if x is None else checked_policy(game, x) for x in policies))

    return cast(F, call)


def _check_shapes(game: Game, policy: Policy) -> None:
    shapes = {jnp.shape(table) for table in policy}
    if shapes != {(game.layout.padded_edges,)}:
        raise ValueError(
            f"this game's policies hold arrays of shape ({game.layout.padded_edges},), not "
            f"{shapes.pop()}. Use jax.vmap for a batch, and Policy.from_dense for dense arrays."
        )


def _dense_shape(game: Game, player: int) -> tuple[int, int, int]:
    layout = game.layout
    return layout.horizon, int(layout.layer_sizes.max()), layout.action_counts[player]


def _flatten(game: Game, player: int, dense: Any) -> Array:
    name, slots = Policy._fields[player], game.layout.slots[player]
    dense = checks.real_array(name, dense)
    if game.discount is not None and dense.ndim == 2:
        dense = dense[None]
    if dense.shape != _dense_shape(game, player):
        raise ValueError(f"{name} must have shape {_dense_shape(game, player)}, not {dense.shape}")
    return from_weights(
        game,
        player,
        dense[slots.layer, slots.state, slots.action],
        lambda at: f"{name}[{slots.layer[at]}, {slots.state[at]}]",
    )


def from_weights(
    game: Game,
    player: int,
    weights: Any,  # [the player's legal actions in every state]
    describe: Callable[[int], str],  # the state of one of those
) -> Array:
    """A player's table of a policy, once its probabilities are checked."""
    slots = game.layout.slots[player]
    if not checks.is_traced(weights):
        nodes = game.layout.layer_starts[slots.layer] + slots.state
        # States without a choice include the unreachable ones, for which any row will do.
        weights = np.where(np.bincount(nodes)[nodes] == 1, 1, weights)
        sums = np.bincount(nodes, weights)[nodes]
        if (wrong := ~((weights >= 0) & (abs(sums - 1) < 1e-4))).any():
            at = int(wrong.argmax())
            found = f"sum to {not_one(sums[at])}"
            raise ValueError(
                f"{describe(at)} must hold probabilities that sum to 1 over the legal actions. "
                f"They {found if weights[at] >= 0 else f'include {weights[at]}'}"
            )
    return game.edge_table(0).at[slots.slot].set(jnp.asarray(weights, game.rewards.dtype))
