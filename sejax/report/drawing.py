"""Showing a game and a policy: as a graph, or as the text that `sejax solve` prints."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.bezier import BezierSegment
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from sejax._support.messages import counted
from sejax.report.axes import extent, inches, own_axes, set_text

if TYPE_CHECKING:
    from sejax.model.game import Game
    from sejax.model.policy import Policy
    from sejax.planning import Solution

_MAX_MOVES = 400
_MOST_APART = 12  # moves from one state
_LABEL_SPOTS = 0.42, 0.56, 0.7, 0.3, 0.82  # shares of a move's way, the best first
_CLEARANCE = 0.015  # inches around a label
_KINDS: dict[tuple[bool, bool], dict[str, Any]] = {  # by whether max and min have a choice
    (True, False): {"label": "Max moves", "marker": "^", "color": "#0072B2"},
    (False, True): {"label": "Min moves", "marker": "v", "color": "#D55E00"},
    (True, True): {"label": "Both move", "marker": "D", "color": "#009E73"},
    (False, False): {"label": "No choice", "marker": ".", "color": "#777777"},
}
_LABEL: dict[str, Any] = {"size": 7.5, "va": "center", "bbox": {"fc": "white", "lw": 0, "pad": 0.6}}


class _Move(NamedTuple):
    """One outcome of one joint action."""

    start: int  # a node
    end: int  # a node, or below 0 a leaf of its own, where the episode ends
    name: str  # of the actions that were a choice
    chance: float  # of the outcome
    reward: float
    weight: float  # the policy's probability of the joint action

    @property
    def label(self) -> str:
        chance = f"{100 * self.chance:.3g}%" if self.chance < 1 else ""
        reward = f"{self.reward:+.3g}" if self.reward and self.end >= 0 else ""
        return " ".join(filter(None, [self.name, chance, reward]))


def draw_game(game: Game, policy: Policy | None = None, ax: Axes | None = None) -> Axes:
    """Draw a small game as a graph of the states that play can reach, from the top down.

    Beside a move stand its actions, the chance of its outcome and any reward. If a state has over
    12 outcomes, moves with the same successor and reward share a line.

    Args:
        game: one game.
        policy: a policy whose moves to draw in bold.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if the game has more than 400 outcomes, which no picture could show.

    Examples:
        >>> sejax.report.draw_game(sejax.games.deep_sea(size=3)).figure.savefig("sea.pdf")
    """
    if game.rewards.ndim != 2:
        raise ValueError("draw_game takes one game, not a batch. Pick one with jax.tree.map.")
    starts = np.flatnonzero(np.asarray(game.initial) > 0).tolist()
    moves = _reachable_moves(game, policy)
    if is_crowded := max(collections.Counter(move.start for move in moves).values()) > _MOST_APART:
        moves = _merged(moves)
    places = _places(starts, moves)
    width, depth = np.ptp(list(places.values()), axis=0)
    room = np.clip(max(len(move.label) for move in moves) / 6, 1, 1.8)
    size = np.clip(0.6 * room * width + 1, 4.5, 16), np.clip(0.8 * room * depth + 0.9, 2.5, 14)
    ax = own_axes(ax, size)
    roomy = inches(ax).width > 0.3 * width  # or else the labels of neighbours would collide

    parallel = collections.defaultdict(list)
    for move in moves:
        parallel[move.start, move.end].append(move)
    labels = []
    for (start, end), between in parallel.items():
        for index, move in enumerate(between):
            route = _route(places[start], places[end], index, len(between))
            _draw_move(ax, move, route, roomy)
            if move.label and ((roomy and not is_crowded) or move.weight > 0):
                labels.append((move.label, route))

    nodes = np.array([node for node in places if node >= 0])
    choices = np.stack([game.layout.rows[nodes] > 1, game.layout.columns[nodes] > 1], axis=-1)
    for kind, style in _KINDS.items():
        if len(own := nodes[(choices == kind).all(-1)]):
            x, y = np.transpose([places[node] for node in own])
            ax.scatter(x, y, 90, zorder=3, **style)
    if game.names:
        for node in nodes:
            x, y = places[node]
            name = ax.annotate("", (x, y), (8, 0), textcoords="offset points", **_LABEL)
            set_text(name, str(game.states[node]), 1.0)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=8.5)
    ax.margins(0.06, 0.08)
    ax.autoscale_view()  # now, or a layout engine would make room for labels far outside
    ax.set_axis_off()
    _label_moves(ax, labels)
    return ax


def describe_solution(game: Game, solution: Solution, most_states: int) -> str:
    """Give a game's value, and its equilibrium in the first states that it reaches."""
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


