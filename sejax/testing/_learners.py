"""Whether a learner keeps its contract."""

import dataclasses
import functools
import sys
import warnings
from typing import Any

import chex
import jax
import numpy as np
from jax import Array

from sejax._compile import execution
from sejax.learners import Learner
from sejax.learners._local import jit_by_class, runs_batched
from sejax.model.episode import Step, idle_step
from sejax.model.game import Game, assemble
from sejax.model.layout import Layout, ranks
from sejax.model.noise import Noise
from sejax.model.stage import stage_of
from sejax.planning import solve
from sejax.testing._claims import close, require
from sejax.testing._speed import SlowLearnerWarning, hindrances
from sejax.training import Run
from sejax.training.run import check_arguments, train_with

_TOLERANCE = 1e-4
_EPISODES = 60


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
    require(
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
    require(
        close(*around_idle_step),
        "a step past the end of an episode must change neither the policy nor the bounds",
    )
    if learner.local:
        require(
            close(runs.policy, policies),
            "`local` promises that a state's `strategies` change only when it is visited, or "
            "backed up by a `Model`. These changed at other times: keep them in a table that "
            "`observe` or a backup writes, or set local = False.",
        )
        announce("that runs are the same in a batch as one by one")
        require(
            close(runs[:5], _runs(learner, game, not batched, alone=True)),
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
    require(not runs.failed.any(), "a run failed: `explore` left its state, or a result was NaN")
    layout = game.layout
    for table, slots, counts in zip(
        runs.policy, layout.slots, (layout.rows, layout.columns), strict=True
    ):
        weights = np.asarray(table)[:, slots.slot]
        sums = np.add.reduceat(weights, np.flatnonzero(ranks(counts) == 0), axis=1)
        require(
            (weights >= 0).all() and np.allclose(sums, 1, atol=_TOLERANCE),
            "`strategies` must give probabilities that sum to 1 over the legal actions",
        )
    if learner.caveat(game, _EPISODES) is None:
        low, high, value, lower, upper = map(
            np.asarray, (*game.return_bounds, solve(game).value, runs.lower, runs.upper)
        )
        slack = _TOLERANCE * (high - low)
        require(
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
            require(
                (sizes := [np.shape(own) for own in played]) == [(n,) for n in shape[:2]],
                f"`local` promises that a stage may come at its own size, but at {shape.rows} by "
                f"{shape.columns} `strategies` gave the shapes {sizes}. Take sizes from the "
                "`stage` that you are given, not from `game.stage`.",
            )

    with execution.tracing(batched=True):
        jax.eval_shape(use, game, jax.random.key(0))


def _past_the_end(game: Game) -> Step:
    return idle_step(game)._replace(stage=game.stage(game.num_states))


def _mixed_game() -> Game:
    layout = Layout([1, 3, 2], rows=[2, 3, 1, 2, 1, 2], columns=[3, 1, 3, 2, 2, 1])
    successors = np.array([1, 2, 3, 3, 6, 1, 4, 5, 6, 5, 4, 4, 4, 5, 5, 6, 6, 6, 6, 6])
    rewards = np.random.default_rng(0).uniform(-1, 1, layout.num_edges)
    return assemble(layout, successors, rewards, (-3, 3))
