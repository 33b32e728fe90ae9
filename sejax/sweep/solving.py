"""What `sejax solve` prints: a game's value, and the states that its equilibrium reaches."""

import collections
import math
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import sejax
from sejax import checks
from sejax.errors import SweepError
from sejax.sweep import lookup, sources
from sejax.sweep.entries import Entry
from sejax.sweep.pools.worker import announce


def describe(entry: Entry, base_seed: int, instance: int, states: int, budget: int) -> str:
    blamed = lookup.blaming("Game", entry)
    with lookup.recorded_warnings() as raised, blamed, checks.memory_limit(budget):
        game = sources.build(sources.find_source(entry, [Path()]), base_seed, instance)
    announce(f"The equilibrium of {entry.label!r}")
    value, policy = jax.jit(sejax.solve)(game)
    if math.isnan(value):
        raise SweepError(f"{entry.label}: a Nash solve failed, so there is no value to show.")

    time = f"horizon {game.horizon}" if game.discount is None else f"discount {game.discount:g}"
    size = f"{game.num_states:,} state{'s' * (game.num_states > 1)}"
    lines = [f"{entry.label}: {size}, {time}", f"Value for the max player: {value + 0.0:.7g}"]
    for count, text in enumerate(_choices(game, policy)):
        if count == states:
            lines.append("More states are reached. Show them with --states all.")
            break
        lines.append(text)
    return "\n".join([*lines, *(f"Warning: {text}" for text in raised)])


def _choices(game: sejax.Game, policy: sejax.Policy) -> Iterator[str]:
    """The states with a choice that `policy` reaches, nearest to the start first."""
    layout = game.layout
    successors, possible = np.asarray(game.successors), np.asarray(game.probabilities) > 0
    weights = np.asarray(policy.max_player), np.asarray(policy.min_player)
    waiting = collections.deque(np.flatnonzero(np.asarray(game.initial)).tolist())
    seen = {*waiting, layout.end}
    while waiting:
        node = waiting.popleft()
        step, first = int(layout.layers[node]), layout.first_edges[node]
        state = node - int(layout.layer_starts[step])
        counts = layout.rows[node], layout.columns[node]
        mixes = [own[first : first + count] for own, count in zip(weights, counts, strict=True)]
        edges = first + np.flatnonzero(np.outer(*mixes))
        for successor in successors[edges][possible[edges]].tolist():
            if successor not in seen:
                seen.add(successor)
                waiting.append(successor)
        if max(counts) > 1:
            name = game.state_name(step, state).strip()
            name = f"\n{name}".replace("\n", "\n    ") if "\n" in name else name  # a board
            lines = [f"State {name}" if game.horizon is None else f"Step {step}, state {name}"]
            named = zip(("max", "min"), game.action_names(step, state), mixes, strict=True)
            lines += [
                f"  {who}: {_mix(actions, mix)}" for who, actions, mix in named if len(mix) > 1
            ]
            yield "\n" + "\n".join(lines)


def _mix(actions: dict[int, str], weights: np.ndarray) -> str:
    named = zip(actions.values(), weights.tolist(), strict=True)
    return ", ".join(f"{name} ({weight:.4g})" for name, weight in named if weight > 0)