def _breadth_first(game: Game, policy: Policy | None) -> Iterator[tuple[int, int, int]]:
    """Yield the node, step and state of all that `policy` reaches, or without one any play."""
    layout = game.layout
    successors, possible = np.asarray(game.successors), np.asarray(game.probabilities) > 0
    waiting = collections.deque(np.flatnonzero(np.asarray(game.initial)).tolist())
    seen = {*waiting, layout.end}
    while waiting:
        node = waiting.popleft()
        step = int(layout.layers[node])
        yield node, step, node - int(layout.layer_starts[step])
        edges = np.arange(*layout.first_edges[node : node + 2])
        if policy is not None:
            edges = edges[np.flatnonzero(np.outer(*_mixes(game, policy, node)))]
        for successor in successors[edges][possible[edges]].tolist():
            if successor not in seen:
                seen.add(successor)
                waiting.append(successor)


def _mixes(game: Game, policy: Policy, node: int) -> list[np.ndarray]:  # [rows] and [columns]
    first, counts = game.layout.first_edges[node], (game.layout.rows, game.layout.columns)
    return [np.asarray(own)[first : first + n[node]] for own, n in zip(policy, counts, strict=True)]


def _choices(game: Game, policy: Policy) -> Iterator[str]:
    """Describe the states with a choice that `policy` reaches, nearest to the start first."""
    for node, step, state in _breadth_first(game, policy):
        mixes = _mixes(game, policy, node)
        if max(map(len, mixes)) == 1:
            continue
        name = game.state_name(step, state).strip()
        name = f"\n{name}".replace("\n", "\n    ") if "\n" in name else name  # a board
        lines = ["", f"State {name}" if game.horizon is None else f"Step {step}, state {name}"]
        for who, names, mix in zip(
            ("max", "min"), game.action_names(step, state), mixes, strict=True
        ):
            if len(mix) > 1:
                named = zip(names.values(), mix.tolist(), strict=True)
                lines.append(f"  {who}: " + ", ".join(f"{x} ({p:.4g})" for x, p in named if p > 0))
        yield "\n".join(lines)


def _reachable_moves(game: Game, policy: Policy | None) -> list[_Move]:
    """List the reachable moves breadth first, so that each state is first met by a shortest way."""
    moves: list[_Move] = []
    for node, step, state in _breadth_first(game, None):
        for move in _moves_from(game, policy, node, step, state):
            ends_play = move.end == game.num_states
            moves.append(move._replace(end=-1 - len(moves)) if ends_play else move)
            if len(moves) > _MAX_MOVES:
                raise ValueError(
                    f"draw_game shows up to {_MAX_MOVES} moves, and this game has more. "
                    "Draw a smaller instance, or read single states with policy.at."
                )
    return moves


def _moves_from(
    game: Game, policy: Policy | None, node: int, step: int, state: int
) -> Iterator[_Move]:
    rows, columns = game.action_names(step, state)
    played = None if policy is None else policy.at(game, step, state)
    tables = [np.asarray(table) for table in (game.successors, game.probabilities, game.rewards)]
    joint = itertools.product(rows, columns)
    for edge, (a, b) in enumerate(joint, int(game.layout.first_edges[node])):
        name = ", ".join(own[action] for own, action in ((rows, a), (columns, b)) if len(own) > 1)
        weight = 0.0 if played is None else float(played[0][a] * played[1][b])
        outcomes: dict[tuple[int, float], float] = collections.defaultdict(float)
        for end, chance, reward in zip(*(table[edge] for table in tables), strict=True):
            if chance > 0:
                outcomes[int(end), float(reward)] += float(chance)
        for (end, reward), chance in outcomes.items():
            yield _Move(node, end, name, chance if len(outcomes) > 1 else 1, reward, weight)


