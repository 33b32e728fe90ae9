"""For each state, the states that are known to lead to it."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array, lax

from sejax import indexing
from sejax.model.episode import Step
from sejax.model.game import Game
from sejax.model.layout import Layout
from sejax.planning.worklist import Worklist

_NONE = -1  # ends a linked list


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
        return Predecessors(
            indexing.put(self.heads, successor, outcome), links, self.outcomes_per_edge
        )

    def add_step(self, step: Step, place: Array, is_new: Array) -> "Predecessors":
        outcome = step.edge * self.outcomes_per_edge + place
        return lax.cond(
            is_new & ~step.done, lambda known: known.add(outcome, step.successor), lambda k: k, self
        )

    def add_to(self, dirty: Worklist, layout: Layout, node: Array, needed: Array) -> Worklist:
        def add_one(loop: tuple[Array, Worklist]) -> tuple[Array, Worklist]:
            outcome, dirty = loop
            parent = indexing.get(
                layout.edge_nodes, lax.div(outcome, jnp.int32(self.outcomes_per_edge))
            )
            return indexing.get(self.links, outcome), dirty.add(layout, parent)

        first = jnp.where(needed, indexing.get(self.heads, node), _NONE)
        return lax.while_loop(lambda loop: loop[0] != _NONE, add_one, (first, dirty))[1]
