"""Gambit's `.nfg` and `.efg` files, for two players whose payoffs have a constant sum.

A player who cannot tell some nodes of a tree apart, all of which come next after one node of the
other player, might as well have moved at the same time. Any other information set hides something.
Nothing here recurses.
"""

import collections
import gc
import operator
import re
from array import array
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sejax._support import checks
from sejax._support.messages import brief, not_one
from sejax.formats import text, validate
from sejax.formats.edge_list import END, Builder, EdgeList, Outcome

CHANCE = 0  # the players are 1 and 2
MOST_NODES = 1_000_000
MOST_DEPTH = 50_000

_BYTES_PER_NODE = 600
# Commas only separate. A quote that is never closed is a token of its own.
_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|[{}"]|[^\s,{}"]++', re.DOTALL)
_ESCAPE = re.compile(r'\\(["\\])')
_ROUNDED = re.compile(r"\D?\d*\.(\d{2,})([eE][-+]?\d+)?", re.ASCII)
_FLOAT_ROUNDING = 1e-12  # of adding payoffs up, as a share of their size
_WAITS = (None,)


def read(content: str) -> EdgeList:
    tokens = Tokens(content)
    kind = tokens.word("EFG or NFG", "efg", "nfg")
    version = "2" if kind == "efg" else "1"
    tokens.word(f"the version, {version}", version)
    tokens.word("the letter R", "r", "d")
    tokens.optional_label()
    if (players := len(tokens.labels("the players' names"))) != 2:
        raise ValueError(f"its number of players is {players}, and sejax needs 2")
    if kind == "nfg":
        return _strategic_form(tokens)
    # A tree has no cycles, and searching it for them takes ever longer as it grows.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return _markov_game(_read_tree(tokens), tokens)
    finally:
        if was_collecting:
            gc.enable()


class Payoffs(NamedTuple):
    first: float  # player 1's
    total: float  # both players'
    error: float  # the most by which rounding can have moved the total


class Tokens:
    """A stream of a file's tokens. `next` is the coming one, and `position` is its start."""

    def __init__(self, content: str) -> None:
        self._content, self._matches = content, _TOKEN.finditer(content)
        self.next, self.position = "", 0
        self.take()

    def take(self) -> str:
        taken, match = self.next, next(self._matches, None)
        self.next, self.position = (match[0], match.start()) if match else ("", self.position)
        return taken

    def line(self, position: int | None = None) -> int:
        return self._content.count("\n", 0, self.position if position is None else position) + 1

    def error(self, problem: str, position: int | None = None) -> ValueError:
        return ValueError(f"line {self.line(position)}: {problem}")

    def unexpected(self, wanted: str) -> ValueError:
        found = f"found {brief(self.next)}" if self.next else "the file ends. Is it cut short?"
        if self.next == '"':
            found = "a quote there is never closed"
        elif self.next.startswith(("\u201c", "\u201d", "\u201e", "'")):
            found += '. Write labels in straight double quotes, as "this"'
        return self.error(f"expected {wanted}, but {found}")

    def word(self, wanted: str, *words: str) -> str:
        if self.next.lower() not in words:
            raise self.unexpected(wanted)
        return self.take().lower()

    def skips(self, word: str) -> bool:
        return self.next == word and bool(self.take())

    def count(self, wanted: str, least: int = 0, most: int = 10**18) -> int:
        is_whole = self.next.isascii() and self.next.isdigit() and len(self.next) < 20
        if not (is_whole and least <= int(self.next) <= most):
            raise self.unexpected(wanted)
        return int(self.take())

    def number(self, wanted: str) -> float:
        if (value := text.number(self.next)) is None:
            raise self.unexpected(f"{wanted} such as 2, -0.5 or 1/3")
        self.take()
        return value

    def optional_label(self) -> str | None:
        if len(self.next) < 2 or self.next[0] != '"':
            return None
        label = self.take()[1:-1]
        return _ESCAPE.sub(r"\1", label) if "\\" in label else label

    def label(self, wanted: str) -> str:
        if (label := self.optional_label()) is None:
            raise self.unexpected(f"{wanted} in quotes")
        return label

    def labels(self, wanted: str) -> list[str]:
        self.word(f"{{ before {wanted}", "{")
        labels = []
        while not self.skips("}"):
            labels.append(self.label(f"}} or more of {wanted}"))
        return labels

    def payoffs(self, wanted: str = "") -> Payoffs:
        """Read both players' payoffs."""
        rounding = _rounding(self.next)
        first = self.number(wanted or "player 1's payoff")
        rounding += _rounding(self.next)
        second = self.number(wanted or "player 2's payoff")
        error = rounding + _FLOAT_ROUNDING * (abs(first) + abs(second))
        return Payoffs(first, first + second, error)

    def outcome(self) -> Payoffs:
        """Read both players' payoffs, and the brace after them."""
        payoffs = self.payoffs()
        self.word("} after the two payoffs", "}")
        return payoffs


