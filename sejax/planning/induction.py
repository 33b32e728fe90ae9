"""Back-ups of every state, a block of states at a time. Trip counts depend on the layout alone."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import lax

from sejax._compile import xla
from sejax.model.game import Game
from sejax.model.layout import Layout
from sejax.model.policy import Policy
from sejax.model.stage import Stage, Strategies
from sejax.planning import stretches
from sejax.planning.blocks import BackUp, Scattered

T = TypeVar("T")


def plan_all(layout: Layout, back_up: BackUp[T], tables: T) -> T:
    """Backward induction over a layered game."""
    return _follow(
        stretches.adjacent(layout) or stretches.scattered(layout), layout, back_up, tables
    )


def sweep(layout: Layout, back_up: BackUp[T], tables: T) -> T:
    """Back up every state at once, from `tables` as they were."""
    if loops := stretches.adjacent(layout):
        return _follow(loops, layout, lambda stage, _: back_up(stage, tables), tables)
    written = tables
    for shape, nodes in layout.groups.items():
        written = Scattered(shape).back_up(layout, xla.unfolded(nodes), back_up, tables, written)
    return written


def tabulate(game: Game, strategies: Callable[[Stage], Any]) -> Policy:
    """The policy that plays `strategies(stage)` at every state."""
    return sweep(game.layout, lambda stage, _: Strategies(*strategies(stage)), blank_policy(game))


def blank_policy(game: Game) -> Policy:
    return Policy(game.edge_table(0), game.edge_table(0))


def _follow(loops: list[stretches.Stretch], layout: Layout, back_up: BackUp[T], tables: T) -> T:
    for kinds, blocks in loops:

        def turn(tables: T, own: list[Any], kinds: list[Any] = kinds) -> tuple[T, None]:
            for kind, block in zip(kinds, own, strict=True):
                tables = kind.back_up(layout, block, back_up, tables, tables)
            return tables, None

        tables = lax.scan(turn, tables, blocks)[0]
    return tables
