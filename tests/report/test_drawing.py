"""The drawing of a small game holds its states, its rewards and its policy."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import sejax
from examples import guard
from sejax import report


def drawn(game, policy=None):
    ax = report.draw_game(game, policy, Figure().add_subplot())
    ax.figure.draw_without_rendering()
    return ax


def bold(ax):
    return [patch for patch in ax.patches if patch.get_edgecolor() == (0, 0, 0, 1)]


def test_tree_has_its_states_and_leaves():
    game = sejax.games.tree(jax.random.key(0), depth=2, actions=3)
    ax = drawn(game)
    states = {dots.get_label(): len(dots.get_offsets()) for dots in ax.collections}
    assert states == {"Max moves": 1, "Min moves": 3}
    assert (len(ax.patches), bold(ax)) == (12, [])
    leaves = sorted(
        (text.get_position(), text.get_text()) for text in ax.texts if text.get_va() == "top"
    )
    assert [text for _, text in leaves] == [f"{reward:.3g}" for reward in game.rewards[3:12, 0]]


def test_policy_is_bold_in_proportion():
    game = sejax.games.matrix(payoffs=[[1, 2], [3, 4]])
    policy = sejax.Policy.from_dense(game, [[[0, 1]]], [[[0.25, 0.75]]])
    ax = drawn(game, policy)
    thin, thick = bold(ax)
    below = {text.get_position()[0]: text.get_text() for text in ax.texts if text.get_va() == "top"}
    assert [below[move.get_path().vertices[-1, 0]] for move in (thin, thick)] == ["3", "4"]
    assert thin.get_linewidth() < thick.get_linewidth()


def test_loops_chance_and_names():
    def outcomes(state, a, b):
        return [(0.25, "$home", 2), (0.75, "away", 0)] if a == "roll" else [(1, None, 1)]

    game = sejax.Game.from_rules("$home", lambda _: (["roll", "stop"], []), outcomes, discount=0.5)
    ax = drawn(game)
    assert {"$home", "away", "roll 25% +2", "roll 75%", "stop"} <= {
        text.get_text().replace("\n", " ") for text in ax.texts
    }
    assert len(ax.patches) == 6
    assert all(np.ptp(move.get_path().vertices, axis=0).any() for move in ax.patches)


def test_labels_of_simultaneous_moves_do_not_cover_each_other():
    def outcomes(state, a, b):
        return [(0.5, None, 1 if a == b else -1), (0.5, None, 0)]

    coins = ["heads", "tails"]
    ax = drawn(sejax.Game.from_rules("toss", lambda _: (coins, coins), outcomes))
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == 17
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 17


def test_large_game_is_refused():
    with pytest.raises(ValueError, match="smaller instance"):
        drawn(sejax.games.deep_sea(size=30))


def test_a_crowded_game_keeps_its_names_and_its_legend_clear():
    game = guard.ring(jax.random.key(0), horizon=2)
    ax = report.draw_game(game, sejax.solve(game).policy)
    ax.figure.draw_without_rendering()
    boxes = {text: text.get_window_extent() for text in ax.texts if text.get_text()}
    assert {str(state) for state in game.states} <= {text.get_text() for text in boxes}
    assert not ax.get_legend().get_window_extent().count_overlaps(list(boxes.values()))
    assert all(box.count_overlaps(list(boxes.values())) == 1 for box in boxes.values())