def _check_constant_sum(
    payoffs: np.ndarray,  # [plays, 3], each play's `Payoffs`
    describe: Callable[[int], str],
) -> None:
    """Refuse the game unless one number is within every sum's error."""
    _, sums, errors = payoffs.T
    if not (finite := np.isfinite(sums) & np.isfinite(errors)).all():
        where = describe(int(finite.argmin()))
        raise ValueError(f"the payoffs {where} overflow: choose a larger unit")
    lowest, highest = int((sums + errors).argmin()), int((sums - errors).argmax())
    if sums[highest] - errors[highest] > sums[lowest] + errors[lowest]:
        raise ValueError(
            f"it is general-sum, and sejax needs payoffs with a constant sum. They sum to "
            f"{sums[lowest]:.12g} {describe(lowest)}, and to {sums[highest]:.12g} "
            f"{describe(highest)}."
        )


def _rounding(word: str) -> float:
    """Half a unit in the last place of a decimal.

    Fractions, whole numbers and numbers with one decimal count as exact. Otherwise a game that
    pays 0.5 and 0.6 would pass for one that pays 0.5 and 0.5.
    """
    match = _ROUNDED.fullmatch(word)
    return float(f"0.{'0' * len(match[1])}5{match[2] or ''}") if match else 0


def _strategic_form(tokens: Tokens) -> EdgeList:
    """Read an `.nfg` file after its players: payoffs, or outcomes and a list of their numbers."""
    rows, columns = _strategies(tokens)
    tokens.optional_label()
    cells = len(rows) * len(columns)
    if tokens.skips("{"):
        table = _by_outcome(tokens, cells)
    else:
        wanted = f"{2 * cells:,} payoffs in all,"
        table = np.fromiter((tokens.payoffs(wanted) for _ in range(cells)), (float, 3))
    if tokens.next:
        raise tokens.unexpected(f"the end, as all {len(rows)} by {len(columns)} cells are filled")
    # Player 1's strategy changes fastest.
    table = table.reshape(len(columns), len(rows), 3).swapaxes(0, 1).reshape(cells, 3)

    def describe(cell: int) -> str:
        row, column = divmod(cell, len(columns))
        return f"for {brief(rows[row] or row + 1)} against {brief(columns[column] or column + 1)}"

    _check_constant_sum(table, describe)
    return text.matrix_game("gambit", table[:, 0], rows, columns)


def _strategies(tokens: Tokens) -> list[list[str]]:
    """Each player's labels, which are blank if the file has only their number."""
    tokens.word("{ before the strategies", "{")
    if tokens.next == "{":
        both = [tokens.labels(f"player {player}'s strategies") for player in (1, 2)]
        if not all(both):
            raise tokens.error("each player needs at least one strategy")
        text.matrix_fits(len(both[0]) * len(both[1]))
    else:
        counts = [tokens.count(f"player {player}'s number of strategies", 1) for player in (1, 2)]
        text.matrix_fits(counts[0] * counts[1])
        both = [[""] * count for count in counts]
    tokens.word("} after the two players' strategies", "}")
    return both


def _by_outcome(tokens: Tokens, cells: int) -> np.ndarray:
    outcomes = array("d", (0, 0, 0))  # outcome 0 pays nothing
    while not tokens.skips("}"):
        tokens.word("{ before an outcome, or } after the last", "{")
        tokens.optional_label()
        outcomes.extend(tokens.outcome())
    most = len(outcomes) // 3 - 1
    wanted = f"{cells:,} outcome numbers in all, from 0 to {most}"
    numbers = np.fromiter((tokens.count(wanted, 0, most) for _ in range(cells)), int)
    return np.reshape(outcomes, (-1, 3))[numbers]


