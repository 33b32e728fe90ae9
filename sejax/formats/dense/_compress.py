"""From dense arrays to the edges that exist."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from sejax import checks
from sejax.checks import is_traced
from sejax.formats import validate
from sejax.model import returns
from sejax.model.layout import Layout

_STATE = "the state at [step, state] = "


def compress(
    transitions: Any, rewards: Any, initial: Any, max_mask: Any, min_mask: Any, return_bounds: Any
) -> dict[str, Any]:
    """Check `Game.from_dense`'s arguments, and turn them into `assemble`'s."""
    transitions = validate.numeric("transitions", transitions)
    shape = transitions.shape
    if len(shape) != 5 or shape[1] != shape[4] or 0 in shape:
        hint = ". For arrays without a step, use Game.from_stationary" * (len(shape) == 4)
        raise ValueError(f"transitions must have shape [H, S, A, B, S], not {shape}{hint}")
    horizon, states, rows, columns, _ = shape
    rewards = validate.numeric("rewards", rewards, shape[:4], shape, axes="[H, S, A, B]")
    max_mask = validate.mask("max_mask", max_mask, shape[:3], "[H, S, A]")
    min_mask = validate.mask("min_mask", min_mask, (horizon, states, columns), "[H, S, B]")
    joint_actions = int(max_mask.sum(-1).ravel() @ min_mask.sum(-1).ravel())
    checks.game_fits("the game", horizon * states, joint_actions, "Use fewer states or actions.")
    legal = max_mask[..., :, None] & min_mask[..., None, :]
    validate.transitions(transitions, legal)
    validate.representable("rewards", rewards, legal, horizon)
    initial = validate.initial(initial, states)
    by_outcome = rewards.ndim == 5
    rewards = rewards if by_outcome else rewards[..., None]

    # A state without actions is unreachable. It keeps its number, and one action that ends play.
    stuck = ~legal.any(axis=(2, 3))[..., None]
    max_mask = np.where(stuck, np.arange(rows) == 0, max_mask)
    min_mask = np.where(stuck, np.arange(columns) == 0, min_mask)
    layout = Layout(
        np.full(horizon, states),
        max_mask.sum(-1).ravel(),
        min_mask.sum(-1).ravel(),
        np.nonzero(max_mask)[-1],
        np.nonzero(min_mask)[-1],
        (rows, columns),
    )
    edges = np.nonzero(max_mask[..., :, None] & min_mask[..., None, :])
    real, last = legal[edges][:, None], edges[0][:, None] == horizon - 1

    xp: Any = jnp if is_traced(transitions) else np
    goes_on = real if by_outcome else real & ~last
    targets, probabilities = _support(transitions[edges], goes_on)
    ends = probabilities.sum(-1, keepdims=True) == 0
    following = (edges[0][:, None] + 1) * states + targets
    probabilities = xp.where(ends, np.arange(targets.shape[-1]) == 0, probabilities)
    # A traced probability of 0 keeps its successor, on which the gradient depends.
    is_padding = False if is_traced(transitions) else probabilities == 0
    successors = xp.where(ends | last | is_padding, layout.end, following)
    if not is_traced(transitions, initial):
        reached = returns.reachable(layout, successors, probabilities > 0, initial > 0)
        problem = "is reachable but has no legal action: set one in both max_mask and min_mask"
        validate.refuse(reached.reshape(stuck.shape[:2]) & stuck[..., 0], _STATE, problem)
        if by_outcome and not is_traced(rewards):
            ending = (real & ends)[:, 0] & reached[layout.edge_nodes]
            _warn_of_dropped_rewards(rewards, tuple(axis[ending] for axis in edges))

    xp = jnp if is_traced(transitions, rewards) else np
    rewards = xp.where(real, rewards[edges], 0)
    if by_outcome:
        rewards = xp.take_along_axis(rewards, targets, axis=-1)
    if rewards.dtype.kind != "f":
        rewards = rewards.astype(float)
    parts = {
        "layout": layout,
        "successors": successors,
        "probabilities": probabilities,
        "rewards": xp.broadcast_to(rewards, targets.shape),
        "initial": initial,
    }
    if return_bounds is None:
        paid = real & (probabilities > 0)
        least, most = xp.where(paid, rewards, np.inf).min(), xp.where(paid, rewards, -np.inf).max()
        return parts | {"return_bounds": validate.loose_bounds(least, most, horizon)}
    bounds = validate.bounds_of(
        parts, return_bounds, lambda node: f"{_STATE}{list(divmod(int(node), states))}"
    )
    return parts | {"return_bounds": bounds}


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
            stacklevel=4,
        )


def _support(rows: Any, kept: np.ndarray) -> tuple[np.ndarray, Any]:
    """`[E, S]` distributions as `[E, K]` states and their probabilities."""
    if is_traced(rows):  # the support is unknown, so it is every state
        return np.broadcast_to(np.arange(rows.shape[-1]), rows.shape), jnp.where(kept, rows, 0)
    rows = np.where(kept, rows, 0)
    width = max(1, (rows > 0).sum(-1).max())
    checks.game_fits("the game", 0, len(rows) * int(width), "Use fewer states or actions.")
    targets = np.argsort(rows == 0, axis=-1, kind="stable")[:, :width]
    return targets, np.take_along_axis(rows, targets, axis=-1)
