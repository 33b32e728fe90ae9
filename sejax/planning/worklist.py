"""Sets of states for planners: those to back up, their predecessors, and those that were."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax._compile import execution
from sejax._support import indexing
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.layout import Layout, Shape
from sejax.model.stage import Stage, stage_of, stage_or_end

T = TypeVar("T")

_NONE = -1  # ends a linked list
_ABSENT = -2  # the link of a node that is in no list


class Worklist(NamedTuple):
    """A set of nodes that hands them out deepest first, each at its own size.

    It keeps a linked list for each *bucket*: the nodes of one layer that are in one group.
    """

    # [N + 1 + H * groups]: what follows each node, and then each bucket's first. The end counts as
    # present, so adding it does nothing.
    links: Array
    last: Array  # [], no later bucket holds a node

    @classmethod
    def empty(cls, layout: Layout) -> "Worklist":
        places = lax.iota(jnp.int32, _head(layout, layout.horizon * len(layout.groups)))
        return cls(jnp.where(places < layout.end, jnp.int32(_ABSENT), _NONE), jnp.int32(-1))

    @classmethod
    def everything(cls, layout: Layout) -> "Worklist":
        last = layout.horizon * len(layout.groups) - 1
        return cls(jnp.asarray(_all_lists(layout)), jnp.int32(last))

    def add(self, layout: Layout, node: Array, needed: Array | bool = True) -> "Worklist":
        def push(nodes: Worklist) -> Worklist:
            bucket = indexing.get(layout.buckets, node)
            first, link = (indexing.get(nodes.links, at) for at in (_head(layout, bucket), node))
            is_new = execution.if_needed(needed, link == _ABSENT, False)
            links = indexing.put(nodes.links, _head(layout, bucket), jnp.where(is_new, node, first))
            links = indexing.put(links, node, jnp.where(is_new, first, link))
            return Worklist(links, jnp.maximum(nodes.last, jnp.where(is_new, bucket, -1)))

        return self if needed is False else execution.only_if(needed, push, self)

    def drain(
        self,
        layout: Layout,
        visit: Callable[[Stage, "Worklist", T], tuple["Worklist", T]],
        carry: T,
    ) -> tuple["Worklist", T]:
        """Remove and `visit` each node. That may add nodes of earlier layers.

        In a batch, a run that has no node left visits the end.
        """
        groups = len(layout.groups)
        as_stage = stage_or_end if execution.is_batched() else stage_of

        def visit_node(shape: Shape, node: Array, rest: Worklist, carry: T) -> tuple[Worklist, T]:
            return visit(as_stage(layout, node, shape), rest, carry)

        def drain_layer(loop: tuple[Worklist, T]) -> tuple[Worklist, T]:
            nodes, carry = loop
            first = (
                0 if layout.horizon == 1 else nodes.last - lax.rem(nodes.last, jnp.int32(groups))
            )
            nodes = nodes._replace(last=jnp.int32(first - 1))
            for group, shape in enumerate(layout.groups):
                at_shape = functools.partial(visit_node, shape)
                nodes, carry = nodes._drain_bucket(layout, first + group, at_shape, carry)
            return nodes, carry

        if layout.horizon == 1:
            return drain_layer((self, carry))
        return lax.while_loop(lambda loop: loop[0].last >= 0, drain_layer, (self, carry))

    def _drain_bucket(
        self,
        layout: Layout,
        bucket: Any,
        visit: Callable[[Array, "Worklist", T], tuple["Worklist", T]],
        carry: T,
    ) -> tuple["Worklist", T]:
        def take(loop: tuple[Array, Worklist, T]) -> tuple[Array, Worklist, T]:
            node, rest, carry = loop
            vacant: Any = _ABSENT
            if execution.is_batched():
                vacant = jnp.where(node == _NONE, _NONE, _ABSENT)
                node = jnp.where(node == _NONE, layout.end, node).astype(jnp.int32)
            following = indexing.get(rest.links, node)
            rest = rest._replace(links=indexing.put(rest.links, node, vacant))
            return following, *visit(node, rest, carry)

        head = _head(layout, jnp.int32(bucket))
        first = indexing.get(self.links, head)
        rest = self._replace(links=indexing.put(self.links, head, _NONE))
        loop = lax.while_loop(
            lambda loop: execution.in_any_run(loop[0] != _NONE), take, (first, rest, carry)
        )
        return loop[1:]


def _head(layout: Layout, bucket: Any) -> Any:
    return layout.end + 1 + bucket


@functools.lru_cache(maxsize=8)
def _all_lists(layout: Layout) -> np.ndarray:
    """The links of the worklist that holds every node."""
    order = np.argsort(layout.buckets[:-1], kind="stable").astype(np.int32)
    buckets = layout.buckets[order]
    links = np.full(_head(layout, layout.horizon * len(layout.groups)), _NONE, np.int32)
    links[order[1:]] = np.where(buckets[1:] == buckets[:-1], order[:-1], _NONE)
    np.maximum.at(links, _head(layout, buckets), order)
    return links


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Predecessors:
    """For each node, a linked list of the outcomes known to lead to it."""

    heads: Array  # [N + 1]
    links: Array  # [E * K]
    outcomes_per_edge: int = field(metadata={"static": True})

    @classmethod
    def empty(cls, game: Game) -> "Predecessors | None":
        """Make empty lists, or None in a game so dense that they would not pay."""
        if 2 * game.successors.size >= game.num_states * int(game.layout.layer_sizes.max()):
            return None
        links = jnp.zeros(game.successors.size, jnp.int32)
        return cls(game.node_table(_NONE, jnp.int32), links, game.successors.shape[-1])

    @classmethod
    def of(cls, game: Game) -> "Predecessors | None":
        """List the predecessors in the true game, which only evaluation may see."""
        if (empty := cls.empty(game)) is None:
            return None
        successors = game.successors.ravel()
        # The last layer leads nowhere.
        edges = game.layout.first_edges[game.layout.layer_starts[-2]]
        return lax.fori_loop(
            jnp.int32(0),
            jnp.int32(edges * game.successors.shape[-1]),
            lambda outcome, known: known.add(outcome, indexing.get(successors, outcome)),
            empty,
        )

    def add(self, outcome: Array, successor: Array) -> "Predecessors":
        links = indexing.put(self.links, outcome, indexing.get(self.heads, successor))
        heads = indexing.put(self.heads, successor, outcome)
        return Predecessors(heads, links, self.outcomes_per_edge)

    def add_step(self, step: Step, place: Array, is_new: Array) -> "Predecessors":
        outcome = step.edge * self.outcomes_per_edge + place
        return lax.cond(
            is_new & ~step.done, lambda known: known.add(outcome, step.successor), lambda k: k, self
        )

    def add_to(self, dirty: Worklist, layout: Layout, node: Array, needed: Array) -> Worklist:
        def add_one(loop: tuple[Array, Worklist]) -> tuple[Array, Worklist]:
            outcome, dirty = loop
            edge = lax.div(outcome, jnp.int32(self.outcomes_per_edge))
            parent = indexing.get(layout.edge_nodes, edge)
            return indexing.get(self.links, outcome), dirty.add(layout, parent)

        first = jnp.where(needed, indexing.get(self.heads, node), _NONE)
        return lax.while_loop(lambda loop: loop[0] != _NONE, add_one, (first, dirty))[1]


class LogPosition(NamedTuple):
    laps: Array  # [], how often the log has wrapped around
    slot: Array  # []
    passes: Array  # [], how often the learner has planned


class BackupLog(NamedTuple):
    """The states that were backed up last, in a ring buffer. Each reader keeps its own position."""

    nodes: Array  # [N]
    end: LogPosition

    @classmethod
    def empty(cls, layout: Layout) -> "BackupLog":
        return cls(jnp.zeros(layout.end, jnp.int32), LogPosition(*[jnp.int32(0)] * 3))

    def append(self, node: Array) -> "BackupLog":
        laps, slot, passes = self.end
        wraps = slot == len(self.nodes) - 1
        end = LogPosition(laps + jnp.int32(wraps), jnp.where(wraps, 0, slot + 1), passes)
        return BackupLog(indexing.put(self.nodes, slot, node), end)

    def append_everything(self, needed: Array) -> "BackupLog":
        return self._replace(end=self.end._replace(laps=self.end.laps + jnp.int32(needed)))

    def after_pass(self) -> "BackupLog":
        return self._replace(end=self.end._replace(passes=self.end.passes + 1))

    def add_since(
        self, position: LogPosition, layout: Layout, states: Worklist, is_lost: Any = False
    ) -> Worklist:
        """Add the nodes logged after `position`; or all, if that is overwritten or `is_lost`."""
        size, laps = len(self.nodes), jnp.minimum(self.end.laps - position.laps, 2)
        count = jnp.minimum(laps * size + self.end.slot - position.slot, size)
        count = jnp.where(is_lost, size, count)

        def add(offset: Array, states: Worklist) -> Worklist:
            slot = position.slot + offset
            slot = jnp.where(slot < size, slot, slot - size)
            node = jnp.where(count == size, slot, indexing.get(self.nodes, slot))
            return states.add(layout, node)

        return lax.fori_loop(jnp.int32(0), count, add, states)
