"""Strategically efficient exploration in zero-sum Markov games, in JAX.

Names load on first use, so that `sejax --help` does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sejax import games, learners, nash, report, testing, theory
    from sejax.formats.storage import load_game, save_game
    from sejax.learners import (
        IndependentQ,
        Learner,
        NashVI,
        OptimisticNashQ,
        OptimisticULCB,
        StrategicNashQ,
        StrategicULCB,
        ThresholdULCB,
        VLearning,
    )
    from sejax.model.episode import Episode
    from sejax.model.game import Game
    from sejax.model.policy import Policy, uniform_policy
    from sejax.planning import (
        best_response,
        expected_return,
        nash_conv,
        sample_episode,
        solve,
        state_values,
    )
    from sejax.results import load_results
    from sejax.sweep import run_sweep
    from sejax.training import Run, train

__version__ = "0.2.0"

__all__ = [
    "Episode",
    "Game",
    "IndependentQ",
    "Learner",
    "NashVI",
    "OptimisticNashQ",
    "OptimisticULCB",
    "Policy",
    "Run",
    "StrategicNashQ",
    "StrategicULCB",
    "ThresholdULCB",
    "VLearning",
    "best_response",
    "expected_return",
    "games",
    "learners",
    "load_game",
    "load_results",
    "nash",
    "nash_conv",
    "report",
    "run_sweep",
    "sample_episode",
    "save_game",
    "solve",
    "state_values",
    "testing",
    "theory",
    "train",
    "uniform_policy",
]

_SUBMODULES = ("games", "learners", "nash", "report", "sweep", "testing", "theory")
_HOMES = {
    "model.episode": ("Episode",),
    "model.game": ("Game",),
    "learners": (
        "IndependentQ",
        "Learner",
        "NashVI",
        "OptimisticNashQ",
        "OptimisticULCB",
        "StrategicNashQ",
        "StrategicULCB",
        "ThresholdULCB",
        "VLearning",
    ),
    "planning": (
        "best_response",
        "expected_return",
        "nash_conv",
        "sample_episode",
        "solve",
        "state_values",
    ),
    "model.policy": ("Policy", "uniform_policy"),
    "formats.storage": ("load_game", "save_game"),
    "results": ("load_results",),
    "sweep": ("run_sweep",),
    "training": ("Run", "train"),
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"sejax.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"sejax.{module}"), name)
    raise AttributeError(f"module 'sejax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
