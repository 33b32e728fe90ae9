"""A table with an entry for each edge, as a dense array or as a data frame."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sejax import checks
from sejax._optional import import_pandas
from sejax.model.game import Game

if TYPE_CHECKING:
    import pandas


def edges_to_dense(game: Game, table: Any) -> Array:
    layout = game.layout
    entries = _real_edges(game, "the table", jnp.asarray(table))
    sizes = layout.horizon, int(layout.layer_sizes.max()), *layout.action_counts
    shape = (*sizes, *entries.shape[1:])
    size = math.prod(shape) * entries.dtype.itemsize
    checks.fits_in_memory(f"a dense table of shape {shape}", size, "Use game.to_pandas.")
    return jnp.zeros(shape, entries.dtype).at[layout.edge_places].set(entries)


def to_pandas(game: Game, columns: dict[str, Any]) -> pandas.DataFrame:
    pandas = import_pandas()
    if checks.is_traced(columns):
        raise ValueError("to_pandas needs numbers: call it outside jit, vmap and grad")
    layout, (steps, *numbers) = game.layout, game.layout.edge_places
    labels = dict(zip(("state", "max_action", "min_action"), numbers, strict=True))
    if names := game.names:
        named = names.states, names.max_actions, names.min_actions
        places = layout.edge_nodes, *layout.edge_actions
        for key, own, place in zip(list(labels), named, places, strict=True):
            labels[key] = pandas.Series(np.fromiter(own, object, len(own))[place], dtype=object)
    frame = pandas.DataFrame({"step": steps, **labels})
    for name, table in columns.items():
        if name in frame or np.ndim(table) != 1:
            raise ValueError(
                f"the column {name} needs a name of its own, and one number for each edge. Pick "
                "one run out of a batch, and one bound out of a pair."
            )
        frame[name] = _real_edges(game, name, np.asarray(table))
    return frame


def _real_edges(game: Game, name: str, table: Any) -> Any:
    if table.shape[:1] not in ((game.num_edges,), (game.layout.padded_edges,)):
        raise ValueError(
            f"{name} must have an entry for each of the game's {game.num_edges:,} edges, but has "
            f"the shape {table.shape}. Use jax.vmap for a batch."
        )
    return table[: game.num_edges]
