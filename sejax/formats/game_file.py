"""A game's own edges as plain arrays: what a game file holds, and how it is checked."""

import functools
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from sejax import checks
from sejax.formats import validate
from sejax.formats.validate import refuse
from sejax.model.layout import Layout, ranks
from sejax.model.names import FeatureSource, Names, from_json, to_json

REQUIRED = (
    "layer_sizes",
    "max_counts",
    "min_counts",
    "max_actions",
    "min_actions",
    "action_counts",
    "successors",
    "probabilities",
    "rewards",
    "initial",
    "return_bounds",
)
_FEATURES = ("feature_source", "feature_count", "feature_places", "feature_values")
OPTIONAL = ("target", "names", "discount", "effective_horizon", *_FEATURES)
VERSION = 3

_NAMED = ("states", "max_actions", "min_actions")


def to_arrays(game: Any) -> tuple[int, dict[str, Any]]:
    """Convert a game to a file's arrays, and give the earliest format version that holds them."""
    validate.one_game("save_game", game)
    layout = game.layout
    arrays = {
        "layer_sizes": layout.layer_sizes,
        "max_counts": layout.rows,
        "min_counts": layout.columns,
        "max_actions": layout.max_actions,
        "min_actions": layout.min_actions,
        "action_counts": np.array(layout.action_counts, np.int32),
        "initial": np.asarray(game.initial),
        "return_bounds": np.array(game.return_bounds),
    }
    for key in ("successors", "probabilities", "rewards"):
        arrays[key] = np.asarray(getattr(game, key))[: layout.num_edges]
    if game.target is not None:
        arrays["target"] = np.asarray(game.target)
    version = 1
    if layout.discount is not None:
        version, arrays["discount"] = 2, np.float64(layout.discount)
    if game.names is not None:
        lists = {key: list(map(to_json, getattr(game.names, key))) for key in _NAMED}
        if not all(isinstance(name, str) for names in lists.values() for name in names):
            version = 2
        encoded = json.dumps({"source": game.names.source, **lists}).encode()
        arrays["names"] = np.frombuffer(encoded, np.uint8)
    if layout.mean_length is not None:
        arrays["effective_horizon"] = np.float64(layout.mean_length)
    if game.feature_source is not None:
        arrays |= _feature_arrays(game)
    return 3 if layout.discount == 1 or "feature_source" in arrays else version, arrays


