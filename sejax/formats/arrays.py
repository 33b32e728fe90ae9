"""A game from arrays: with an axis for the step, or without one and perhaps sparse."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from sejax._support import checks
from sejax._support.checks import is_traced
from sejax.formats import validate
from sejax.formats.edge_list import END, SMALLER, EdgeList, Parts
from sejax.formats.validate import namespace, refuse
from sejax.model import returns

_STATE = "the state at [step, state] = "
_SHAPES = (
    "For one player, add the other's axis to transitions and rewards: P[:, :, None] and "
    "R[:, :, None] if P is [S, A, S], and P.transpose(1, 0, 2)[:, :, None] if it is [A, S, S]."
)


def read_dense(
    transitions: Any, rewards: Any, initial: Any, max_mask: Any, min_mask: Any, return_bounds: Any
) -> Parts:
    """Check `Game.from_dense`'s arguments, and lay out every state at every step."""
    transitions = validate.numeric("transitions", transitions)
    shape = transitions.shape
    if len(shape) != 5 or shape[1] != shape[4] or 0 in shape:
        hint = ". For arrays without a step, use Game.from_stationary" * (len(shape) == 4)
        raise ValueError(f"transitions must have shape [H, S, A, B, S], not {shape}{hint}")
    horizon, states, _, columns, _ = shape
    rewards = validate.numeric("rewards", rewards, shape[:4], shape, axes="[H, S, A, B]")
    max_mask = validate.mask("max_mask", max_mask, shape[:3], "[H, S, A]")
    min_mask = validate.mask("min_mask", min_mask, (horizon, states, columns), "[H, S, B]")
    joint_actions = int(max_mask.sum(-1).ravel() @ min_mask.sum(-1).ravel())
    checks.game_fits("the game", horizon * states, joint_actions, SMALLER)
    legal, by_outcome = max_mask[..., :, None] & min_mask[..., None, :], rewards.ndim == 5
    if not is_traced(transitions):
        given, hint = legal & transitions.any(-1), ". A row of zeros ends the episode"
        validate.distributions("transitions", transitions, given[..., None], hint=hint)
    validate.finite("rewards", rewards, legal[..., None] if by_outcome else legal, horizon)
    initial = validate.initial(initial, states)

    stuck = ~legal.any(axis=(2, 3))
    masks = _or_idle(max_mask, stuck), _or_idle(min_mask, stuck)
    cells = np.nonzero(masks[0][..., :, None] & masks[1][..., None, :])  # [E] each
    real, following = legal[cells][:, None], cells[0][:, None] + 1
    goes_on = following < horizon
    targets, chances = _support(transitions[cells], real if by_outcome else real & goes_on)
    ends = chances.sum(-1, keepdims=True) == 0
    chances = namespace(chances).where(ends, np.arange(targets.shape[-1]) == 0, chances)
    # A traced probability of 0 keeps its successor, on which the gradient depends.
    goes_on = goes_on & ~ends & (is_traced(chances) or chances > 0)
    successors = namespace(chances).where(goes_on, following * states + targets, END)
    xp = namespace(transitions, rewards)
    paid = rewards[(*(i[:, None] for i in cells), targets)] if by_outcome else rewards[cells]
    paid = xp.where(real, validate.floats(paid.reshape(len(real), -1)), 0)
    outcomes = successors.ravel(), chances.ravel(), xp.broadcast_to(paid, targets.shape).ravel()
    supports = np.full(len(targets), targets.shape[1])
    parts = _edge_list(*masks, supports, outcomes, initial).lay_out([states] * horizon)

    if not is_traced(transitions, initial):
        layout = parts["layout"]
        reached = returns.reachable(layout, parts["successors"], chances > 0, initial > 0)
        problem = "is reachable but has no legal action: set one in both max_mask and min_mask"
        refuse(reached.reshape(stuck.shape) & stuck, _STATE, problem)
        if by_outcome and not is_traced(rewards):
            ending = (real & ends)[:, 0] & reached[layout.edge_nodes]
            _warn_of_dropped_rewards(rewards, tuple(axis[ending] for axis in cells))
    if return_bounds is None:
        counts = real & (chances > 0)
        least, most = xp.where(counts, paid, np.inf).min(), xp.where(counts, paid, -np.inf).max()
        return parts | {"return_bounds": validate.loose_bounds(least, most, horizon)}
    bounds = validate.bounds_of(
        parts, return_bounds, lambda node: f"{_STATE}{list(divmod(int(node), states))}"
    )
    return parts | {"return_bounds": bounds}


def _support(rows: Any, kept: np.ndarray) -> tuple[np.ndarray, Any]:
    """Shorten `[E, S]` distributions to `[E, K]` states and their probabilities.

    Rows are filled up with states of probability 0, whose rewards are part of a stored game's
    digest.
    """
    if is_traced(rows):  # the support is unknown, so it is every state
        return np.broadcast_to(np.arange(rows.shape[-1]), rows.shape), jnp.where(kept, rows, 0)
    rows = np.where(kept, rows, 0)
    width = max(1, (rows > 0).sum(-1).max())
    checks.game_fits("the game", 0, len(rows) * int(width), SMALLER)
    targets = np.argsort(rows == 0, axis=-1, kind="stable")[:, :width]
    return targets, np.take_along_axis(rows, targets, axis=-1)


