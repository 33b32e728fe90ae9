"""Conformance checks for learners and game families. Those of sejax pass them too."""

import dataclasses
import functools
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import chex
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
from sejax.learners._local import jit_by_class, runs_batched
from sejax.model.episode import Step, idle_step
from sejax.model.game import Game, assemble
from sejax.model.layout import Layout, ranks
from sejax.model.noise import Noise
from sejax.model.stage import Stage, stage_of
from sejax.planning import solve
from sejax.training import Run
from sejax.training.run import check_arguments, train_with

__all__ = ["SlowLearnerWarning", "check_family", "check_learner"]

_TOLERANCE = 1e-4
_EPISODES = 60
_STATES = 4099  # at least, so that no state's own array is as long as a table
_TOUCH_A_PART = "dynamic_slice", "dynamic_update_slice", "slice", "gather", "scatter"
_COST_NOTHING = "reshape", "squeeze", "optimization_barrier", "stop_gradient"


def check_learner(learner: Learner, game: Game | None = None) -> None:
    """Check that a learner keeps the contract of `Learner`, and that it takes the fast path.

    The checks compile several runs, which can take a minute, so each says on standard error what it
    is checking. Whatever keeps a correct learner slow is named in a `SlowLearnerWarning`.

    Args:
        learner: an instance of your learner.
        game: the game to try it on. The default is small and deterministic, with turns of both
            players, simultaneous moves, early endings and negative rewards.

    Raises:
        AssertionError: with the reason, if the learner breaks the contract.

    Examples:
        >>> sejax.testing.check_learner(sejax.Fixed())
    """
    game = _mixed_game() if game is None else game
    _require(
        dataclasses.is_dataclass(learner) and not jax.tree_util.all_leaves([learner]),
        "a learner must be a dataclass, decorated with jax.tree_util.register_dataclass",
    )
    check_arguments(learner, game)

    def announce(what: str) -> None:
        print(f"{type(learner).__name__}: checking {what}", file=sys.stderr, flush=True)

    announce("the shapes of its methods, and that it cannot see the game's rewards")
    if learner.local:
        _check_own_sizes(learner, game)
    _check_traces(learner, game)

    announce("the policies and bounds of a few short runs")
    batched = runs_batched(learner)
    runs, policies, around_idle_step = _runs(learner, game, batched)
    _check_results(learner, game, runs)
    _require(
        _close(*around_idle_step),
        "a step past the end of an episode must change neither the policy nor the bounds",
    )
    if learner.local:
        _require(
            _close(runs.policy, policies),
            "`local` promises that a state's `strategies` change only when it is visited, or "
            "backed up by a `Model`. These changed at other times: keep them in a table that "
            "`observe` or a backup writes, or set local = False.",
        )
        announce("that runs are the same in a batch as one by one")
        _require(
            _close(runs[:5], _runs(learner, game, not batched, alone=True)),
            "runs must be the same in a batch as one by one. Look for a step past the end that "
            "counts, work that `only_if` skips though it is needed, a count that matters though "
            "`counts_matter` is false, or a backup that reads more than its own state and its "
            "successors' tables over nodes.",
        )
    announce("that it takes the fast path")
    if causes := hindrances(learner, game):
        text = "".join(f"\n- {cause}" for cause in causes)
        message = f"{type(learner).__name__} is correct, but off the fast path:{text}"
        warnings.warn(message, SlowLearnerWarning, stacklevel=2)


@functools.partial(jit_by_class, static_argnames=("batched", "alone"))
def _runs(learner: Learner, game: Game, batched: bool, alone: bool = False) -> Any:
    """Train a few short runs, and unless `alone` also read their last states in two ways."""

    def one(key: Array) -> Any:
        run = train_with(learner, game, key, np.ones(_EPISODES, np.int32), is_batched=batched)
        if alone:
            return run[:5]

        def look(state: Any, _: None) -> tuple[Any, Any]:
            seen = learner.policy(game, state), learner.bounds(game, state)
            return learner.observe(game, state, _past_the_end(game)), seen

        seen = jax.lax.scan(look, run.state, length=2)[1]
        before, after = (jax.tree.map(lambda both, i=i: both[i], seen) for i in range(2))
        return run, before[0], (before, after)

    return jax.vmap(one)(jax.random.split(jax.random.key(0), 4))