@dataclass(slots=True, eq=False)
class InformationSet:
    player: int
    actions: tuple[str, ...]
    probabilities: tuple[float, ...]  # chance's
    position: int  # of its first node, in the file
    size: int = 0  # its number of nodes


@dataclass(slots=True, eq=False, repr=False)
class Node:
    label: str
    number: int  # from 1, in the file's order
    position: int
    information: InformationSet | None  # None at the end of a play
    children: "list[Node]"
    paid: Payoffs  # over the play so far


_Spread = list[tuple[float, Node]]  # where chance leads, and how probably


def _read_tree(tokens: Tokens) -> Node:
    """Parse an `.efg` file's tree, and return its root."""
    tokens.optional_label()
    reader = _Reader(tokens)
    root = reader.node(Node("", 0, 0, None, [], Payoffs(0, 0, 0)))
    path, leaves = [root], []
    while path:
        node = path[-1]
        if node.information is None:
            leaves.append(path.pop())
        elif len(node.children) == len(node.information.actions):
            path.pop()
        elif len(path) > MOST_DEPTH:
            raise tokens.error(f"the tree is more than {MOST_DEPTH:,} moves deep. {text.LARGER}")
        else:
            node.children.append(reader.node(node))
            path.append(node.children[-1])
    if tokens.next:
        raise tokens.unexpected("the end, as every action already has its node")
    _check_constant_sum(
        np.fromiter((leaf.paid for leaf in leaves), (float, 3)),
        lambda leaf: f"in the play that ends on line {tokens.line(leaves[leaf].position)}",
    )
    return root


class _Reader:
    """A parser that remembers information sets and outcomes, which later nodes refer to."""

    def __init__(self, tokens: Tokens) -> None:
        self.tokens, self.count = tokens, 0
        self.sets: dict[tuple[int, int], InformationSet] = {}
        self.outcomes: dict[int, Payoffs] = {0: Payoffs(0, 0, 0)}

    def node(self, parent: Node) -> Node:
        tokens, position = self.tokens, self.tokens.position
        self.count += 1
        if self.count > MOST_NODES:
            raise ValueError(f"it has more than {MOST_NODES:,} nodes. {text.LARGER}")
        if self.count % 4096 == 0:
            memory = self.count * _BYTES_PER_NODE
            checks.fits_in_memory(f"its tree, with {self.count:,} nodes so far,", memory, "")
        kind = tokens.word("a node, which starts with p, c or t", "p", "c", "t")
        label, information = tokens.label("the node's name"), None
        if kind != "t":
            player = CHANCE if kind == "c" else tokens.count("the player, 1 or 2", 1, 2)
            information = self._information(player, position)
            information.size += 1
        paid = Payoffs(*map(operator.add, parent.paid, self._outcome(position)))
        return Node(label, self.count, position, information, [], paid)

    def _information(self, player: int, position: int) -> InformationSet:
        tokens = self.tokens
        number = tokens.count("the number of an information set")
        tokens.optional_label()
        known = self.sets.get((player, number))
        if known and tokens.next != "{":
            return known
        tokens.word("{ before the actions", "{")
        actions, chances = [], []
        while not tokens.skips("}"):
            actions.append(tokens.label("} or an action's name"))
            if player == CHANCE:
                chances.append(tokens.number("a probability"))
        if not actions:
            raise tokens.error("the node has no action. End a play with a t node.", position)
        if chances and min(chances) < 0:
            raise tokens.error(f"the probability {min(chances):g} is negative", position)
        if chances and abs(sum(chances) - 1) > validate.ROUNDING:
            raise tokens.error(f"its probabilities sum to {not_one(sum(chances))}", position)
        total = sum(chances)
        found = InformationSet(
            player, text.distinct(actions), tuple(chance / total for chance in chances), position
        )
        if known and (known.actions, known.probabilities) != (found.actions, found.probabilities):
            problem = (
                f"information set {number} has other actions or probabilities than on line "
                f"{tokens.line(known.position)}. Make them equal, or give it a number of its own."
            )
            raise tokens.error(problem, position)
        return self.sets.setdefault((player, number), found)

    def _outcome(self, position: int) -> Payoffs:
        tokens = self.tokens
        number = tokens.count("the number of an outcome, or 0 for none")
        tokens.optional_label()
        if number in self.outcomes and tokens.next != "{":
            return self.outcomes[number]
        tokens.word(f"{{ before the payoffs of outcome {number}", "{")
        payoffs = tokens.outcome()
        first, total, _ = self.outcomes.setdefault(number, payoffs)
        if (first, total) != payoffs[:2]:
            problem = "outcome {} already pays {:g} and {:g}. Give this one a number of its own."
            raise tokens.error(problem.format(number, first, total - first), position)
        return payoffs


