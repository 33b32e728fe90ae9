"""What every format refuses, and in which words. Of a traced array, only the shape is checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sejax._support import checks
from sejax._support.checks import is_traced
from sejax._support.messages import brief, not_one
from sejax.model import returns

# Probabilities and returns that were computed in float32 pass, and so does 0.33333 for a third.
ROUNDING = 1.001e-5
# `1 - p - q` can fall below 0 by rounding. A probability from here to 0 is 0.
ALMOST_ZERO = -2e-7
_UNBOUNDED = -np.inf, np.inf


def namespace(*values: Any) -> Any:
    """NumPy, which keeps float64 and compiles nothing, or JAX's if a value is traced."""
    return jnp if is_traced(*values) else np


def not_finite(reward: float) -> str:
    if np.isnan(reward):
        return "NaN: give a number, or mask the action"
    return f"{reward}: give a finite number. To forbid an action, mask it or leave it out"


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
    values = checks.real_array(name, values)
    if shapes and values.shape not in shapes:
        raise ValueError(f"{name} must have shape {axes} = {shapes[0]}, not {values.shape}")
    return values


def floats(values: Any) -> Any:
    return values if values.dtype.kind == "f" else values.astype(float)


def mask(
    name: str, values: Any, shape: tuple[int, ...], axes: str, meaning: str = "a legal action"
) -> np.ndarray:
    if values is None:
        return np.ones(shape, bool)
    if is_traced(values):
        raise ValueError(f"{name} sets the size of arrays, so it cannot be traced: use NumPy")
    values = numeric(name, values)
    if values.shape != shape:
        raise ValueError(
            f"{name} must have shape {axes} = {shape}, not {values.shape}: true for {meaning}"
        )
    refuse((values != 0) & (values != 1), name, f"is {{value}}: use true for {meaning}", values)
    return values.astype(bool)


def finite(name: str, values: Any, legal: Any = True, steps: float = 1) -> None:
    """Refuse numbers that are not finite, or so large that sums of `steps` of them overflow."""
    if is_traced(values) or values.dtype.kind != "f":
        return
    if (wrong := legal & ~np.isfinite(values)).any():
        refuse(wrong, name, f"is {not_finite(values[wrong][0])}")
    dtype = jnp.result_type(values)
    problem = f"is {{value:.7g}}, so returns could overflow {dtype}: choose a larger unit"
    refuse(legal & (abs(values) > np.finfo(dtype).max / (2 * steps)), name, problem, values)


def distributions(
    name: str,
    values: Any,  # [..., outcomes]
    checked: Any = True,  # [..., 1], the rows that count
    least: float = 0,
    hint: str = "",  # for a wrong sum
) -> None:
    """Refuse rows that are not probability distributions."""
    if is_traced(values):
        return
    refuse(checked & np.isnan(values), name, "is NaN: give a probability")
    refuse(checked & (values < least), name, "is {value}, a negative probability", values)
    sums = values.sum(-1, dtype=float, where=checked, keepdims=True)
    if (wrong := checked & (abs(sums - 1) > ROUNDING)).any():
        refuse(wrong[..., 0], name, f"sums to {not_one(sums[wrong][0])}{hint}")


def game(built: Any) -> None:
    """Check the numbers of a finished game, as its constructor does unless they are traced."""
    one_game("a sweep", built)
    keys = "successors", "probabilities", "rewards"
    parts = {name: np.asarray(getattr(built, name))[: built.num_edges] for name in keys}
    parts |= {"layout": built.layout, "initial": initial(built.initial, len(built.initial))}
    tables(parts, np.array(built.return_bounds), ALMOST_ZERO)


def tables(parts: dict[str, Any], declared: Any, least: float = 0) -> tuple[Any, Any]:
    """Check a game's `[E, K]` tables and its `declared` return bounds, and return those."""
    finite("rewards", parts["rewards"])
    distributions("probabilities", parts["probabilities"], least=least)
    return bounds_of(parts, declared, lambda node: f"the state [{node}]")


def initial(values: Any, states: int) -> Any:
    """The distribution of the first state, `[S]`."""
    values = numeric("initial", values, (states,), (), axes="[S]")
    if values.ndim == 0:
        if not is_traced(values) and values not in np.arange(states):
            raise ValueError(f"initial is {values}: give a state from 0 to {states - 1}")
        return values == np.arange(states)
    distributions("initial", values)
    return values