def _warn_of_dropped_rewards(
    rewards: np.ndarray,  # [H, S, A, B, S]
    endings: tuple[np.ndarray, ...],  # the indices of the rows of zeros that play can reach
) -> None:
    """Warn of rewards on an ending that are ignored, as only that for state 0 is paid."""
    rows = rewards[endings]
    dropped = (rows != 0) & (rows != rows[:, :1])
    if dropped.any():
        row, state = map(int, np.argwhere(dropped)[0])
        index = [int(axis[row]) for axis in endings]
        warnings.warn(
            f"transitions{index} is all zeros, so it ends the episode and pays "
            f"rewards{[*index, 0]} = {rows[row, 0]:g}, which drops rewards{[*index, state]} = "
            f"{rows[row, state]:g}. Fill that row of rewards with what the ending pays, or use "
            "Game.from_stationary with terminal=.",
            stacklevel=5,
        )


def _or_idle(mask: np.ndarray, stuck: np.ndarray) -> np.ndarray:
    """Give the states without a legal move action 0, so that they keep their numbers."""
    return np.where(stuck[..., None], np.arange(mask.shape[-1]) == 0, mask)


def _edge_list(
    max_mask: np.ndarray,  # [..., A]
    min_mask: np.ndarray,  # [..., B]
    supports: np.ndarray,  # [E]
    outcomes: Iterable[Any],  # [O] each: successors, probabilities and rewards
    initial: Any,
) -> EdgeList:
    rows, columns = max_mask.sum(-1).ravel(), min_mask.sum(-1).ravel()
    successors, chances, paid = outcomes
    actions = max_mask.nonzero()[-1], min_mask.nonzero()[-1]
    counts = max_mask.shape[-1], min_mask.shape[-1]
    return EdgeList(
        rows, columns, supports, successors, chances, paid, initial, None, actions, counts
    )


def read_stationary(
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
    if not is_traced(initial):
        initial = initial / initial.sum(dtype=float)
    legal = max_mask[:, :, None] & min_mask[:, None, :] & ~ends[:, None, None]
    cells, targets, chances = _entries(transitions, legal.ravel())
    if not is_traced(chances):
        problem = (
            "is all zeros. If the action is not available, make it false in max_mask or "
            "min_mask; if the episode ends in that state, make it true in terminal"
        )
        supports = np.bincount(cells, minlength=legal.size)
        refuse(legal & (supports.reshape(shape) == 0), "transitions", problem)
    stuck = ~legal.any(axis=(1, 2))
    _check_dead_ends(stuck & ~ends, targets, chances, initial)

    # The one action of a stuck state ends play, and pays nothing.
    idle = np.flatnonzero(stuck) * rows * columns
    order = np.argsort(np.r_[cells, idle], kind="stable")

    def with_idle(values: Any, value: float) -> Any:
        return namespace(values).append(values, np.full(len(idle), value, values.dtype))[order]

    paid = rewards[cells] if rewards.ndim == 1 else rewards[cells, targets] if len(cells) else cells
    successors = np.where(ends[targets], END, targets)
    outcomes = map(with_idle, (successors, chances, validate.floats(paid)), (END, 1, 0))
    masks = _or_idle(max_mask, stuck), _or_idle(min_mask, stuck)
    supports = np.unique(np.r_[cells, idle], return_counts=True)[1]
    return _edge_list(*masks, supports, outcomes, initial)


def _tables(
    transitions: Any, rewards: Any, max_mask: Any, min_mask: Any
) -> tuple[Any, Any, tuple[int, ...]]:
    """Flatten transitions to `[S * A * B, S]` and rewards alike, and find `(S, A, B)`."""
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
    if is_traced(transitions):  # the support is unknown, so it is every state
        cells, targets = np.broadcast_to(legal[:, None], transitions.shape).nonzero()
    else:
        cells, targets = np.nonzero(~_is_zero(transitions) & legal[:, None])
    return cells, targets, transitions[cells, targets].astype(float)


def _is_zero(chances: np.ndarray) -> np.ndarray:
    return (chances >= validate.ALMOST_ZERO) & (chances <= 0)


def _check_dead_ends(dead: np.ndarray, targets: np.ndarray, chances: Any, initial: Any) -> None:
    """Refuse a state that play can reach, but that has no action and is not terminal."""
    entered = np.zeros(len(dead), bool)
    if not is_traced(chances):
        entered[targets] = True
    if not is_traced(initial):
        entered |= initial > 0
    problem = (
        "can be reached but has no legal action: set one in both max_mask and min_mask, or make "
        "it true in terminal"
    )
    refuse(dead & entered, "the state ", problem)
