"""An `.efg` file after its players, as a tree. Nothing here recurses."""

from dataclasses import dataclass

import numpy as np

from sejax import checks
from sejax._text import not_one
from sejax.formats import text, validate
from sejax.formats.gambit.tokens import Payoffs, Tokens, check_constant_sum

CHANCE = 0  # the players are 1 and 2
MOST_NODES = 1_000_000
MOST_DEPTH = 50_000

_BYTES_PER_NODE = 600


@dataclass(slots=True, eq=False)
class InformationSet:
    player: int
    actions: tuple[str, ...]
    probabilities: tuple[float, ...]  # chance's
    position: int  # of its first node, in the file
    size: int = 0  # its number of nodes


@dataclass(slots=True, eq=False)
class Node:
    label: str
    number: int  # from 1, in the file's order
    position: int
    information: InformationSet | None  # None at the end of a play
    children: "list[Node]"
    # Over the play so far: player 1's payoffs, both players', and that sum's error.
    paid: float
    total: float
    error: float

    def __repr__(self) -> str:  # the default would recurse
        return f"Node({self.number})"


def read(tokens: Tokens) -> Node:
    """Parse an `.efg` file's tree, and return its root."""
    tokens.optional_label()
    reader = _Reader(tokens)
    root = reader.node(Node("", 0, 0, None, [], 0, 0, 0))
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
    check_constant_sum(
        np.array([leaf.total for leaf in leaves]),
        np.array([leaf.error for leaf in leaves]),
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
        payoffs = self._outcome(position)
        paid, total = parent.paid + payoffs.first, parent.total + (payoffs.first + payoffs.second)
        error = parent.error + payoffs.error
        return Node(label, self.count, position, information, [], paid, total, error)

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
        if (known := self.outcomes.setdefault(number, payoffs)[:2]) != payoffs[:2]:
            problem = "outcome {} already pays {:g} and {:g}. Give this one a number of its own."
            raise tokens.error(problem.format(number, *known), position)
        return payoffs