def _return_bounds(values: Any) -> tuple[Any, Any]:
    low, high = values = numeric("return_bounds", values, (2,), axes="[2]")
    if not is_traced(values) and not -np.inf < low <= high < np.inf:
        raise ValueError(f"return_bounds must be finite, the lower first, not ({low}, {high})")
    finite("return_bounds", values)
    return low, high


class Clock(NamedTuple):
    """How a game's episodes are limited. Each part is None unless the user gave it."""

    horizon: int | None = None
    discount: float | None = None
    effective_horizon: float | None = None


def clock(horizon: Any, discount: Any, effective_horizon: Any = None) -> Clock:
    """Check these arguments of a constructor, and convert them to Python's numbers."""
    if 0 < (checks.real(horizon) or 0) < 1:
        raise ValueError(f"horizon counts steps. For a discount, write discount={horizon}")
    if horizon is not None:
        checks.whole_number("horizon", horizon)
    if is_traced(discount):
        raise ValueError("discount is part of a game's layout, so it cannot be traced")
    weight = 1.0 if discount is None else checks.real(discount)
    if weight is None or isinstance(discount, bool) or not 0 <= weight <= 1:
        raise ValueError(f"discount must be a number from 0 to 1, not {brief(discount)}")
    steps = checks.real(effective_horizon)
    if effective_horizon is not None:
        if discount is None or weight < 1 or horizon is not None:
            raise ValueError("effective_horizon is only for discount=1 without a horizon: drop it")
        if steps is None or isinstance(effective_horizon, bool) or not 1 <= steps < np.inf:
            raise ValueError(
                f"effective_horizon must be a number of at least 1, not {brief(effective_horizon)}"
            )
    return Clock(horizon and int(horizon), None if discount is None else weight, steps)


def bounds_of(
    parts: dict[str, Any],  # `assemble`'s arguments, with tables [E, K]
    declared: Any,
    describe: Callable[[int], str],  # a node
) -> tuple[Any, Any]:
    """The `declared` return bounds if they hold wherever play can go, or else the tightest.

    With a discount of 1 they are infinite by default, and a loop that pays may pass them.
    """
    layout, successors = parts["layout"], parts["successors"]
    if layout.discount == 1 and (declared is None or _is_unbounded(declared)):
        return _UNBOUNDED
    declared = None if declared is None else _return_bounds(declared)
    rewards, chances, starts = parts["rewards"], parts["probabilities"], parts["initial"]
    steps = layout.horizon if layout.discount in (None, 1) else 1 / (1 - layout.discount)
    if is_traced(rewards, chances, starts, declared):
        paid = jnp.where(chances > 0, rewards, rewards[0, jnp.argmax(chances[0])])
        return declared or loose_bounds(paid.min(), paid.max(), steps)

    possible, dtype = chances > 0, jnp.result_type(rewards, jnp.float32)
    edge = np.where(possible, abs(rewards), 0).max(-1).argmax()
    if (largest := abs(rewards[edge]).max()) > float(np.finfo(dtype).max) / (2 * steps):
        raise ValueError(
            f"{describe(layout.edge_nodes[edge])} has a reward of size {largest:.7g}, so returns "
            f"could overflow {dtype}: choose a larger unit, or mask a forbidden action"
        )
    reached = returns.reachable(layout, successors, possible, starts > 0)
    lowest, highest = (
        returns.extreme_return(layout, successors, possible, sign * rewards.astype(float), reached)
        for sign in (-1, 1)
    )
    if declared is None:
        return 0 - lowest.bound, highest.bound
    low, high = map(float, declared)
    for extreme, sign, bound in ((lowest, -1, low), (highest, 1, high)):
        is_endless = layout.discount == 1 and extreme.attained > layout.end * largest
        if not is_endless and extreme.attained > sign * bound + ROUNDING * max(abs(low), abs(high)):
            raise ValueError(
                f"{describe(extreme.node)} can return {sign * extreme.attained:.7g}, outside "
                f"return_bounds ({low:.7g}, {high:.7g}): widen them"
            )
    return declared


def _is_unbounded(declared: Any) -> bool:
    return not is_traced(declared) and np.array_equal(declared, _UNBOUNDED)


def loose_bounds(least: Any, most: Any, steps: float) -> tuple[Any, Any]:
    """Bound the sum of 1 to `steps` rewards, each of which is from `least` to `most`."""
    xp = namespace(least, most)
    return xp.minimum(least, steps * least), xp.maximum(most, steps * most)