def _markov_game(root: Node, tokens: Tokens) -> EdgeList:
    """Convert a tree to edges. A play's last step pays all the payoffs along it."""
    starts = [(chance, node) for chance, node in _through_chance(root) if chance]
    states, builder = [node for _, node in starts], Builder()
    numbers: dict[Node, int] = {}

    def outcome(chance: float, node: Node) -> Outcome:
        if node.information is None:
            return END, node.paid.first, chance
        if numbers.setdefault(node, len(states)) == len(states):
            states.append(node)
        return numbers[node], 0, chance

    for state in states:  # which grow meanwhile
        actions, edges = _stage(state, tokens, len(builder.successors))
        builder.add_state(actions)
        for edge in edges:
            builder.add_edge([outcome(chance, node) for chance, node in edge if chance])
    uses = collections.Counter(state.label for state in states)
    labels = (
        s.label if s.label and uses[s.label] == 1 else f"{s.label} node {s.number}".lstrip()
        for s in states
    )
    return builder.finish("gambit", labels, [chance for chance, _ in starts])


def _stage(
    state: Node, tokens: Tokens, outcomes_so_far: int
) -> tuple[tuple[tuple[Hashable, ...], ...], list[_Spread]]:
    """Both players' actions, and the outcomes of each joint action, row by row."""
    mover = state.information
    if mover is None:  # the play is over before anyone has moved
        return (_WAITS, _WAITS), [[(1.0, state)]]
    if _hides(mover):
        raise _hidden(mover, tokens)
    spreads = [_through_chance(child) for child in state.children]
    met = collections.Counter(
        node.information for spread in spreads for _, node in spread if _hides(node.information)
    )
    if not met:
        return (mover.actions, _WAITS) if mover.player == 1 else (_WAITS, mover.actions), spreads
    reply = next(iter(met))
    assert reply is not None
    if len(met) > 1 or reply.player == mover.player or met[reply] != reply.size:
        raise _hidden(reply, tokens)
    outcomes = outcomes_so_far + sum(map(len, spreads)) * len(reply.actions)
    checks.game_fits("its game", 0, outcomes, "")

    def after(spread: _Spread, action: int) -> _Spread:
        return [
            result
            for chance, node in spread
            for result in _through_chance(
                node.children[action] if node.information is reply else node, chance
            )
        ]

    replies = range(len(reply.actions))
    if mover.player == 1:
        return (mover.actions, reply.actions), [after(s, b) for s in spreads for b in replies]
    return (reply.actions, mover.actions), [after(s, a) for a in replies for s in spreads]


def _through_chance(node: Node, reach: float = 1.0) -> _Spread:
    found, pending = [], [(reach, node)]
    while pending:
        reach, node = pending.pop()
        if node.information and node.information.player == CHANCE:
            branches = zip(node.information.probabilities, node.children, strict=True)
            pending += reversed([(reach * chance, child) for chance, child in branches])
        else:
            found.append((reach, node))
    return found


def _hides(information: InformationSet | None) -> bool:
    return information is not None and information.size > 1 and len(information.actions) > 1


def _hidden(information: InformationSet, tokens: Tokens) -> ValueError:
    return tokens.error(
        f"the game has hidden information, and sejax needs both players to see the state. Player "
        f"{information.player} cannot tell this node from {information.size - 1} more, and they "
        "are not the replies to one simultaneous move.",
        information.position,
    )
