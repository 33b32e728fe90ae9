"""The compiled program of a batch: `train` for `width` runs, as a function of plain arrays."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from sejax import training
from sejax.model.game import Game
from sejax.model.policy import Policy, uniform_policy
from sejax.results import keys
from sejax.results.runs import CURVES
from sejax.sweep.batches import Batch
from sejax.sweep.families import shape_of


def trace(batch: Batch) -> Any:
    """Trace the program for the batch's learner and shape of game. It is yet to be compiled."""
    pair, protocol, example = batch.pair, batch.protocol, batch.example
    of_game, of_learner = shape_of(example)[0], jax.tree.structure(pair.learner)
    when: Any = {"eval_every": protocol.eval_every} if protocol.eval_every else {}

    def train_batch(settings: list[Any], shared: dict[int, Any], each: Any) -> dict[str, Any]:
        def one_run(own: tuple[dict[int, Any], Any, Any, Any]) -> dict[str, Any]:
            tables, key_data, stop_gap, policy = own
            tables = tables | shared
            run = training.train(
                jax.tree.unflatten(of_learner, settings),
                jax.tree.unflatten(of_game, [tables[place] for place in sorted(tables)]),
                keys.as_key(key_data),
                episodes=protocol.episodes,
                stop_gap=stop_gap if protocol.stop_early else None,
                metrics=pair.metrics or None,
                data=policy if callable(pair.data) else pair.data,
                **(when or {"eval_at": protocol.eval_at}),
            )
            outputs = {name: getattr(run, name) for name in ("episodes", "failed", "gap", *CURVES)}
            outputs |= {f"metric_{i}": run.metrics[name] for i, name in enumerate(protocol.metrics)}
            if protocol.save_policies:
                outputs |= dict(zip(("max_policy", "min_policy"), run.policy, strict=True))
            return {name: array for name, array in outputs.items() if array is not None}

        return jax.vmap(one_run)(each)

    policies = [uniform_policy(example)] * callable(pair.data)
    settings, shared, each = arguments(batch, batch.runs[:1], [example], policies, np.zeros(1), 1)
    each = jax.tree.map(lambda x: jax.ShapeDtypeStruct((batch.width, *x.shape[1:]), x.dtype), each)
    shared = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shared)
    return jax.jit(train_batch).trace(settings, shared, each)


def arguments(
    batch: Batch,
    runs: np.ndarray,  # [runs, 2]: instance and seed
    games: Sequence[Game],  # each run's
    policies: Sequence[Policy],  # that plays each, or none if the data has a name
    stop_gaps: np.ndarray,  # [runs]
    width: int,
) -> tuple[list[Any], dict[int, Any], Any]:
    """The learner's settings, the games' arrays that all runs share, and those of each run."""

    def stacked(items: Sequence[Any]) -> np.ndarray:
        if width == 1:  # without a copy
            return np.asarray(items[0])[None]
        return np.stack([*items, *[items[-1]] * (width - len(items))])

    shared, own = {}, {}
    for place, copies in enumerate(zip(*map(jax.tree.leaves, games), strict=True)):
        if batch.pair.family.varying[place]:
            own[place] = stacked([*map(np.asarray, copies)])
        else:
            shared[place] = np.asarray(copies[0])
    key_data = [keys.run_key_data(batch.protocol.base_seed, *run) for run in runs.tolist()]
    gaps = [*stop_gaps.astype(games[0].rewards.dtype)]
    played: Any = None
    if policies:
        played = jax.tree.map(lambda *each: stacked(each).astype(games[0].rewards.dtype), *policies)
    each = own, stacked(key_data), stacked(gaps), played
    return jax.tree.leaves(batch.pair.learner), shared, each
