"""What a run records besides NashConv: users' functions, and three quantities by name."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from sejax._compat import float64_allowed
from sejax.learners._local import narrowed
from sejax.model.game import Game
from sejax.planning import solve
from sejax.planning.dynamics import Bounds, at_start
from sejax.training.step import Progress

Metric = Callable[[Game, Any], Any] | str
Metrics = tuple[tuple[str, Metric], ...]  # with their names

RETURN = "return"
EXPLOITABILITIES = "max_exploitability", "min_exploitability"


def as_static(metrics: Mapping[str, Metric] | None) -> Metrics:
    """Check `train`'s argument, and make it fit to be static under `jit`."""
    metrics, built_in = {} if metrics is None else metrics, (RETURN, *EXPLOITABILITIES)
    if not isinstance(metrics, Mapping) or not all(
        isinstance(name, str) and (callable(own) or (isinstance(own, str) and own in built_in))
        for name, own in metrics.items()
    ):
        raise TypeError(
            "metrics must map names to functions of the game and the learner's state, such as "
            '{"tried": lambda game, state: (state.counts > 0).sum()}, or to one of '
            + ", ".join(map(repr, built_in))
        )
    # A callable object need not be hashable.
    return tuple(
        (name, own if isinstance(own, Hashable) else functools.partial(own))
        for name, own in metrics.items()
    )


def measure(
    metrics: Metrics, game: Game, progress: Progress, responses: Bounds, mean_return: Array | None
) -> dict[str, Any]:
    """Record the metrics at an evaluation. An exploitability still lacks the game's value."""

    def of(metric: Metric) -> Any:
        if callable(metric):
            return metric(game, progress.state)
        if metric == RETURN:
            return mean_return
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
