"""Games without their clock, and repeated games without their past."""

import functools
import random

import numpy as np
import pyspiel
import pytest

import sejax
from sejax.games import from_openspiel, to_openspiel_policy
from tests.formats import by_history, by_tables
from tests.formats.test_openspiel import KO, SMALL, random_policy
from tests.oracle import planning

ALMOST_1 = 1 - 1e-6


@pytest.mark.parametrize("spec", [*SMALL, "matrix_rps"])
def test_each_step_of_a_long_walk_agrees_with_the_simulator(spec):
    game, generator = from_openspiel(spec, discount=0.9), random.Random(0)
    source = pyspiel.load_game(spec.replace("horizon=", "horizon=100"))
    layout, names = game.layout, [*game.states, None]
    tables = [np.asarray(table) for table in (game.successors, game.probabilities, game.rewards)]
    for _ in range(20):
        state = generator.choice(by_history.settle(source.new_initial_state()))[1]
        candidates = np.flatnonzero(game.initial)
        while not state.is_terminal() and state.move_number() < 100:
            (node,) = {node for node in candidates if names[node] == str(state)}
            legal = by_history.choices(state)
            assert [list(own) for own in game.actions_at(node)] == [
                [action or 0 for action in own] for own in legal
            ]
            row, column = (generator.randrange(len(own)) for own in legal)
            edge = layout.first_edges[node] + row * len(legal[1]) + column
            candidates, chances, rewards = (table[edge] for table in tables)
            results = by_history.settle(by_history.play(state, (legal[0][row], legal[1][column])))
            assert chances @ rewards == pytest.approx(sum(p * s.returns()[0] for p, s in results))
            state = generator.choice(results)[1]
            name = None if state.is_terminal() else str(state)
            expected = sum(p for p, s in results if (None if s.is_terminal() else str(s)) == name)
            assert chances[[names[n] == name for n in candidates]].sum() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("spec", "value"),
    [
        # Neller and Presser, Optimal Play of the Dice Game Pig: the first player wins 4 times in 7.
        ("pig(winscore=2,piglet=True,diceoutcomes=2)", 1 / 7),
        ("pig(winscore=10,horizon=3)", 0.4188486),  # by value iteration in float64
        ("oshi_zumo(coins=6,size=1)", 0),  # by symmetry
    ],
)
def test_a_discount_near_1_gives_the_value_without_a_clock(spec, value):
    game = from_openspiel(spec, discount=ALMOST_1)
    assert (game.horizon, game.return_bounds) == (None, (-1, 1))
    found = by_tables.value(game) if "piglet" in spec else sejax.solve(game).value
    assert found == pytest.approx(value, abs=1e-5)


def test_a_stationary_policy_is_played_back_after_saving(tmp_path):
    spec = "pig(winscore=4,diceoutcomes=3)"
    sejax.save_game(tmp_path / "pig.npz", from_openspiel(spec, discount=0.9))
    game, state = sejax.load_game(tmp_path / "pig.npz"), pyspiel.load_game(spec).new_initial_state()
    policy = sejax.Policy(*(np.round(64 * table) / 64 for table in random_policy(game)))
    for action in (0, 0, 1, 0, 2):  # max rolls a 1, min stops, max rolls a 3
        state.apply_action(action)
    played = to_openspiel_policy(game, policy).action_probabilities(state)
    assert list(played.values()) == list(policy.by_name(game, state)[0].values())


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        (KO, {"discount": 0.9}, "its rules may look at the past"),
        ("pig", {"discount": 1.5}, "from 0 to 1"),
        ("pig", {"discount": 0.9, "max_transitions": 999}, "more than 999 transitions.*winscore"),
    ],
)
def test_refusals(spec, options, message):
    with pytest.raises(ValueError, match=message):
        from_openspiel(spec, **options)


def test_a_repeated_game_has_one_state_for_each_round():
    stage = pyspiel.create_matrix_game([[3, -1], [-2, 1]], [[-3, 1], [2, -1]])
    repeat = functools.partial(pyspiel.create_repeated_game, stage)
    game = from_openspiel(repeat({"num_repetitions": 70}))
    assert (game.num_states, game.return_bounds) == (70, (-210, 210))
    assert planning.solve(game.to_dense()) == pytest.approx(10)
