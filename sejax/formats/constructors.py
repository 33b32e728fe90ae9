"""What `Game`'s constructors and conversions do. Its methods document them."""

from typing import Any

from sejax.formats import dense, edge_tables, rules, stationary, validate
from sejax.model.game import Game, assemble

to_dense, edges_to_dense, to_pandas = (
    dense.expand,
    edge_tables.edges_to_dense,
    edge_tables.to_pandas,
)


def from_rules(
    start: Any, actions: Any, outcomes: Any, clock: tuple[Any, ...], bounds: Any, *limits: Any
) -> Game:
    checked = validate.clock(*clock)
    edges = rules.explore(start, actions, outcomes, checked.horizon, *limits)
    return assemble(**edges.to_parts(checked, bounds))


def from_stationary(arrays: tuple[Any, ...], clock: tuple[Any, ...], bounds: Any) -> Game:
    return assemble(**stationary.read(*arrays).to_parts(validate.clock(*clock), bounds))


def from_dense(*arrays: Any) -> Game:
    return assemble(**dense.compress(*arrays))
