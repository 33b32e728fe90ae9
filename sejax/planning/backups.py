"""Applying a backup to many states: to all of them a block at a time, or to those on a worklist."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import lax

from sejax.model.game import Game
from sejax.model.layout import Layout, Shape
from sejax.model.policy import Policy
from sejax.model.stage import Stage, Strategies
from sejax.planning.blocks import BackUp, back_up_block, in_loops
from sejax.planning.worklist import BackupLog, Worklist

T = TypeVar("T")


def backward_induction(layout: Layout, back_up: BackUp[T], tables: T) -> T:
    """Back up every state of a layered game, deepest first."""
    for shapes, blocks in in_loops(layout):

        def turn(tables: T, own: list[Any], shapes: list[Shape] = shapes) -> tuple[T, None]:
            for shape, nodes in zip(shapes, own, strict=True):
                tables = back_up_block(layout, shape, nodes, back_up, tables, tables)
            return tables, None

        tables = lax.scan(turn, tables, blocks)[0]
    return tables


def sweep(layout: Layout, back_up: BackUp[T], tables: T) -> T:
    """Back up every state at once, from `tables` as they were."""
    written = tables
    for shape, nodes in layout.groups.items():
        written = back_up_block(layout, shape, nodes, back_up, tables, written)
    return written


def back_up_listed(
    layout: Layout, back_up: BackUp[T], tables: T, states: Worklist, log: BackupLog | None = None
) -> tuple[T, Worklist, Any]:
    """Back up each of `states` once. Returns the tables, the emptied list and the extended log."""

    def visit(stage: Stage, rest: Worklist, carry: Any) -> tuple[Worklist, Any]:
        tables, log = carry
        return rest, (stage.write(tables, back_up(stage, tables)), log and log.append(stage.node))

    states, (tables, log) = states.drain(layout, visit, (tables, log))
    return tables, states, log


def tabulate(game: Game, strategies: Callable[[Stage], Any]) -> Policy:
    """The policy that plays `strategies(stage)` at every state."""
    return sweep(game.layout, lambda stage, _: Strategies(*strategies(stage)), blank_policy(game))


def blank_policy(game: Game) -> Policy:
    return Policy(game.edge_table(0), game.edge_table(0))
