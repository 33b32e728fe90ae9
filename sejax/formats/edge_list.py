"""The one form that every format is read into, and the checks that it gets on becoming a game."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from sejax import checks
from sejax._text import brief, not_one
from sejax.formats import unrolling, validate
from sejax.formats.unrolling import END, spans
from sejax.model.layout import Layout, ranks
from sejax.model.names import Names

Parts = dict[str, Any]  # the arguments of `assemble`
_NO_CLOCK = validate.Clock()
_MOSTLY_PADDING = 4  # entries of a table for each real outcome


@dataclass(frozen=True)
class EdgeList:
    """`S` states without a clock, their `E` legal joint actions, and those edges' `O` outcomes.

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
    actions: tuple[np.ndarray, np.ndarray] | None = None
    action_counts: tuple[int, int] | None = None

    def to_parts(
        self,
        clock: validate.Clock = _NO_CLOCK,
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
        graph = unrolling.Graph(
            edges._sizes(), edges.successors, edges._size_of_game, edges._padding_advice()
        )
        loop = horizon is None and discount in (None, 1) and unrolling.find_loop(graph, starts)
        if loop and discount is None:
            raise unrolling.loop_error([*map(self.describe_state, loop)])
        if loop or (horizon is None and discount not in (None, 1)):
            parts = edges._stationary(clock)
        else:
            parts = edges._layered(unrolling.layers(graph, starts, horizon), discount)

        layout, names = parts["layout"], parts["names"]

        def describe(node: int) -> str:
            step = f" at step {layout.layers[node]}" * (layout.discount is None)
            return f"the state {brief(names.states[node]) if names else node}{step}"

        return parts | {"return_bounds": validate.bounds_of(parts, return_bounds, describe)}

    def describe_state(self, state: int) -> str:
        return brief(self.names.states[state] if self.names else int(state))

    def describe_edge(self, edge: int) -> str:
        firsts = np.r_[0, np.cumsum(self.rows * self.columns)]
        state = int(np.searchsorted(firsts, edge, side="right")) - 1
        row, column = divmod(edge - firsts[state], self.columns[state])
        slots = self.rows[:state].sum() + row, self.columns[:state].sum() + column
        a, b = (brief(self._action_names(p, np.array([slots[p]]))[0]) for p in (0, 1))
        return f"the state {self.describe_state(state)} with actions {a} and {b}"

    def _checked(self) -> "EdgeList":
        """The same edges, with probabilities that sum to 1 in float64 and not just nearly."""
        owners = np.repeat(np.arange(len(self.supports)), self.supports)

        def refuse(wrong: np.ndarray, problem: Callable[[int], str]) -> None:
            if wrong.any():
                first = int(wrong.argmax())
                raise ValueError(f"{self.describe_edge(owners[first])} {problem(first)}")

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
        if self.supports.max() == 1:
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

    def _sizes(self) -> np.ndarray:  # [S], each state's number of outcomes
        edges = self.rows * self.columns
        return np.add.reduceat(self.supports, np.cumsum(edges) - edges)

    def _size_of_game(self, states: np.ndarray) -> int:
        """The entries that `states` take in a game's tables, which are as wide as the widest."""
        return int(self.rows[states] @ self.columns[states]) * self._width

    @functools.cached_property
    def _width(self) -> int:
        return int(self.supports.max())

    def _padding_advice(self) -> str | None:
        """How to make the game smaller, if its tables are mostly padding for one wide move."""
        if self._width * len(self.supports) < _MOSTLY_PADDING * len(self.successors):
            return None
        return (
            f"Every move is padded to the {self._width:,} outcomes of "
            f"{self.describe_edge(int(self.supports.argmax()))}. Spread that draw over several "
            "steps with few outcomes each, or if it opens the game, make it the distribution of "
            "the first state."
        )

    def _stationary(self, clock: validate.Clock) -> Parts:
        states = np.arange(len(self.rows))
        fix = self._padding_advice() or unrolling.SMALLER
        checks.game_fits("the game", len(states), self._size_of_game(states), fix)
        parts = self._tables([states], clock)
        xp: Any = jnp if checks.is_traced(self.initial) else np
        return parts | {
            "successors": np.where(parts["successors"] == END, len(states), parts["successors"]),
            "initial": xp.pad(self.initial, (0, len(states) - len(self.initial))),
            "names": self.names,
        }

    def _layered(self, layers: list[np.ndarray], discount: float | None) -> Parts:
        parts, states = self._tables(layers, _NO_CLOCK), np.concatenate(layers)
        layout, following = parts["layout"], parts["successors"]
        steps = layout.layers[layout.edge_nodes, None].astype(np.int64)
        # Nodes are in order of their step and then their state, so a search finds each successor.
        codes = layout.layers.astype(np.int64) * len(self.rows) + states
        nodes = np.searchsorted(codes, (steps + 1) * len(self.rows) + following)
        names = Names(
            self.names.source if self.names else "arrays",
            _pick(self.names and self.names.states, states),
            *(self._action_names(p, spans(c, states)) for p, c in enumerate(self._counts)),
        )
        return parts | {
            "successors": np.where(following == END, layout.end, nodes),
            "rewards": parts["rewards"] * (1 if discount in (None, 1) else discount**steps),
            "initial": self.initial[layers[0]],
            "names": names,
        }

    def _tables(self, layers: list[np.ndarray], clock: validate.Clock) -> Parts:
        """The layout and `[E, K]` tables of the layers' states. Successors are still states."""
        states = np.concatenate(layers)
        sizes = [len(layer) for layer in layers]
        rows, columns = (counts[states] for counts in self._counts)
        a, b = (self._numbers(p)[spans(counts, states)] for p, counts in enumerate(self._counts))
        layout = Layout(sizes, rows, columns, a, b, self.action_counts, *clock[1:])
        edges = spans(self.rows * self.columns, states)
        supports, firsts = self.supports[edges], (np.cumsum(self.supports) - self.supports)[edges]
        used = np.arange(supports.max()) < supports[:, None]
        outcomes = np.where(used, firsts[:, None] + np.arange(supports.max()), 0)

        def table(values: Any, padding: int) -> Any:
            return (jnp if checks.is_traced(values) else np).where(used, values[outcomes], padding)

        return {
            "layout": layout,
            "successors": table(self.successors, END),
            "probabilities": table(self.probabilities, 0),
            "rewards": table(self.rewards, 0),
        }

    @property
    def _counts(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows, self.columns

    def _numbers(self, player: int) -> np.ndarray:
        return self.actions[player] if self.actions else ranks(self._counts[player])

    def _action_names(self, player: int, slots: np.ndarray) -> tuple[Any, ...]:
        if self.names is None:
            return _pick(None, self._numbers(player)[slots])
        return _pick((self.names.max_actions, self.names.min_actions)[player], slots)


def _pick(names: Any, numbers: np.ndarray) -> tuple[Any, ...]:
    """The names that have these numbers; without names, the numbers."""
    names = names or list(range(numbers.max() + 1))  # so that equal numbers share their memory
    return tuple(np.fromiter(names, object, len(names))[numbers])
