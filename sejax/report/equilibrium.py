"""What `sejax solve` prints: a game's value, and the states that its equilibrium reaches."""

import collections
from collections.abc import Iterator

import numpy as np

from sejax._text import counted
from sejax.model.game import Game
from sejax.model.policy import Policy
from sejax.planning import Solution


def describe_solution(game: Game, solution: Solution, most_states: int) -> str:
    time = f"horizon {game.horizon}" if game.discount is None else f"discount {game.discount:g}"
    # An iteration leaves an error of this size, which would show in place of a value of 0.
    noise = 0 if game.horizon else 1e-12 * np.abs(game.rewards).max()
    value = solution.value if abs(solution.value) > noise else 0
    lines = [
        f"{counted(game.num_states, 'state')}, {time}",
        f"Value for the max player: {value:.7g}",
    ]
    for count, text in enumerate(_choices(game, solution.policy)):
        if count == most_states:
            lines.append("More states are reached. Show them with --states all.")
            break
        lines.append(text)
    return "\n".join(lines)


def _choices(game: Game, policy: Policy) -> Iterator[str]:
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