def _check_results(learner: Learner, game: Game, runs: Run) -> None:
    _require(not runs.failed.any(), "a run failed: `explore` left its state, or a result was NaN")
    layout = game.layout
    for table, slots, counts in zip(
        runs.policy, layout.slots, (layout.rows, layout.columns), strict=True
    ):
        weights = np.asarray(table)[:, slots.slot]
        sums = np.add.reduceat(weights, np.flatnonzero(ranks(counts) == 0), axis=1)
        _require(
            (weights >= 0).all() and np.allclose(sums, 1, atol=_TOLERANCE),
            "`strategies` must give probabilities that sum to 1 over the legal actions",
        )
    if learner.caveat(game, _EPISODES) is None:
        low, high, value, lower, upper = map(
            np.asarray, (*game.return_bounds, solve(game).value, runs.lower, runs.upper)
        )
        slack = _TOLERANCE * (high - low)
        _require(
            ((lower <= value + slack) & (value - slack <= upper)).all(),
            "`bounds` must hold the game's value, unless `caveat` says why not",
        )


def _check_traces(learner: Learner, game: Game) -> None:
    """Check each method's shapes, also on a game whose secrets have no values to read."""

    def use(game: Game, key: Array) -> Any:
        first, stage = learner.init(game, key), game.stage(0)
        state = learner.plan(game, learner.observe(game, first, _past_the_end(game)))
        chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
        chex.assert_rank(learner.explore(game, state, stage, Noise.from_key(key)), 0)
        chex.assert_rank(list(learner.bounds(game, state)), 0)
        played = learner.strategies(game, state, stage)
        chex.assert_shape(list(played), [mask.shape for mask in stage.masks])

    secrets = {name: getattr(game, name) for name in ("successors", "probabilities", "rewards")}
    hidden = dataclasses.replace(game, target=None, **jax.eval_shape(lambda: secrets))
    try:
        jax.eval_shape(lambda key: use(hidden, key), jax.random.key(0))
    except (TypeError, ValueError, AttributeError) as error:
        jax.eval_shape(use, game, jax.random.key(0))  # other faults keep their own errors
        raise AssertionError("a learner must not read the game's rewards or successors") from error


def _check_own_sizes(learner: Learner, game: Game) -> None:
    def use(game: Game, key: Array) -> None:
        state = learner.init(game, key)
        for shape in game.layout.groups:
            played = learner.strategies(game, state, stage_of(game.layout, 0, shape))
            _require(
                (sizes := [np.shape(own) for own in played]) == [(n,) for n in shape[:2]],
                f"`local` promises that a stage may come at its own size, but at {shape.rows} by "
                f"{shape.columns} `strategies` gave the shapes {sizes}. Take sizes from the "
                "`stage` that you are given, not from `game.stage`.",
            )

    with execution.tracing(batched=True):
        jax.eval_shape(use, game, jax.random.key(0))


def _past_the_end(game: Game) -> Step:
    return idle_step(game, game.stage(game.num_states))


def _mixed_game() -> Game:
    layout = Layout([1, 3, 2], rows=[2, 3, 1, 2, 1, 2], columns=[3, 1, 3, 2, 2, 1])
    successors = np.array([1, 2, 3, 3, 6, 1, 4, 5, 6, 5, 4, 4, 4, 5, 5, 6, 6, 6, 6, 6])
    rewards = np.random.default_rng(0).uniform(-1, 1, layout.num_edges)
    return assemble(layout, successors, rewards, (-3, 3))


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
        step = idle_step(game, stage)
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


def check_family(family: Callable[..., Game], **settings: Any) -> None:
    """Check that a family gives valid games, and that `jax.vmap` can batch it over keys.

    A sweep also takes a family that JAX cannot trace.

    Args:
        family: a function from a key and settings to a game.
        **settings: the family's settings. Choose small ones, as each instance is checked in its
            dense form.

    Raises:
        AssertionError: with the reason, if the family is not traceable, depends on more than its
            key, or gives an invalid game.

    Examples:
        >>> sejax.testing.check_family(sejax.games.tree, depth=2, actions=2)
    """
    keys = jax.random.split(jax.random.key(0), 3)
    try:
        batch = jax.jit(jax.vmap(lambda key: family(key, **settings)))(keys)
    except (TypeError, ValueError) as error:
        raise AssertionError(f"a family must be traceable in its key: {error}") from error
    _require(isinstance(batch, Game), f"a family must return a Game, not {type(batch).__name__}")
    for index, key in enumerate(keys):
        game = jax.tree.map(lambda leaf, index=index: leaf[index], batch)
        again = jax.jit(lambda key: family(key, **settings))(key)
        _require(
            game.layout == again.layout and _close(game, again),
            "an instance must depend on its key alone",
        )
        try:
            (Game.from_dense if game.horizon else Game.from_stationary)(**game.to_dense())
        except ValueError as error:
            raise AssertionError(f"instance {index} is no valid game: {error}") from error


def _close(first: Any, second: Any) -> bool:
    return jax.tree.all(jax.tree.map(lambda a, b: np.allclose(a, b, atol=1e-6), first, second))


def _require(holds: Any, reason: str) -> None:
    if not holds:
        raise AssertionError(reason)
