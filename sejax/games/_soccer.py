"""Littman's soccer, from *Markov games as a framework for multi-agent reinforcement learning*."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax import Array

from sejax._support import checks
from sejax.formats import validate
from sejax.model.features import one_hot_table
from sejax.model.game import Game
from sejax.model.names import FeatureSource

Cell = tuple[int, int]  # the row from the top, and the column from the left
State = tuple[Cell, Cell, str]  # the max player's cell, the min player's, and who has the ball

_MOVES = {"north": (-1, 0), "south": (1, 0), "east": (0, 1), "west": (0, -1), "stand": (0, 0)}
_PLAYERS = ("max", "min")


def soccer(key: Array | None = None, rows: int = 4, columns: int = 5, discount: Any = 0.9) -> Game:
    """Build Littman's (1994) soccer, a stationary game with simultaneous moves and chance.

    Both players pick `"north"`, `"south"`, `"east"`, `"west"` or `"stand"`, and the two moves
    happen in random order. A move into the other player fails, and gives that player the ball.
    Carrying it off the middle of the left edge wins 1 for max, and off the right edge for min. A
    coin decides who starts with it.

    Args:
        key: not used, as every instance is the same.
        rows: the pitch's height.
        columns: its width.
        discount: from 0 to below 1.

    Returns:
        A game whose states are `(max's cell, min's cell, "max" or "min" for the ball)`. Its
        features are one-hot codes of those three.

    Examples:
        >>> sejax.games.soccer().num_states
        760
    """
    if isinstance(key, int):
        raise ValueError("soccer's first argument is a key: write soccer(rows=4, columns=5)")
    if validate.clock(None, discount)[1] == 1:
        raise ValueError("soccer can go on for ever, so its discount must be below 1")
    checks.whole_number("rows", rows)
    checks.whole_number("columns", columns, least=2)
    rows, columns = int(rows), int(columns)
    states = 2 * rows * columns * (rows * columns - 1)
    transitions = 2 * len(_MOVES) ** 2 * states
    description = f"soccer with rows={rows}, columns={columns}"
    checks.game_fits(description, states, transitions, "Choose a smaller pitch.")
    goal_rows = (rows - 1) // 2, rows // 2

    def play(state: State, moves: tuple[str, str], first: int) -> tuple[State | None, int]:
        cells, ball = list(state[:2]), state[2]
        for mover in (first, 1 - first):
            (row, column), (down, right) = cells[mover], _MOVES[moves[mover]]
            row, column = row + down, column + right
            if (row, column) == cells[1 - mover]:
                ball = _PLAYERS[1 - mover]
            elif 0 <= row < rows and 0 <= column < columns:
                cells[mover] = row, column
            elif ball == _PLAYERS[mover] and row in goal_rows and column == (-1, columns)[mover]:
                return None, (1, -1)[mover]
        return (cells[0], cells[1], ball), 0

    inset = int(columns > 3)
    kick_off = (goal_rows[0], columns - 1 - inset), (goal_rows[1], inset)
    game = Game.from_rules(
        {(*kick_off, ball): 0.5 for ball in _PLAYERS},
        lambda state: (_MOVES, _MOVES),
        lambda state, *moves: [(0.5, *play(state, moves, first)) for first in (0, 1)],
        discount=discount,
        max_states=states,
        max_transitions=transitions,
    )
    table = functools.partial(_features, game.states, rows, columns)
    source = FeatureSource(f"soccer:rows={rows},columns={columns}", table)
    return dataclasses.replace(game, feature_source=source)


def _features(states: Any, rows: int, columns: int, game: Game) -> Any:
    """One-hot: the max player's cell, the min player's, and who has the ball."""
    places = [
        [*(row * columns + column for row, column in cells), _PLAYERS.index(ball)]
        for *cells, ball in states
    ]
    return one_hot_table(np.array(places), [rows * columns, rows * columns, 2])