def _merged(moves: list[_Move]) -> list[_Move]:
    """One line for all the moves from a state that have the same successor and reward.

    Its label is the probability with which the policy gets there.
    """
    groups = collections.defaultdict(list)
    for move in moves:
        groups[move.start, max(move.end, -1), move.reward].append(move)
    merged = []
    for group in groups.values():
        weight = sum(move.weight * move.chance for move in group)
        name = f"{100 * weight:.2g}%" if weight < 0.995 else "100%"
        merged.append(group[0]._replace(name=name, chance=1, weight=weight))
    return merged


def _places(starts: list[int], moves: list[_Move]) -> dict[int, np.ndarray]:
    """Place each node below the first move that reaches it, centred over its own children."""
    children: dict[int, list[int]] = {node: [] for node in starts}
    for move in moves:
        if move.end not in children:
            children[move.start].append(move.end)
            children[move.end] = []
    places: dict[int, np.ndarray] = {}
    leaves = 0

    def place(node: int, depth: int) -> float:
        nonlocal leaves
        below = [place(child, depth + 1) for child in children[node]]
        x = (below[0] + below[-1]) / 2 if below else (leaves := leaves + 1)
        places[node] = np.array([x, -depth + 0.3 * (node < 0)])
        return x

    for node in starts:
        place(node, 0)
    return places


def _route(start: np.ndarray, end: np.ndarray, index: int, count: int) -> np.ndarray:
    """[4, 2]: a cubic Bézier curve for one of `count` moves between the same two places."""
    if (start == end).all():
        loop = np.array([[0, 0], [-1, -0.8], [-1, 0.8], [0, 0]])
        return start + loop * (0.35 + 0.35 * index / count) * [1 + index, 1]
    way = end - start
    # A move that does not descend bows to one side, clear of the move that may oppose it.
    bow = 0.5 * (index - (count - 1) / 2) if way[1] < 0 else 0.3 * (index + 1)
    aside = bow * np.array([-way[1], way[0]]) / np.hypot(*way)
    return np.array([start, start + way / 3 + aside, end - way / 3 + aside, end])


def _draw_move(ax: Axes, move: _Move, route: np.ndarray, roomy: bool) -> None:
    colour = "black" if move.weight > 0 else "0.72"
    curve = Path(route, [Path.MOVETO, *[Path.CURVE4] * 3])
    dashes = "-" if move.chance == 1 else "--"
    ax.add_patch(PathPatch(curve, fill=False, color=colour, lw=0.9 + 1.5 * move.weight, ls=dashes))
    at: Any = BezierSegment(route)
    if route[-1, 1] >= route[0, 1]:  # other moves need no arrow: they lead down
        head = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", at(0.85), at(0.84), arrowprops=head, in_layout=False)

    if move.end < 0:
        x, y = route[-1]
        turn = 0 if roomy else 90
        ax.text(x, y - 0.04, f"{move.reward:.3g}", size=8.5, ha="center", va="top", rotation=turn)


def _label_moves(ax: Axes, labels: list[tuple[str, np.ndarray]]) -> None:
    """Write each label on its route, at the first place where it covers the fewest others."""
    taken = [extent(text).padded(_CLEARANCE) for text in ax.texts if text.get_text()]
    to_inches = ax.transData + ax.figure.dpi_scale_trans.inverted()
    for words, route in labels:
        spots = BezierSegment(route)(_LABEL_SPOTS)
        x, y = spots[0]
        label = ax.text(x, y, "", color="0.3", style="italic", ha="center", **_LABEL)
        set_text(label, words, 0.9)
        box, shifts = extent(label).padded(_CLEARANCE), to_inches.transform(spots)
        boxes = [box.translated(*shift) for shift in shifts - shifts[0]]
        best = int(np.argmin([box.count_overlaps(taken) for box in boxes]))
        label.set_position(spots[best])
        taken.append(boxes[best])
