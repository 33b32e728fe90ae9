"""A game from arrays without a clock, dense or sparse."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from sejax import checks
from sejax.formats import validate
from sejax.formats.edge_list import END, EdgeList
from sejax.formats.validate import refuse

_SHAPES = (
    "For one player, add the other's axis to transitions and rewards: P[:, :, None] and "
    "R[:, :, None] if P is [S, A, S], and P.transpose(1, 0, 2)[:, :, None] if it is [A, S, S]."
)


def read(
    transitions: Any, rewards: Any, initial: Any, terminal: Any, max_mask: Any, min_mask: Any
) -> EdgeList:
    """Check `Game.from_stationary`'s arrays, and list their edges."""
    transitions, rewards, shape = _tables(transitions, rewards, max_mask, min_mask)
    states, rows, columns = shape
    max_mask = validate.mask("max_mask", max_mask, (states, rows), "[S, A]")
    min_mask = validate.mask("min_mask", min_mask, (states, columns), "[S, B]")
    meaning = "a state at which the episode ends"
    ends = validate.mask("terminal", terminal, (states,), "[S]", meaning) & (terminal is not None)
    initial = validate.initial(initial, states)
    if not checks.is_traced(initial):
        initial = initial / initial.sum(dtype=float)
    legal = max_mask[:, :, None] & min_mask[:, None, :] & ~ends[:, None, None]
    cells, targets, chances = _entries(transitions, legal.ravel())
    if not checks.is_traced(chances):
        problem = (
            "is all zeros. If the action is not available, make it false in max_mask or "
            "min_mask; if the episode ends in that state, make it true in terminal"
        )
        supports = np.bincount(cells, minlength=legal.size)
        refuse(legal & (supports.reshape(shape) == 0), "transitions", problem)
    stuck = ~legal.any(axis=(1, 2))
    _check_dead_ends(stuck & ~ends, targets, chances, initial)

    # A state without actions keeps its number, and one action that ends play and pays nothing.
    max_mask = np.where(stuck[:, None], np.arange(rows) == 0, max_mask)
    min_mask = np.where(stuck[:, None], np.arange(columns) == 0, min_mask)
    idle = np.flatnonzero(stuck) * rows * columns
    order = np.argsort(np.r_[cells, idle], kind="stable")

    def with_idle(values: Any, value: float) -> Any:
        xp: Any = jnp if checks.is_traced(values) else np
        return xp.concatenate([values, np.full(len(idle), value, values.dtype)])[order]

    paid = rewards[cells] if rewards.ndim == 1 else rewards[cells, targets] if len(cells) else cells
    return EdgeList(
        max_mask.sum(-1),
        min_mask.sum(-1),
        np.unique(np.r_[cells, idle], return_counts=True)[1],
        with_idle(np.where(ends[targets], END, targets), END),
        with_idle(chances, 1),
        with_idle(paid if paid.dtype.kind == "f" else paid.astype(float), 0),
        initial,
        actions=(max_mask.nonzero()[1], min_mask.nonzero()[1]),
        action_counts=(rows, columns),
    )


