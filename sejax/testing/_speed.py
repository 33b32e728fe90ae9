"""What keeps a learner off the fast path, read from its traced program."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxprs_in_params
from jax.typing import ArrayLike

from sejax._compile import execution, lowering
from sejax._compile.kernel import without_tracers
from sejax._compile.stablehlo import Untranslatable
from sejax.learners import Learner
from sejax.model.episode import idle_step
from sejax.model.game import Game
from sejax.model.layout import Layout
from sejax.model.noise import Noise
from sejax.model.stage import Stage, stage_of

_STATES = 4099  # at least, so that no state's own array is as long as a table
_TOUCH_A_PART = "dynamic_slice", "dynamic_update_slice", "slice", "gather", "scatter"
_COST_NOTHING = "reshape", "squeeze", "optimization_barrier", "stop_gradient"


class SlowLearnerWarning(UserWarning):
    """The warning by which `check_learner` says that a correct learner could be many times faster.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", sejax.testing.SlowLearnerWarning)
    """


@dataclasses.dataclass(frozen=True, repr=False)
class _Watched(Game):
    widened: list[ArrayLike] = dataclasses.field(default_factory=list)

    def stage(self, node: ArrayLike) -> Stage:
        self.widened.append(node)
        return super().stage(node)


def hindrances(learner: Learner, game: Game) -> list[str]:
    """List what makes a learner slow, as one sentence for each cause and its remedy."""
    if not learner.local:
        return [
            "It does not set `local = True`, so every state is padded to the widest, and each "
            "evaluation asks for them all. docs/how-to/own-learner.md says what that promises."
        ]
    found: list[str] = []
    layout = _enlarged(game.layout)

    def inspect(tables: tuple[Array, Array, Array], key: Array) -> None:
        large = _Watched(layout, *tables, game.initial, game.return_bounds, None, None)
        large = dataclasses.replace(large, width_marker=game.width_marker)
        state = learner.init(large, key)
        for name, method in _methods(learner, large, Noise.from_key(key)):
            large.widened.clear()
            traced, _ = without_tracers(jax.make_jaxpr(method)(state))
            found.extend(_in_program(name, traced, layout))
            if large.widened:
                found.append(
                    f"`{name}` calls `game.stage`, which pads a state to the widest. Use the stage "
                    "that you are given, or `step.stage`."
                )

    def longer(table: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((layout.padded_edges, table.shape[1]), table.dtype)

    tables = longer(game.successors), longer(game.probabilities), longer(game.rewards)
    with execution.tracing(batched=False):
        jax.eval_shape(inspect, tables, jax.random.key(0))
    return [*dict.fromkeys(found)]


def _methods(
    learner: Learner, game: Game, noise: Noise
) -> Iterator[tuple[str, Callable[[Any], Any]]]:
    def at(stage: Stage) -> Iterator[tuple[str, Callable[[Any], Any]]]:
        step = idle_step(game)._replace(stage=stage)
        yield "explore", lambda state: learner.explore(game, state, stage, noise)
        yield "observe", lambda state: learner.observe(game, state, step)
        yield "strategies", lambda state: learner.strategies(game, state, stage)

    for shape in game.layout.groups:
        yield from at(stage_of(game.layout, jnp.int32(0), shape))
    yield "plan", functools.partial(learner.plan, game)


def _in_program(name: str, traced: Any, layout: Layout) -> Iterator[str]:
    def is_table(var: Any) -> bool:
        return max(getattr(var.aval, "shape", ()), default=0) >= layout.end

    if not traced.out_avals:
        return
    try:
        translation = lowering.translated(traced, tuple(range(len(traced.out_avals))))
    except Untranslatable as error:
        yield f"`{name}` uses {error}, which no kernel can hold, so XLA interprets the whole run."
        return
    whole = {
        equation.primitive.name
        for equation in _plain_equations(traced.jaxpr)
        if any(map(is_table, (*equation.invars, *equation.outvars)))
        and not equation.primitive.name.startswith(_TOUCH_A_PART + _COST_NOTHING)
    }
    if whole:
        listed = ", ".join(f"`{one}`" for one in sorted(whole))
        yield (
            f"`{name}` applies {listed} to a whole table, so its cost grows with the game. "
            "Read a state's entries first, compute on those, and write them back."
        )
        return
    # The state's arrays are the last arguments.
    first, aliases = len(traced.in_avals) - len(traced.out_avals), translation.aliases.items()
    moved = [traced.out_avals[new].size for old, new in aliases if old != first + new]
    # Outside of its loops, planning may queue every state.
    sizes = [size for depth, size in translation.copied if depth or name != "plan"]
    sizes += moved * (name in ("observe", "plan"))
    if max(sizes, default=0) >= layout.end:
        yield (
            f"`{name}` keeps one table in another's place, or needs a table's old entries after "
            "its new ones. Either copies the table each time."
        )


def _plain_equations(jaxpr: Any) -> Iterator[Any]:
    """A jaxpr's equations, with those of its loops, branches and calls in their places."""
    for equation in jaxpr.eqns:
        bodies = [*jaxprs_in_params(equation.params)]
        if not bodies or equation.primitive.name.startswith("scatter"):
            yield equation
        for body in bodies:
            yield from _plain_equations(body)


def _enlarged(layout: Layout) -> Layout:
    """Make a larger layout with the same kinds of state, so that whole tables stand out."""
    copies = math.ceil(_STATES / layout.end)
    rows, columns = (np.repeat(counts, copies) for counts in (layout.rows, layout.columns))
    return Layout(
        layout.layer_sizes * copies,
        rows,
        columns,
        None,
        None,
        None,
        layout.discount,
        layout.mean_length,
    )
