"""Conformance checks for learners and game families. Those of sejax pass them too."""

import dataclasses
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sejax.learners import Learner
from sejax.model.episode import Step
from sejax.model.game import Game, assemble
from sejax.model.layout import Layout, ranks
from sejax.model.noise import Noise
from sejax.planning import solve
from sejax.training import train

__all__ = ["check_family", "check_learner"]

_TOLERANCE = 1e-4


def check_learner(learner: Learner, game: Game | None = None) -> None:
    """Raise AssertionError, with the reason, unless `learner` keeps the `Learner` contract.

    The default game is small and deterministic. It has turns of both players, simultaneous
    moves, early endings and negative rewards.
    """
    game = _mixed_game() if game is None else game
    _require(
        dataclasses.is_dataclass(learner) and not jax.tree_util.all_leaves([learner]),
        "a learner must be a dataclass, decorated with jax.tree_util.register_dataclass",
    )
    _check_traces(learner, game)

    def run(key: Array) -> Any:
        return train(learner, game, key, episodes=60, eval_every=20)

    runs = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 4))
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
    if learner.caveat(game, 60) is None:
        low, high = game.return_bounds
        value, slack = solve(game).value, _TOLERANCE * (high - low)
        _require(
            ((runs.lower <= value + slack) & (value - slack <= runs.upper)).all(),
            "`bounds` must hold the game's value, unless `caveat` says why not",
        )
    if not learner._incremental:
        _check_idle_steps(learner, game, jax.tree.map(lambda leaf: leaf[0], runs.state))


def check_family(family: Callable[..., Game], **settings: Any) -> None:
    """Raise AssertionError, with the reason, unless `family(key, **settings)` can be swept.

    Choose small settings: each instance is checked in its dense form.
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
            Game.from_dense(**game.to_dense())
        except ValueError as error:
            raise AssertionError(f"instance {index} is no valid game: {error}") from error


def _check_traces(learner: Learner, game: Game) -> None:
    """Check each method's shapes, also on a game whose secrets have no values to read."""

    def use(game: Game, key: Array) -> Any:
        first, stage = learner.init(game, key), game.stage(0)
        state = learner.plan(game, learner.observe(game, first, _idle_step(game)))
        chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
        chex.assert_rank(learner.explore(game, state, stage, Noise.from_key(key)), 0)
        chex.assert_rank(list(learner.bounds(game, state)), 0)
        played = learner.strategies(game, state, stage)
        chex.assert_shape(list(played), [mask.shape for mask in stage.masks])

    secrets = {name: getattr(game, name) for name in ("successors", "probabilities", "rewards")}
    hidden = dataclasses.replace(game, target=None, **jax.eval_shape(lambda: secrets))
    jax.eval_shape(use, game, jax.random.key(0))  # other faults keep their own errors
    try:
        jax.eval_shape(lambda key: use(hidden, key), jax.random.key(0))
    except (TypeError, ValueError, AttributeError) as error:
        raise AssertionError("a learner must not read the game's rewards or successors") from error


@jax.jit
def _around_idle_step(learner: Learner, game: Game, state: Any) -> list[Any]:
    states = state, learner.observe(game, state, _idle_step(game))
    return [(learner.policy(game, state), learner.bounds(game, state)) for state in states]


def _check_idle_steps(learner: Learner, game: Game, state: Any) -> None:
    _require(
        _close(*_around_idle_step(learner, game, state)),
        "a step past the end of an episode must change neither the policy nor the bounds",
    )


def _idle_step(game: Game) -> Step:
    layer, end, edge = jnp.array([game.horizon - 1, game.num_states, game.num_edges], jnp.int32)
    return Step(layer, end, edge, jnp.zeros((), game.rewards.dtype), end, jnp.bool_(True))


def _mixed_game() -> Game:
    layout = Layout([1, 3, 2], rows=[2, 3, 1, 2, 1, 2], columns=[3, 1, 3, 2, 2, 1])
    successors = np.array([1, 2, 3, 3, 6, 1, 4, 5, 6, 5, 4, 4, 4, 5, 5, 6, 6, 6, 6, 6])
    rewards = np.random.default_rng(0).uniform(-1, 1, layout.num_edges)
    return assemble(layout, successors, rewards, (-3, 3))


def _close(first: Any, second: Any) -> bool:
    return jax.tree.all(jax.tree.map(lambda a, b: np.allclose(a, b, atol=1e-6), first, second))


def _require(holds: Any, reason: str) -> None:
    if not holds:
        raise AssertionError(reason)