def _tables(
    transitions: Any, rewards: Any, max_mask: Any, min_mask: Any
) -> tuple[Any, Any, tuple[int, ...]]:
    """Transitions `[S * A * B, S]`, rewards alike or `[S * A * B]`, and `(S, A, B)`."""
    if _is_list_of_sparse(transitions):
        return _by_action(transitions, rewards)
    if not _is_sparse(transitions):
        transitions = validate.numeric("transitions", transitions)
        shape = transitions.shape
        if len(shape) != 4 or shape[0] != shape[3] or 0 in shape:
            raise ValueError(f"transitions must have shape [S, A, B, S], not {shape}. {_SHAPES}")
        transitions, shape = transitions.reshape(-1, shape[0]), shape[:3]
    else:
        transitions = _compressed("transitions", transitions)
        if _is_sparse(rewards) and (max_mask is None or min_mask is None):
            raise ValueError("with sparse rewards, give max_mask and min_mask: they tell A from B")
        if _is_sparse(rewards):
            shape = (*np.shape(max_mask), *np.shape(min_mask)[1:])
        else:
            shape = (rewards := validate.numeric("rewards", rewards)).shape[:3]
        if len(shape) != 3 or 0 in shape or transitions.shape != (math.prod(shape), shape[0]):
            raise ValueError(
                f"sparse transitions must have shape [S * A * B, S], with [S, A, B] as in the "
                f"rewards, but these are {transitions.shape} and {shape}"
            )
    if _is_sparse(rewards) and rewards.shape == transitions.shape:
        return transitions, _compressed("rewards", rewards), shape
    rewards = validate.numeric("rewards", rewards, shape, (*shape, shape[0]), axes="[S, A, B]")
    return transitions, rewards.reshape(-1, *rewards.shape[3:]), shape


def _by_action(matrices: Any, rewards: Any) -> tuple[Any, Any, tuple[int, ...]]:
    """Stack one player's sparse `[S, S]` matrices, one for each action, as `_tables` does."""
    from scipy import sparse

    states, actions = matrices[0].shape[0], len(matrices)

    def stacked(name: str, each: Any) -> Any:
        if len(each) != actions or any(np.shape(one) != (states, states) for one in each):
            raise ValueError(f"{name} must be {actions} matrices of shape ({states}, {states})")
        by_state = np.arange(actions * states).reshape(actions, states).T.ravel()
        return sparse.vstack([_compressed(name, one) for one in each], "csr")[by_state]

    shape = states, actions, 1
    if not _is_list_of_sparse(rewards):
        forms = shape[:2], shape, (actions, states, states)
        rewards = validate.numeric("rewards", rewards, *forms, axes="[S, A]")
        if rewards.shape in forms[:2]:
            return stacked("transitions", matrices), rewards.ravel(), shape
    return stacked("transitions", matrices), stacked("rewards", rewards), shape


def _is_sparse(values: Any) -> bool:
    return hasattr(values, "tocsr")


def _is_list_of_sparse(values: Any) -> bool:
    listed = isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object)
    return listed and len(values) > 0 and all(map(_is_sparse, values))


def _compressed(name: str, matrix: Any) -> Any:
    from scipy import sparse

    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise ValueError(f"sparse {name} must be a matrix of real numbers, [S * A * B, S]")
    matrix = sparse.csr_array(matrix, dtype=np.result_type(matrix.dtype, np.float32), copy=True)
    matrix.sum_duplicates()
    return matrix


def _entries(transitions: Any, legal: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """`[O]` each: the row, column and value of the legal rows' entries that may not be 0."""
    if _is_sparse(transitions):
        entries = transitions.tocoo()
        kept = legal[entries.row] & ~_is_zero(entries.data)
        return entries.row[kept].astype(int), entries.col[kept].astype(int), entries.data[kept]
    if checks.is_traced(transitions):  # the support is unknown, so it is every state
        cells, targets = np.broadcast_to(legal[:, None], transitions.shape).nonzero()
    else:
        cells, targets = np.nonzero(~_is_zero(transitions) & legal[:, None])
    return cells, targets, transitions[cells, targets].astype(float)


def _is_zero(chances: np.ndarray) -> np.ndarray:
    return (chances >= validate.ALMOST_ZERO) & (chances <= 0)


def _check_dead_ends(dead: np.ndarray, targets: np.ndarray, chances: Any, initial: Any) -> None:
    """Refuse a state that play can reach, but that has no action and is not terminal."""
    entered = np.zeros(len(dead), bool)
    if not checks.is_traced(chances):
        entered[targets] = True
    if not checks.is_traced(initial):
        entered |= initial > 0
    problem = (
        "can be reached but has no legal action: set one in both max_mask and min_mask, or make "
        "it true in terminal"
    )
    refuse(dead & entered, "the state ", problem)
