"""What a run records besides NashConv: users' functions, and a few quantities by name."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from sejax._support.compat import float64_allowed
from sejax.learners import Learner
from sejax.learners._local import narrowed
from sejax.model.game import Game
from sejax.model.policy import Policy
from sejax.planning import nash_conv, solve
from sejax.planning.dynamics import Bounds, at_start
from sejax.training.data import Data, Generative
from sejax.training.record import Run
from sejax.training.step import Progress

Metric = Callable[[Game, Any], Any] | str
Metrics = tuple[tuple[str, Metric], ...]  # with their names

RETURN = "return"
EXPLOITABILITIES = "max_exploitability", "min_exploitability"
EXPLORATION_NASH_CONV, EXPLORATION_REGRET = "exploration_nash_conv", "exploration_regret"
OF_PLAY = RETURN, EXPLORATION_NASH_CONV, EXPLORATION_REGRET


def as_static(metrics: Mapping[str, Metric] | None, data: Data = None) -> Metrics:
    """Check `train`'s argument, and make it fit to be static under `jit`."""
    metrics, built_in = {} if metrics is None else metrics, (*OF_PLAY, *EXPLOITABILITIES)
    if not isinstance(metrics, Mapping) or not all(
        isinstance(name, str) and (callable(own) or (isinstance(own, str) and own in built_in))
        for name, own in metrics.items()
    ):
        raise TypeError(
            "metrics must map names to functions of the game and the learner's state, such as "
            '{"tried": lambda game, state: (state.counts > 0).sum()}, or to one of '
            + ", ".join(map(repr, built_in))
        )
    for own in metrics.values():
        if isinstance(data, Generative) and isinstance(own, str) and own in OF_PLAY:
            raise ValueError(f"a generative model plays no policy, so it has no {own}. Drop that.")
    # A callable object need not be hashable.
    return tuple(
        (name, own if isinstance(own, Hashable) else functools.partial(own))
        for name, own in metrics.items()
    )


def played_nash_conv(learner: Learner, game: Game, data: Data, state: Any) -> Array:
    """Compute the NashConv of the policy that plays the next episode."""
    return nash_conv(
        game, data if isinstance(data, Policy) else learner.exploration_policy(game, state)
    )


def regret_so_far(metrics: Metrics, earlier: Run | None) -> Any:
    """Read the exploration regret of the run that is being resumed, if there is one."""
    if earlier is None:
        return 0
    name = next(name for name, metric in metrics if metric == EXPLORATION_REGRET)
    if name not in earlier.metrics:
        raise ValueError(f"the earlier run did not record {name!r}, so that sum cannot go on")
    return earlier.metrics[name][-1]


def measure(
    metrics: Metrics,
    game: Game,
    progress: Progress,
    responses: Bounds,
    of_play: Mapping[str, Any],  # those of `OF_PLAY` that are wanted
) -> dict[str, Any]:
    """Record the metrics at an evaluation. An exploitability still lacks the game's value."""

    def of(metric: Metric) -> Any:
        if callable(metric):
            return metric(game, progress.state)
        if metric in of_play:
            return of_play[metric]
        with float64_allowed():
            return at_start(game, responses[EXPLOITABILITIES.index(metric)])

    return narrowed(game, {name: of(metric) for name, metric in metrics})


def finish(metrics: Metrics, game: Game, measured: dict[str, Any]) -> dict[str, Any]:
    """Turn what each player gets against a best response into its loss from the game's value."""
    signs = {
        name: 1 - 2 * EXPLOITABILITIES.index(own)
        for name, own in metrics
        if own in EXPLOITABILITIES
    }
    if not signs:
        return measured
    value = solve(game).value
    return measured | {
        name: jnp.maximum(sign * (value - measured[name]), 0) for name, sign in signs.items()
    }
