"""What `Game.from_dense` refuses. Traced arrays are checked for their shape alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from sejax.checks import is_traced

# Wide enough for probabilities and returns that were computed in float32.
ROUNDING = 1e-5


def refuse(wrong: np.ndarray, name: str, problem: str, values: Any = None) -> None:
    """Raise for the first true entry of `wrong`; `problem` may show its `{value}`."""
    if wrong.any():
        index = tuple(map(int, np.unravel_index(wrong.argmax(), wrong.shape)))
        value = None if values is None else values[index]
        raise ValueError(f"{name}{list(index) or ''} {problem.format(value=value)}")


def one_game(caller: str, game: Any) -> None:
    if is_traced(game):
        raise ValueError(f"{caller} needs the game's numbers: call it outside jit, vmap and grad")
    if game.rewards.ndim != 2:
        raise ValueError(
            f"{caller} takes one game, not a batch: pick one with "
            "jax.tree.map(lambda table: table[0], games)"
        )


def numeric(name: str, values: Any, *shapes: tuple[int, ...], axes: str = "") -> Any:
    """`values` as an array of real numbers, with one of `shapes` if any are given."""
    if is_traced(values):
        values = jnp.asarray(values)
    else:
        try:
            values = np.asarray(values)
        except ValueError as error:
            raise ValueError(f"{name} is ragged: pad it to a rectangular array") from error
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{name} must hold real numbers, not {values.dtype}")
        if values.dtype.kind == "f":  # JAX takes neither long doubles nor another byte order
            values = values.astype(np.float32 if values.itemsize <= 4 else float, copy=False)
    if shapes and values.shape not in shapes:
        raise ValueError(f"{name} must have shape {axes} = {shapes[0]}, not {values.shape}")
    return values


def mask(name: str, values: Any, shape: tuple[int, ...], axes: str) -> np.ndarray:
    if values is None:
        return np.ones(shape, bool)
    if is_traced(values):
        raise ValueError(f"{name} sets the size of arrays, so it cannot be traced: use NumPy")
    values = numeric(name, values, shape, axes=axes)
    refuse((values != 0) & (values != 1), name, "is {value}: use true for a legal action", values)
    return values.astype(bool)


def finite(name: str, values: Any, legal: np.ndarray) -> None:
    if not is_traced(values):
        legal = legal.reshape(legal.shape + (1,) * (values.ndim - legal.ndim))
        refuse(legal & np.isnan(values), name, "is NaN: give a number, or mask the action")
        refuse(legal & np.isinf(values), name, "is {value}: give a finite number", values)


def representable(name: str, values: Any, legal: np.ndarray, steps: int = 1) -> None:
    """Finite, and so small that the difference of two sums of `steps` of them is finite in JAX."""
    finite(name, values, legal)
    if not is_traced(values) and values.dtype.kind == "f":
        dtype = jnp.result_type(values)
        problem = f"is {{value:.7g}}, so returns could overflow {dtype}: choose a larger unit"
        legal = legal.reshape(legal.shape + (1,) * (values.ndim - legal.ndim))
        refuse(legal & (abs(values) > np.finfo(dtype).max / (2 * steps)), name, problem, values)


def transitions(values: Any, legal: np.ndarray) -> None:
    if is_traced(values):
        return
    finite("transitions", values, legal)
    refuse(
        legal[..., None] & (values < 0), "transitions", "is {value}, a negative probability", values
    )
    sums = values.sum(-1, dtype=float, where=legal[..., None])
    problem = "sums to {value:.7g}: make it sum to 1, or to 0 to end the episode"
    refuse((sums != 0) & (abs(sums - 1) > ROUNDING), "transitions", problem, sums)


def initial(values: Any, states: int) -> Any:
    """The distribution of the first state, `[S]`."""
    values = numeric("initial", values, (states,), (), axes="[S]")
    if values.ndim == 0:
        if not is_traced(values) and values not in np.arange(states):
            raise ValueError(f"initial is {values}: give a state from 0 to {states - 1}")
        return values == np.arange(states)
    if not is_traced(values):
        refuse(np.isnan(values), "initial", "is NaN: give a probability")
        refuse(values < 0, "initial", "is {value}, a negative probability", values)
        if abs(values.sum(dtype=float) - 1) > ROUNDING:
            raise ValueError(f"initial sums to {values.sum():.7g}: make it sum to 1")
    return values


def return_bounds(values: Any) -> tuple[Any, Any]:
    low, high = values = numeric("return_bounds", values, (2,), axes="[2]")
    if is_traced(values):
        return low, high
    if not (np.isfinite(low) and np.isfinite(high) and low <= high):
        raise ValueError(f"return_bounds must be finite, the lower first, not ({low}, {high})")
    representable("return_bounds", values, np.ones(2, bool))
    return low, high


def play(
    possible: np.ndarray,  # [H, S, A, B, S], the outcomes of legal actions
    rewards: Any,  # [H, S, A, B, S]
    legal: np.ndarray,  # [H, S, A, B]
    start: np.ndarray,  # [S]
    bounds: tuple[Any, Any] | None,
) -> None:
    """Every state that play can reach has an action, and returns within the bounds."""
    reachable = np.zeros(legal.shape[:2], bool)
    reachable[0] = start > 0
    for step in range(len(legal) - 1):
        reachable[step + 1] = possible[step, reachable[step]].any(axis=(0, 1, 2))
    problem = "is reachable but has no legal action: set one in both max_mask and min_mask"
    refuse(reachable & ~legal.any(axis=(2, 3)), "the state at [step, state] = ", problem)
    if bounds is not None and not is_traced(rewards, bounds):
        largest = functools.partial(_largest_returns, possible, rewards, legal)
        returns("the state at [step, state] = ", reachable, largest, bounds)


def returns(
    name: str,
    reachable: np.ndarray,
    largest: Callable[[int], np.ndarray],  # the most that `sign * return` can be from each state
    bounds: tuple[Any, Any],
) -> None:
    low, high = map(float, bounds)
    slack = ROUNDING * max(abs(low), abs(high))
    problem = f"can return {{value:.7g}}, outside return_bounds ({low:.7g}, {high:.7g}): widen them"
    for sign, bound in ((-1, low), (1, high)):
        furthest = largest(sign)
        refuse(reachable & (furthest > sign * bound + slack), name, problem, sign * furthest)


def _largest_returns(
    possible: np.ndarray, rewards: np.ndarray, legal: np.ndarray, sign: int
) -> np.ndarray:
    """`[H, S]`: the most that `sign * return` can be from each state."""
    largest = np.zeros((len(legal) + 1, legal.shape[1]))
    for step in reversed(range(len(legal))):
        gains = sign * rewards[step].astype(float)
        onward = np.where(possible[step], gains + largest[step + 1], -np.inf).max(-1)
        returns = np.where(possible[step].any(-1), onward, gains[..., 0])
        largest[step] = np.where(legal[step], returns, -np.inf).max(axis=(1, 2))
    return largest[:-1]
