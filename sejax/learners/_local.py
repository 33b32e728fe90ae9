"""What a `local` learner's methods can count on, whoever calls them.

They are traced for one of the two executors, may use float64, and get each stage at its own
size.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax._compile import execution
from sejax._support import compat, indexing
from sejax.model.episode import Step, idle_step
from sejax.model.game import Game
from sejax.model.stage import Stage, Strategies, at_own_size, group_of, stage_or_end

METHODS = ("init", "explore", "exploration_weights", "observe", "plan", "strategies", "bounds")

F = TypeVar("F", bound=Callable[..., Any])


def jit_by_class(function: F, **options: Any) -> F:
    """Apply `jax.jit` to a function of a learner, with a separate cache for each class of learner.

    In one cache, JAX 0.10 now and then takes a class for another that has the same fields.
    """

    @functools.lru_cache(maxsize=256)
    def jitted(types: tuple[type, ...]) -> Any:
        return jax.jit(functools.partial(function), **options)

    @functools.wraps(function)
    def call(learner: Any, *arguments: Any, **named: Any) -> Any:
        return jitted(compat.node_types(learner))(learner, *arguments, **named)

    return cast(F, call)


def runs_batched(learner: Any) -> bool:
    """Choose the executor: true for the batched one, and false for the sequential one."""
    return not learner.local or getattr(learner, "planner", "auto") == "full"


def prepared(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(learner: Any, *arguments: Any, **named: Any) -> Any:
        if not learner.local:
            return method(learner, *arguments, **named)
        bound = functools.partial(method, learner)
        if named:
            arguments = _positional(bound, arguments, named)
        if execution.is_chosen():
            return _at_own_size(name, bound, *arguments)
        if name not in ("init", "bounds"):
            return _compiled(learner, name, method, *arguments)
        with execution.tracing(runs_batched(learner)):
            results = bound(*arguments)
            return results if name == "init" else narrowed(arguments[0], results)

    return wrapper


@functools.partial(jit_by_class, static_argnums=(1, 2))
def _compiled(learner: Any, name: str, method: Callable[..., Any], *arguments: Any) -> Any:
    """Call a method from outside of a run, as a kernel of its own."""

    def call(learner: Any, game: Game, *rest: Any) -> Any:
        results = _at_own_size(name, functools.partial(method, learner), game, *rest)
        return results if name in ("observe", "plan") else narrowed(game, results)

    return execution.run_kernel(call, runs_batched(learner))(learner, *arguments)


def narrowed(game: Game, results: Any) -> Any:
    """Convert float64 results to the type of the game's rewards, for users to receive."""
    return jax.tree.map(
        lambda x: x.astype(game.rewards.dtype) if getattr(x, "dtype", None) == jnp.float64 else x,
        results,
    )


def resized(weights: Array, shape: tuple[int, ...]) -> Array:
    """`weights` with more or less padding."""
    extra = [(0, new - old, 0) for new, old in zip(shape, weights.shape, strict=True)]
    return lax.pad(weights, jnp.zeros((), weights.dtype), extra)


def resized_strategies(played: Any, stage: Stage) -> Strategies:
    pairs = zip(played, stage.shape[:2], strict=True)
    return Strategies(*(resized(jnp.asarray(weights), (size,)) for weights, size in pairs))


def _positional(method: Callable[..., Any], arguments: Any, named: dict[str, Any]) -> Any:
    call = inspect.signature(method).bind(*arguments, **named)
    call.apply_defaults()
    return call.args


def _at_own_size(name: str, method: Callable[..., Any], game: Game, *arguments: Any) -> Any:
    if name == "observe":
        return _observe(method, game, *arguments)
    if name not in ("explore", "exploration_weights", "strategies") or arguments[1].shape.is_group:
        return method(game, *arguments)
    state, stage, *rest = arguments

    def call(own: Stage) -> Any:
        result = method(game, state, own, *rest)
        if name == "explore":
            return jnp.int32(result)
        if name == "strategies":
            played = resized_strategies(result, stage)
            return Strategies(*(weights.astype(game.rewards.dtype) for weights in played))
        return resized(result, stage.shape[:2]).astype(game.rewards.dtype)

    return at_own_size(game.layout, stage.node, call)


def _observe(observe: Callable[..., Any], game: Game, state: Any, step: Step) -> Any:
    if step.stage is not None and step.stage.shape.is_group:
        return observe(game, state, step)

    def observed(step: Step, state: Any) -> Any:
        return observe(game, state, step)

    bare = dataclasses.replace(step, stage=None, discount=game.discount)  # type: ignore[arg-type]
    for group, shape in enumerate(game.layout.groups):
        # At every other size the learner sees a step past the end.
        fits = group_of(game.layout, step.node) == group
        own = indexing.select(fits, bare, idle_step(game))
        own = dataclasses.replace(own, stage=stage_or_end(game.layout, own.node, shape))
        state = execution.only_if(fits, functools.partial(observed, own), state)
    return state
