"""Games from public reports and examples, in the form in which their authors had them."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

import sejax
from sejax import Game, games
from tests.formats import by_tables


def from_gymnasium(table, start, **options):
    def outcomes(state, action, _):
        return [(p, None if done else s, reward) for p, s, reward, done in table[state][action]]

    return Game.from_rules(start, lambda state: (table[state], []), outcomes, **options)


def moved(cell, down, right, rows, columns):
    row, column = divmod(cell, columns)
    return int(np.clip(row + down, 0, rows - 1) * columns + np.clip(column + right, 0, columns - 1))


def frozen_lake(third):
    """Gym's 4 by 4 lake, on which a move slips sideways two times in three."""
    lake, ways = "SFFFFHFHFFFHHFFG", [(0, -1), (1, 0), (0, 1), (-1, 0)]

    def slips(cell, action):
        cells = [moved(cell, *ways[(action + turn) % 4], 4, 4) for turn in (-1, 0, 1)]
        return [(third, s, lake[s] == "G", lake[s] in "GH") for s in cells]

    return {cell: {action: slips(cell, action) for action in range(4)} for cell in range(16)}


def cliff_walking():
    def step(cell, way):
        cell = moved(cell, *way, 4, 12)
        return [(1.0, 36, -100, False) if 36 < cell < 47 else (1.0, cell, -1, cell == 47)]

    ways = [(-1, 0), (0, 1), (1, 0), (0, -1)]
    return {cell: {a: step(cell, way) for a, way in enumerate(ways)} for cell in range(48)}


@pytest.mark.parametrize("third", [1 / 3, 0.333333, 0.33333])
def test_frozen_lake(third):  # openai/gym, issues 1255 and 1935
    game = from_gymnasium(frozen_lake(third), 0, horizon=1000)
    assert sejax.solve(game).value == pytest.approx(0.8235294117, abs=1e-6)
    assert game.return_bounds == (0, 1)


def test_cliff_walking():  # Farama-Foundation/Gymnasium, issue 1268
    table = cliff_walking()
    assert by_tables.value(from_gymnasium(table, 36, horizon=50)) == -13

    transitions, rewards = np.zeros((2, 15, 48, 4, 1, 48))
    for state, action in np.ndindex(48, 4):
        ((_, following, reward, done),) = table[state][action]
        transitions[:, state, action, 0, following] = not done
        rewards[:, state, action, 0, following] = reward
    with pytest.warns(UserWarning, match=r"drops rewards\[12, 35, 2, 0, 47\] = -1"):
        assert by_tables.value(Game.from_dense(transitions, rewards, 36)) == -12


def test_exact_fractions():  # morluto/jacobian, issue 1833
    game = games.matrix(payoffs=[[Fraction(4), Fraction(1)], [Fraction(1), Fraction(2)]])
    value, policy = sejax.solve(game)
    assert value == pytest.approx(7 / 4)
    assert policy.by_name(game, 0)[0] == pytest.approx({0: 1 / 4, 1: 3 / 4})


def test_a_sparse_matrix_for_each_action():  # sawcordwell/pymdptoolbox, issue 7
    transitions, rewards = np.zeros((2, 2, 5, 5))
    transitions[0, [0, 0, 1, 2, 3, 4], [2, 3, 4, 2, 3, 4]] = 0.6, 0.4, 1, 1, 1, 1
    transitions[1, [0, 0, 1, 2, 3, 4], [1, 4, 1, 4, 4, 4]] = 0.4, 0.6, 1, 1, 1, 1
    rewards[1, 0, 4] = 1
    matrices = [sparse.csr_matrix(each) for each in transitions]
    for paid in (rewards, list(map(sparse.csr_matrix, rewards)), (transitions * rewards).sum(-1).T):
        game = Game.from_stationary(matrices, paid, discount=0.9)
        np.testing.assert_allclose(by_tables.state_values(game), [0.6, 0, 0, 0, 0], atol=1e-6)


def test_minus_infinity_for_a_forbidden_action():  # QuantEcon.py, issue 171
    rewards = np.array([[5, 10], [-1, -np.inf]])
    transitions = np.array([[[0.5, 0.5], [0, 1]], [[0, 1], [0.5, 0.5]]])
    arrays = transitions[:, :, None], rewards[:, :, None]
    with pytest.raises(ValueError, match="mask"):
        Game.from_stationary(*arrays, discount=0.95)
    game = Game.from_stationary(*arrays, discount=0.95, max_mask=np.isfinite(rewards))
    np.testing.assert_allclose(by_tables.state_values(game), [-60 / 7, -20], rtol=1e-6)


def test_rows_of_zeros_for_unavailable_actions():  # Stack Overflow, question 43665797
    by_action = np.zeros((4, 4, 4))
    by_action[0, 0, :2], by_action[0, 3, 2:] = (0.2, 0.8), (0.9, 0.1)
    by_action[1, 0, ::3], by_action[1, 1, 1:3] = (0.2, 0.8), (0.2, 0.8)
    by_action[2, 1, :2], by_action[2, 2, 3] = (0.8, 0.2), 1
    by_action[3, 0, ::3], by_action[3, 2, 1] = (0.8, 0.2), 1
    transitions, rewards = by_action.transpose(1, 0, 2)[:, :, None], np.full((4, 4, 1), -1)
    rewards[2] = 0
    with pytest.raises(ValueError, match="all zeros"):
        Game.from_stationary(transitions, rewards, discount=0.4)
    game = Game.from_stationary(transitions, rewards, discount=0.4, max_mask=by_action.any(-1).T)
    expected = [-1.513213981, -1.257459506, -0.490196078, -1.225490196]
    np.testing.assert_allclose(by_tables.state_values(game), expected, rtol=1e-6)


def test_dynamic_rock_paper_scissors():  # an example of sGameSolver's
    rewards = np.tile([[0, -1, 1], [1, 0, -1], [-1, 1, 0]], (3, 1, 1))
    rewards[1:, 2, 2] = 1, -1
    transitions = np.tile(np.eye(3)[np.array([[0, 0, 2], [0, 0, 2], [1, 1, 0]])], (3, 1, 1, 1))
    game = Game.from_stationary(transitions, rewards, discount=0.95)
    np.testing.assert_allclose(sejax.state_values(game), [0, 1 / 9, -1 / 9], atol=1e-6)
    printed = [[0.257, 0.409, 0.333], [0.48, 0.187, 0.333]]
    np.testing.assert_allclose(sejax.solve(game).policy.at(game, 0, 1), printed, atol=1e-3)
