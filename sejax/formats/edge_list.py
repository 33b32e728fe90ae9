"""The one form that every format is read into, and how it is checked and laid out as a game."""

import dataclasses
import functools
import itertools
from array import array
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sejax._support import checks
from sejax._support.messages import brief, not_one
from sejax.formats import validate
from sejax.formats.validate import Clock, namespace
from sejax.model.layout import Layout, ranks
from sejax.model.names import Names

Parts = dict[str, Any]  # the arguments of `assemble`
Outcome = tuple[int, float, float]  # the successor, the reward and the probability

END = -1  # the successor that ends the episode
SMALLER = "Use fewer states or actions."

_SHORTER = (
    "A state is stored once for each step at which it can occur: lower the horizon, or give a "
    "discount alone, which stores it once."
)
_NO_CLOCK = Clock()
_MOSTLY_PADDING = 4  # entries of a table for each real outcome
_SHOWN = 6  # states of a loop


@dataclass(frozen=True)
class EdgeList:
    """`S` states, their `E` legal joint actions, and those edges' `O` outcomes.

    A state's edges follow each other row by row, and so do an edge's outcomes. `probabilities`,
    `rewards` and `initial` may be traced, and are then not checked.
    """

    rows: np.ndarray  # [S], the max player's number of legal actions
    columns: np.ndarray  # [S], the min player's
    supports: np.ndarray  # [E], the number of outcomes
    successors: np.ndarray  # [O], a state or END
    probabilities: Any  # [O]
    rewards: Any  # [O]
    initial: Any  # [S], or fewer if the rest are 0
    names: Names | None = None  # without them, states and actions go by their numbers
    # Each player's numbers for its legal actions, state by state. By default 0, 1, ...
    actions: tuple[np.ndarray, ...] | None = None
    action_counts: tuple[int, int] | None = None

    def to_parts(
        self,
        clock: Clock = _NO_CLOCK,
        return_bounds: Any = None,
        merge: bool = True,  # whether outcomes with one successor and one reward become one
    ) -> Parts:
        """Check the game, and lay it out: as stationary with a discount alone, or else in layers.

        With a discount of 1 it is stationary only if play can loop.
        """
        horizon, discount, _ = clock
        edges = self._checked()
        if merge and not checks.is_traced(edges.probabilities, edges.rewards):
            edges = edges._merged()
        traced = checks.is_traced(self.initial)
        starts = np.arange(len(self.initial)) if traced else np.flatnonzero(self.initial)
        loop = horizon is None and discount in (None, 1) and edges._find_loop(starts)
        if loop and discount is None:
            raise _loop_error([*map(self._describe_state, loop)])
        if loop or (horizon is None and discount not in (None, 1)):
            edges._check_fits("the game", len(self.rows), len(self.supports), SMALLER)
            parts = edges.lay_out([len(self.rows)], clock)
        else:
            layers = edges._layers(starts, horizon)
            edges = edges._unrolled(layers, discount)
            parts = edges.lay_out([len(layer) for layer in layers])
        layout = parts["layout"]

        def describe(node: int) -> str:
            step = f" at step {layout.layers[node]}" * (layout.discount is None)
            return f"the state {edges._describe_state(node)}{step}"

        return parts | {"return_bounds": validate.bounds_of(parts, return_bounds, describe)}

    def lay_out(self, layer_sizes: Sequence[int], clock: Clock = _NO_CLOCK) -> Parts:
        """Make each state a node, and pad the outcomes into `[E, K]` tables. Nothing is checked."""
        actions = self._numbers(0), self._numbers(1)
        layout = Layout(layer_sizes, *self._counts, *actions, self.action_counts, *clock[1:])
        used = np.arange(self._width) < self.supports[:, None]

        def table(values: Any, padding: int) -> Any:
            if used.all():  # so that traced values need no table of indices
                return values.reshape(used.shape)
            places = used.cumsum().reshape(used.shape) - 1
            return namespace(values).where(used, values[places], padding)

        nodes = namespace(self.successors).where(
            self.successors == END, layout.end, self.successors
        )
        missing = layer_sizes[0] - len(self.initial)
        return {
            "layout": layout,
            "successors": table(nodes, layout.end),
            "probabilities": table(self.probabilities, 0),
            "rewards": table(self.rewards, 0),
            "initial": namespace(self.initial).pad(self.initial, (0, missing)),
            "names": self.names,
        }

    def _checked(self) -> "EdgeList":
        """The same edges, with probabilities that sum to 1 in float64 and not just nearly."""
        owners = np.repeat(np.arange(len(self.supports)), self.supports)

        def refuse(wrong: np.ndarray, problem: Callable[[int], str]) -> None:
            if wrong.any():
                first = int(wrong.argmax())
                raise ValueError(f"{self._describe_edge(owners[first])} {problem(first)}")

        rewards, chances = self.rewards, self.probabilities
        if not checks.is_traced(rewards):
            refuse(~np.isfinite(rewards), lambda at: f"pays {validate.not_finite(rewards[at])}")
        if checks.is_traced(chances):
            return self
        refuse(~(chances >= 0), lambda at: f"has an outcome of probability {chances[at]}")
        sums = np.bincount(owners, chances)[owners]
        refuse(
            abs(sums - 1) > validate.ROUNDING,
            lambda at: f"has probabilities that sum to {not_one(sums[at])}",
        )
        exact = np.where(abs(sums - 1) > 1e-14, chances / sums, chances)
        return dataclasses.replace(self, probabilities=exact)

    def _merged(self) -> "EdgeList":
        """Merge the outcomes of an edge that have the same successor and the same reward."""
        if self._width == 1:
            return self
        owners = np.repeat(np.arange(len(self.supports)), self.supports)
        order = np.lexsort((self.rewards, owners * (len(self.rows) + 1) + self.successors))
        keys = owners, self.successors[order], self.rewards[order]
        firsts = np.flatnonzero(np.r_[True, np.any([key[1:] != key[:-1] for key in keys], axis=0)])
        return dataclasses.replace(
            self,
            supports=np.bincount(owners[firsts]),
            successors=keys[1][firsts],
            probabilities=np.add.reduceat(self.probabilities[order], firsts),
            rewards=keys[2][firsts],
        )

    def _find_loop(self, starts: np.ndarray) -> list[int]:
        """Find a cycle that play can reach, with its first state again at the end; or `[]`."""
        goes_on = self.successors != END
        sources = np.repeat(np.arange(len(self.rows)), self._sizes)[goes_on]
        targets = self.successors[goes_on]
        if (targets > sources).all():
            return []
        from scipy.sparse import csgraph, csr_array

        moves = csr_array((np.ones(len(sources)), (sources, targets)), (len(self.rows),) * 2)
        distances = csgraph.dijkstra(moves, indices=starts, unweighted=True, min_only=True)
        components = csgraph.connected_components(moves, connection="strong")[1]
        closing = np.flatnonzero(components[sources] == components[targets])
        if not len(closing) or np.isinf(distances[sources[closing]].min()):
            return []
        first = closing[distances[sources[closing]].argmin()]
        before = csgraph.breadth_first_order(moves, targets[first])[1]
        loop = [sources[first]]
        while loop[-1] != targets[first]:
            loop.append(before[loop[-1]])
        return [loop[0], *reversed(loop)]

    def _layers(self, starts: np.ndarray, horizon: int | None) -> list[np.ndarray]:
        """List each step's states in increasing order. Without a horizon there must be no loop."""

        def check_fits(steps: int, states: int, edges: int) -> None:
            fix = SMALLER if steps == 1 else _SHORTER
            self._check_fits(f"the game, over {steps:,} steps,", states, edges, fix)

        firsts = np.cumsum(self._sizes) - self._sizes
        found: list[np.ndarray] = []
        steps: dict[bytes, int] = {}
        totals = [(0, 0)]  # the states and edges before each step
        layer = starts.astype(np.int64)
        while len(layer) and len(found) != horizon:
            if (since := steps.setdefault(layer.tobytes(), len(found))) < len(found):
                # From here the layers repeat, so the whole size is known before it is reached.
                assert horizon is not None
                left = horizon - len(found)
                rounds = left // (len(found) - since)
                sizes = zip(totals[-1], totals[since], strict=True)
                check_fits(horizon, *(now + rounds * (now - before) for now, before in sizes))
                return found + list(itertools.islice(itertools.cycle(found[since:]), left))
            found.append(layer)
            edges = int(self.rows[layer] @ self.columns[layer])
            totals.append((totals[-1][0] + len(layer), totals[-1][1] + edges))
            check_fits(len(found), *totals[-1])
            following = np.unique(self.successors[_spans(self._sizes, layer, firsts)])
            layer = following[following != END].astype(np.int64)
        return found

    def _unrolled(self, layers: list[np.ndarray], discount: float | None) -> "EdgeList":
        """Copy each state for every layer that has it. The last layer's edges end the episode."""
        states = np.concatenate(layers)
        steps = np.repeat(np.arange(len(layers)), [len(layer) for layer in layers])
        outcomes, paid_at = _spans(self._sizes, states), np.repeat(steps, self._sizes[states])
        following = self.successors[outcomes]
        # The copies are in order of their step and then their state, so a search finds each.
        codes = steps * len(self.rows) + states
        copies = np.searchsorted(codes, (paid_at + 1) * len(self.rows) + following)
        slots = [_spans(counts, states) for counts in self._counts]
        names = Names(
            self.names.source if self.names else "arrays",
            _pick(self.names and self.names.states, states),
            *(self._action_names(player, slots[player]) for player in (0, 1)),
        )
        return EdgeList(
            self.rows[states],
            self.columns[states],
            self.supports[_spans(self.rows * self.columns, states)],
            np.where((following == END) | (paid_at == len(layers) - 1), END, copies),
            self.probabilities[outcomes],
            self.rewards[outcomes] * (1 if discount in (None, 1) else discount**paid_at),
            self.initial[layers[0]],
            names,
            tuple(self._numbers(player)[slots[player]] for player in (0, 1)),
            self.action_counts,
        )

    def _check_fits(self, description: str, states: int, edges: int, fix: str) -> None:
        checks.game_fits(description, states, edges * self._width, self._padding_advice or fix)

    @functools.cached_property
    def _padding_advice(self) -> str | None:
        """How to make the game smaller, if its tables are mostly padding for one wide move."""
        if self._width * len(self.supports) < _MOSTLY_PADDING * len(self.successors):
            return None
        return (
            f"Every move is padded to the {self._width:,} outcomes of "
            f"{self._describe_edge(int(self.supports.argmax()))}. Spread that draw over several "
            "steps with few outcomes each, or if it opens the game, make it the distribution of "
            "the first state."
        )

    @functools.cached_property
    def _sizes(self) -> np.ndarray:  # [S], each state's number of outcomes
        edges = self.rows * self.columns
        return np.add.reduceat(self.supports, np.cumsum(edges) - edges)

    @functools.cached_property
    def _width(self) -> int:
        return int(self.supports.max())

    @property
    def _counts(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows, self.columns

    def _numbers(self, player: int) -> np.ndarray:
        return self.actions[player] if self.actions else ranks(self._counts[player])

    def _action_names(self, player: int, slots: np.ndarray) -> tuple[Any, ...]:
        if self.names is None:
            return _pick(None, self._numbers(player)[slots])
        return _pick((self.names.max_actions, self.names.min_actions)[player], slots)

    def _describe_state(self, state: int) -> str:
        return brief(self.names.states[state] if self.names else int(state))

    def _describe_edge(self, edge: int) -> str:
        firsts = np.r_[0, np.cumsum(self.rows * self.columns)]
        state = int(np.searchsorted(firsts, edge, side="right")) - 1
        row, column = divmod(edge - firsts[state], self.columns[state])
        slots = self.rows[:state].sum() + row, self.columns[:state].sum() + column
        a, b = (brief(self._action_names(p, np.array([slots[p]]))[0]) for p in (0, 1))
        return f"the state {self._describe_state(state)} with actions {a} and {b}"


class Builder:
    """Collects an `EdgeList`: add a state, then its edges row by row, then the next state."""

    def __init__(self) -> None:
        self.action_names: tuple[list[Hashable], list[Hashable]] = [], []
        # Packed, as lists of Python's numbers would take several times the memory.
        self.counts = array("q"), array("q")
        self.supports, self.successors = array("q"), array("q")
        self.probabilities, self.rewards = array("d"), array("d")

    def add_state(self, action_names: Iterable[Sequence[Hashable]]) -> None:
        for player, own in enumerate(action_names):
            self.counts[player].append(len(own))
            self.action_names[player].extend(own)

    def add_edge(self, outcomes: Sequence[Outcome]) -> None:
        self.supports.append(len(outcomes))
        for successor, reward, probability in outcomes:
            self.successors.append(successor)
            self.rewards.append(reward)
            self.probabilities.append(probability)

    def finish(self, source: str, states: Iterable[Hashable], initial: Any) -> EdgeList:
        packed = *self.counts, self.supports, self.successors, self.probabilities, self.rewards
        rows, columns, supports, successors, chances, rewards = map(np.asarray, packed)
        initial = np.asarray(initial)
        names = Names(source, tuple(states), *map(tuple, self.action_names))
        return EdgeList(rows, columns, supports, successors, chances, rewards, initial, names)


def _spans(counts: np.ndarray, chosen: np.ndarray, firsts: np.ndarray | None = None) -> np.ndarray:
    """The positions of the items of the `chosen` groups, where group `g` has `counts[g]` items."""
    firsts = np.cumsum(counts) - counts if firsts is None else firsts
    return np.repeat(firsts[chosen], counts[chosen]) + ranks(counts[chosen])


def _pick(names: Any, numbers: np.ndarray) -> tuple[Any, ...]:
    """The names that have these numbers; without names, the numbers."""
    names = names or list(range(numbers.max() + 1))  # so that equal numbers share their memory
    return tuple(np.fromiter(names, object, len(names))[numbers])


def _loop_error(loop: list[str]) -> ValueError:
    shown = loop[:_SHOWN]
    if len(loop) > _SHOWN:
        shown[-1:] = [f"{len(loop) - _SHOWN} more", shown[0]]
    absorbing = " If play is over in that state, lead to None instead, or make it terminal."
    return ValueError(
        f"play can loop for ever: {' -> '.join(shown)}. Give a horizon, or a discount, which may "
        "be 1." + absorbing * (len(loop) == 2)
    )
