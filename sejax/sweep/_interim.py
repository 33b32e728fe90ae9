"""Stands in for what `planning` and `training` are about to offer."""

import types
from typing import Any

from sejax import planning as _planning
from sejax import training as _training


def _scale(game: Any) -> Any:
    low, high = game.return_bounds
    return types.SimpleNamespace(spread=high - low, resolution=0 * low)


def _train(*arguments: Any, metrics: Any, **options: Any) -> Any:
    run = _training.train(*arguments, **options, **({"metrics": metrics} if metrics else {}))
    if hasattr(run, "gap"):
        return run
    return types.SimpleNamespace(**run._asdict(), gap=run.upper - run.lower)


planning: Any = types.SimpleNamespace(scale=getattr(_planning, "scale", _scale))
training: Any = types.SimpleNamespace(train=_train)
