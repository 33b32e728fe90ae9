"""What `Game`'s constructors and conversions do. Its methods document them."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sejax._support import checks
from sejax.errors import import_pandas
from sejax.formats import arrays, explorer, validate
from sejax.model.game import Game, assemble


def from_rules(
    start: Any, actions: Any, outcomes: Any, clock: tuple[Any, ...], bounds: Any, *limits: Any
) -> Game:
    checked = validate.clock(*clock)
    edges = explorer.explore(start, actions, outcomes, checked.horizon, *limits)
    return assemble(**edges.to_parts(checked, bounds))


def from_stationary(given: tuple[Any, ...], clock: tuple[Any, ...], bounds: Any) -> Game:
    return assemble(**arrays.read_stationary(*given).to_parts(validate.clock(*clock), bounds))


def from_dense(*given: Any) -> Game:
    return assemble(**arrays.read_dense(*given))


def to_dense(game: Game) -> dict[str, np.ndarray]:
    """`Game.from_dense`'s arguments for `game`, or if it is stationary `from_stationary`'s.

    The dense format cannot end an episode by chance, so such outcomes lead to one more state,
    which ends it. Outcomes that share a successor pay their mean reward.
    """
    validate.one_game("to_dense", game)
    layout = game.layout
    successors, probabilities, rewards = (
        np.asarray(table)[: layout.num_edges]
        for table in (game.successors, game.probabilities, game.rewards)
    )
    possible = probabilities > 0
    goes_on = (possible & (successors != layout.end)).any(-1, keepdims=True)
    stationary = layout.discount is not None
    goes_on |= stationary  # where no row may be all zeros
    detours = possible & goes_on & (successors == layout.end)
    states = int(layout.layer_sizes.max() + detours.any())
    shape = (layout.horizon, states, *layout.action_counts, states)
    checks.fits_in_memory(
        f"the dense form of this game, of shape {shape},",
        4 * math.prod(shape) * rewards.itemsize,
        "Keep it as a Game; sejax.save_game stores one.",
    )

    masks = [np.zeros((*shape[:2], count), bool) for count in layout.action_counts]
    for mask, slots in zip(masks, layout.slots, strict=True):
        mask[slots.layer, slots.state, slots.action] = True
    edges = layout.edge_places
    layers = edges[0]
    edge, outcome = np.nonzero(possible & goes_on)
    following = successors - layout.layer_starts[layers + (not stationary), None]
    cells = (
        *(axis[edge] for axis in edges),
        np.where(detours, states - 1, following)[edge, outcome],
    )
    transitions = np.zeros(shape, probabilities.dtype)
    np.add.at(transitions, cells, probabilities[edge, outcome])

    likeliest = np.take_along_axis(rewards, probabilities.argmax(-1)[:, None], axis=-1)
    surplus = probabilities * (rewards - likeliest)
    dense_rewards = np.zeros(shape[:4], rewards.dtype)
    dense_rewards[edges] = likeliest[:, 0] + np.where(goes_on, 0, surplus).sum(-1)
    if (goes_on & (surplus != 0)).any():
        dense_rewards = np.repeat(dense_rewards[..., None], states, axis=-1)
        np.add.at(dense_rewards, cells, surplus[edge, outcome] / transitions[cells])

    bounds = np.array(game.return_bounds)
    if detours.any():
        masks[0][:, -1, 0] = masks[1][:, -1, 0] = True
        bounds = np.array([min(bounds[0], 0), max(bounds[1], 0)])
    arguments = {
        "transitions": transitions,
        "rewards": dense_rewards,
        "initial": np.pad(np.asarray(game.initial), (0, states - len(game.initial))),
        "max_mask": masks[0],
        "min_mask": masks[1],
        "return_bounds": bounds,
    }
    if not stationary:
        return arguments
    timeless = {
        key: arguments[key][0] for key in ("transitions", "rewards", "max_mask", "min_mask")
    }
    ends = {"terminal": np.arange(states) == layout.end, "discount": np.array(layout.discount)}
    if layout.mean_length is not None:
        ends["effective_horizon"] = np.array(layout.mean_length)
    return arguments | timeless | ends


def edges_to_dense(game: Game, table: Any) -> Array:
    layout = game.layout
    entries = _real_edges(game, "the table", jnp.asarray(table))
    sizes = layout.horizon, int(layout.layer_sizes.max()), *layout.action_counts
    shape = (*sizes, *entries.shape[1:])
    size = math.prod(shape) * entries.dtype.itemsize
    checks.fits_in_memory(f"a dense table of shape {shape}", size, "Use game.to_pandas.")
    return jnp.zeros(shape, entries.dtype).at[layout.edge_places].set(entries)


def to_pandas(game: Game, columns: dict[str, Any]) -> Any:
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