def from_arrays(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Check the arrays against each other, and turn them into `assemble`'s arguments."""
    layout = _layout(arrays)
    shape = (layout.num_edges, max((1, *arrays["successors"].shape[1:])))
    successors = _integers(arrays, "successors", shape, "[E, K]", 0, layout.end)
    following = layout.layers[layout.edge_nodes, None] + (layout.discount is None)
    strays = np.append(layout.layers, [-1])[successors] != following
    problem = f"is {{value}}: give a state of the next step, or {layout.end} to end the episode"
    refuse(strays & (successors != layout.end), "successors", problem, successors)

    probabilities, rewards = (
        validate.numeric(key, arrays[key], shape, axes="[E, K]")
        for key in ("probabilities", "rewards")
    )
    validate.outcomes(probabilities, rewards)
    initial = validate.initial(arrays["initial"], int(layout.layer_sizes[0]))
    parts = {
        "layout": layout,
        "successors": successors,
        "probabilities": probabilities,
        "rewards": rewards if rewards.dtype.kind == "f" else rewards.astype(float),
        "initial": initial,
    }
    parts["return_bounds"] = validate.bounds_of(
        parts, arrays["return_bounds"], lambda node: f"the state [{node}]"
    )
    if "target" in arrays:
        parts["target"] = _integers(arrays, "target", (), "[]", 0, layout.num_edges - 1)
    if "names" in arrays:
        parts["names"] = _names(arrays["names"], layout)
    if arrays.keys() & _FEATURES:
        parts["feature_source"] = _feature_source(arrays, layout)
    return parts


def _feature_arrays(game: Any) -> dict[str, Any]:
    """Convert a game's features to a file's arrays. A source without any has a count of 0."""
    table = game.feature_source.table(game)
    places, values, count = np.zeros((0, 2), np.int32), np.zeros(0, np.float32), 0
    if table is not None:
        table = table.tocoo()
        places, values, count = np.stack(table.coords, axis=1), table.data, table.shape[1]
    name = np.frombuffer(game.feature_source.name.encode(), np.uint8)
    return dict(zip(_FEATURES, (name, np.int32(count), places, values), strict=True))


def _feature_source(arrays: Mapping[str, np.ndarray], layout: Layout) -> FeatureSource:
    from scipy import sparse

    if missing := [key for key in _FEATURES if key not in arrays]:
        raise ValueError(f"it has features, but lacks {' and '.join(missing)}")
    count = int(_integers(arrays, "feature_count", (), "[]", 0))
    size = arrays["feature_values"].size
    values = validate.numeric("feature_values", arrays["feature_values"], (size,), axes="[entries]")
    validate.finite("feature_values", values, np.ones(size, bool))
    places = _integers(arrays, "feature_places", (size, 2), "[entries, 2]", 0)
    problem = f"is {{value}}, outside the table of {layout.end} states and {count} features"
    refuse(places >= (layout.end, count), "feature_places", problem, places)
    table = sparse.csr_array((values, places.T), (layout.end, count)) if count else None
    name = arrays["feature_source"].tobytes().decode(errors="replace")
    return FeatureSource(name, functools.partial(_stored, table))


def _stored(table: Any, game: Any) -> Any:
    return table


def _integers(
    arrays: Mapping[str, np.ndarray],
    key: str,
    shape: tuple[int, ...],
    axes: str,
    least: int,
    most: int = checks.MOST_INDICES,
) -> np.ndarray:
    values = validate.numeric(key, arrays[key], shape, axes=axes)
    if values.dtype.kind not in "iu":
        raise ValueError(f"{key} must hold whole numbers, not {values.dtype}")
    problem = f"is {{value}}: give a number from {least} to {most}"
    refuse((values < least) | (values > most), key, problem, values)
    return values.astype(np.int64)


def _layout(arrays: Mapping[str, np.ndarray]) -> Layout:
    sizes = _integers(arrays, "layer_sizes", (max(1, arrays["layer_sizes"].size),), "[H]", 1)
    widths = _integers(arrays, "action_counts", (2,), "[2]", 1).tolist()
    counts, actions = [], []
    for player, width in zip(("max", "min"), widths, strict=True):
        count = _integers(arrays, f"{player}_counts", (int(sizes.sum()),), "[N]", 1, width)
        key = f"{player}_actions"
        own = _integers(arrays, key, (int(count.sum()),), "[legal actions]", 0, width - 1)
        unsorted = (np.diff(own, prepend=0) <= 0) & (ranks(count) > 0)
        refuse(unsorted, key, "is {value}: list a state's actions in increasing order", own)
        counts.append(count)
        actions.append(own)
    edges = counts[0].astype(float) @ counts[1]
    checks.game_fits("the game", len(counts[0]), edges, "Check max_counts and min_counts.")
    discount, mean_length = (
        float(validate.numeric(key, arrays[key], (), axes="[]")) if key in arrays else None
        for key in ("discount", "effective_horizon")
    )
    if discount is not None and (not 0 <= discount <= 1 or len(sizes) > 1):
        raise ValueError(f"discount is {discount}: give one from 0 to 1, and one layer")
    validate.clock(None, discount, mean_length)
    (rows, columns), (max_actions, min_actions) = counts, actions
    shape = widths[0], widths[1]
    return Layout(sizes, rows, columns, max_actions, min_actions, shape, discount, mean_length)


def _names(encoded: np.ndarray, layout: Layout) -> Names:
    try:
        parts = json.loads(encoded.tobytes())
        source, lists = parts["source"], [tuple(map(from_json, parts[key])) for key in _NAMED]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(f"names must be JSON with source, {', '.join(_NAMED)}") from None
    counts = layout.end, len(layout.max_actions), len(layout.min_actions)
    for key, names, count in zip(_NAMED, lists, counts, strict=True):
        if len(names) != count:
            raise ValueError(f"names must hold {count} {key}, not {len(names)}")
    return Names(str(source), *lists)
