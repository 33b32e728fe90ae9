import numpy as np
import pytest

import sejax
from sejax import games


def test_soccer():  # Littman 1994; the figures are from Shapley's iteration over HiGHS
    game = games.soccer()
    assert (game.num_states, game.num_edges, game.return_bounds) == (760, 19_000, (-1, 1))
    values = np.asarray(sejax.state_values(game))
    assert values[game.node_of(((1, 3), (2, 1), "max"))] == pytest.approx(0.2184844, abs=1e-6)
    assert abs(values).mean() == pytest.approx(0.5370355, abs=1e-6)
    assert sejax.nash_conv(game, sejax.uniform_policy(game)) == pytest.approx(1.1073675, abs=1e-6)


@pytest.mark.parametrize(("rows", "columns"), [(1, 2), (2, 2), (3, 3), (3, 4)])
def test_soccer_on_any_pitch_is_the_same_for_both_players(rows, columns):
    def mirrored(cell):
        return rows - 1 - cell[0], columns - 1 - cell[1]

    states = set(games.soccer(rows=rows, columns=columns).states)
    other = {"max": "min", "min": "max"}
    assert {(mirrored(b), mirrored(a), other[ball]) for a, b, ball in states} == states


def test_soccer_refuses_what_would_be_another_game():
    with pytest.raises(ValueError, match=r"write soccer\(rows=4"):
        games.soccer(4, 5)
    with pytest.raises(ValueError, match="discount must be below 1"):
        games.soccer(discount=1)
