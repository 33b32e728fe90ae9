"""A game's `.npz` file. docs/reference/formats.md defines the format."""

import contextlib
import functools
import inspect
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import IO, Any

import numpy as np

from sejax._support import checks
from sejax._support.messages import did_you_mean
from sejax.formats import validate
from sejax.formats.validate import refuse
from sejax.model.game import Game, assemble
from sejax.model.layout import Layout, ranks
from sejax.model.names import FeatureSource, Names, from_json, to_json

_REQUIRED = (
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
_OPTIONAL = ("target", "names", "discount", "effective_horizon", *_FEATURES)
_VERSION, _VERSION_KEY = 3, "sejax_game_version"
_NAMED = ("states", "max_actions", "min_actions")

_BYTES_PER_DENSE_ENTRY = 20  # of the copies that are made while it is checked
_BYTES_PER_BYTE_OF_NAMES = 20
_DIRECTORY_ENTRY = b"PK\x01\x02"
# What zipfile and NumPy raise for an archive with wrong bytes.
_DAMAGE = (
    EOFError,
    MemoryError,
    OSError,
    RuntimeError,
    SyntaxError,
    ValueError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def read(file: IO[bytes]) -> Game:
    """Read a file from `write`, or one that holds a constructor's arguments."""
    arrays = _read_arrays(file)
    if _VERSION_KEY in arrays:
        _check_version(arrays.pop(_VERSION_KEY))
        _check_keys(arrays, _REQUIRED, _REQUIRED + _OPTIONAL)
        return assemble(**_to_parts(arrays))
    is_stationary = np.ndim(arrays.get("transitions", ())) == 4
    build: Callable[..., Game] = Game.from_stationary if is_stationary else Game.from_dense
    keys = tuple(inspect.signature(build).parameters)
    _check_keys(arrays, keys[:2], keys)
    scalars = {key: arrays[key].tolist() for key in validate.Clock._fields if key in arrays}
    return build(**arrays | scalars)


def write(file: IO[bytes], game: Game) -> None:
    """Write a game in the earliest version of the format that holds it."""
    validate.one_game("save_game", game)
    layout = game.layout
    arrays: dict[str, Any] = {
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
    if layout.discount == 1 or game.feature_source is not None:
        version = 3
    _to_parts(arrays)  # never write what could not be read
    arrays[_VERSION_KEY] = np.int32(version)
    np.savez_compressed(file, **arrays)


def _read_arrays(file: IO[bytes]) -> dict[str, np.ndarray]:
    """Read an archive's arrays, once their headers show that they fit in memory."""
    with _reporting_damage():
        archive = zipfile.ZipFile(file)
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
    if "[Content_Types].xml" in members or "mimetype" in members:
        raise ValueError("it is a spreadsheet's own file. Save the sheet as CSV.")
    with _reporting_damage():
        # The directory has no checksum, and one wrong length there hides later arrays.
        if any(_DIRECTORY_ENTRY in m.comment + m.extra for m in members.values()):
            raise ValueError("its list of arrays is corrupt")
        headers = {key: _header(archive, member) for key, member in members.items()}
    for key, (_, dtype) in headers.items():
        if dtype.hasobject:
            raise ValueError(
                f"{key} is a pickled Python object, and sejax never unpickles a file. Save "
                "rectangular arrays of numbers, and leave out any argument that is None."
            )
    entries = {key: size for key, (size, _) in headers.items()}
    memory = sum(member.file_size for member in members.values())
    memory += _BYTES_PER_BYTE_OF_NAMES * entries.pop("names", 0)
    memory += _BYTES_PER_DENSE_ENTRY * max(entries.values(), default=0)
    checks.fits_in_memory("its content", memory, "")
    checks.game_fits("its game", entries.get("max_counts", 0), entries.get("successors", 0), "")
    with _reporting_damage():
        # NumPy may stop short of a member's end, where its checksum would be tested.
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} fails its checksum")
        return {
            key: np.lib.format.read_array(archive.open(member), allow_pickle=False)
            for key, member in members.items()
        }


def _header(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[int, np.dtype]:
    """Read an array's number of entries and its type."""
    npy = np.lib.format
    with archive.open(member) as content:
        is_short = npy.read_magic(content) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
        shape, _, dtype = read_header(content)
    if not dtype.hasobject and math.prod(shape) * max(dtype.itemsize, 1) > member.file_size:
        raise ValueError(f"{member.filename} is shorter than its shape, {shape}")
    return math.prod(shape), dtype


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(
            f"it is damaged, cut short or not NumPy's ({error}). Save or copy it again."
        ) from None


def _check_version(version: np.ndarray) -> None:
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError(f"{_VERSION_KEY} must be a whole number from 1, not {version}")
    if version > _VERSION:
        raise ValueError(
            f"its format is version {version}, and this sejax reads up to version "
            f"{_VERSION}. Upgrade sejax."
        )


def _check_keys(
    arrays: Mapping[str, np.ndarray], required: Collection[str], known: Collection[str]
) -> None:
    for key in arrays:
        if key not in known:
            hint = did_you_mean(key, (name for name in known if name not in arrays))
            hint = hint or f"Use the names {', '.join(known)}."
            raise ValueError(f"it holds an unknown array, {key!r}. {hint}")
    if missing := [key for key in required if key not in arrays]:
        raise ValueError(f"it lacks {' and '.join(missing)}. Save it again with every array.")


def _to_parts(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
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
    initial = validate.initial(arrays["initial"], int(layout.layer_sizes[0]))
    parts = {
        "layout": layout,
        "successors": successors,
        "probabilities": probabilities,
        "rewards": validate.floats(rewards),
        "initial": initial,
    }
    parts["return_bounds"] = validate.tables(parts, arrays["return_bounds"])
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
    validate.finite("feature_values", values)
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
