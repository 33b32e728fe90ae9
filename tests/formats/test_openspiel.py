import collections
import dataclasses
import functools
import io
import json
import pickle
import random
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pyspiel
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from open_spiel.python import policy as openspiel_policy
from open_spiel.python.algorithms import exploitability

import sejax
from sejax.formats import game_file
from sejax.formats.openspiel import simulator
from sejax.formats.openspiel.simulator import TELLING_STRINGS
from sejax.games import from_openspiel, to_openspiel_policy
from tests.formats import by_history, by_tables
from tests.formats.scripted import BOTH, CHANCE, Position, ScriptedGame, ending

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/openspiel_values.json").read_text())
GOOFSPIEL = "goofspiel(num_cards=4,points_order=descending)"
PIG = "pig(winscore=6,horizon=5,diceoutcomes=3)"
NIM = "nim(pile_sizes=1;3;4,is_misere=False)"
KO = "go(board_size=2,max_game_length=8)"
REPEATED = "repeated_game(stage_game=matrix_brps(),num_repetitions=2)"
BLANK_ACTIONS = """EFG 2 R "" { "1" "2" }
""
p "" 1 1 "" { "" "" } 0
t "" 1 "" { 0 0 }
t "" 2 "" { 1 -1 }
"""
BLANK_CHANCE = BLANK_ACTIONS.replace('p "" 1 1 "" { "" "" }', 'c "" 1 "" { "" 1/2 "" 1/2 }')

# Small enough to play out every history, and large enough to have transpositions.
SMALL = [
    "breakthrough(rows=4,columns=2)",
    "clobber(rows=3,columns=3)",
    "connect_four(rows=3,columns=3,x_in_row=3)",
    "dots_and_boxes(num_rows=1,num_cols=2)",
    "gomoku(size=2,dims=3,connect=2)",
    "goofspiel(num_cards=3,returns_type=point_difference)",
    "hex(num_rows=2,num_cols=3)",
    "hex(board_size=2,swap=True)",
    "markov_soccer(horizon=3,grid=AO.\n.OB)",
    "mnk(m=3,n=2,k=3)",
    "nim(pile_sizes=1;2;3)",
    "oshi_zumo(coins=4,size=1,horizon=4)",
    "pig(winscore=4,horizon=7,diceoutcomes=3)",
    "y(board_size=3)",
]

imported = functools.cache(from_openspiel)


def random_policy(game):
    layout, generator = game.layout, np.random.default_rng(0)
    tables = np.zeros((2, layout.padded_edges), np.float32)
    for table, slots in zip(tables, layout.slots, strict=True):
        nodes, weights = layout.edge_nodes[slots.slot], generator.random(len(slots.slot)) ** 3
        table[slots.slot] = weights / np.bincount(nodes, weights)[nodes]
    return sejax.Policy(*tables)


def assert_same_responses(source, game):
    """A policy that differs in every state shows any wrong merge, and any wrong look-up."""
    policy = random_policy(game)
    exported = to_openspiel_policy(game, policy, source)
    for responder in (0, 1):
        expected = by_history.response_in_openspiel(source.new_initial_state(), exported, responder)
        found = by_tables.response(game, policy, responder)
        assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: row["game"])
def test_reference_values(row):
    game = imported(row["game"])
    uniform = sejax.uniform_policy(game)
    best, worst = (by_tables.response(game, uniform, player) for player in (0, 1))
    assert best - worst == pytest.approx(row["uniform_nash_conv"], abs=1e-4)
    if game.layout.is_turn_based:
        assert by_tables.value(game) == pytest.approx(row["value"], abs=1e-4)
    if row["game"] in (NIM, GOOFSPIEL):  # whose compiled programs other tests use too
        assert sejax.solve(game).value == pytest.approx(row["value"], abs=1e-4)
        assert sejax.nash_conv(game, uniform) == pytest.approx(row["uniform_nash_conv"], abs=1e-4)


@pytest.mark.parametrize(
    "spec", [*(row["game"] for row in REFERENCE), "goofspiel(num_cards=3)", KO, REPEATED]
)
def test_random_play_agrees_with_the_simulator_at_every_step(spec):
    source, generator = pyspiel.load_game(spec), random.Random(0)
    game = imported(spec, trust_strings=False) if spec == REPEATED else imported(spec)
    layout, names = game.layout, [*game.names.states, None]
    tables = [np.asarray(table) for table in (game.successors, game.rewards, game.probabilities)]
    for _ in range(50):
        state, paid = source.new_initial_state(), 0
        initial = np.asarray(game.initial)
        outcomes = np.arange(len(initial)), np.zeros(len(initial)), initial
        for step in range(game.horizon + 1):
            results, expected, found = by_history.settle(state), *map(collections.Counter, [{}, {}])
            for chance, result in results:
                name = None if result.is_terminal() else str(result)
                expected[name, result.returns()[0] - paid] += chance
            for node, reward, chance in zip(*outcomes, strict=True):
                found[names[node], float(reward)] += float(chance)
            assert dict(+found) == pytest.approx(dict(expected), abs=1e-6)

            state = generator.choice(results)[1]
            if state.is_terminal():
                break
            (node,) = {node for node in outcomes[0] if names[node] == str(state)}
            place, legal = (step, node - layout.layer_starts[step]), by_history.choices(state)
            assert game.state_name(*place) == str(state)
            assert game.action_names(*place) == tuple(
                {a or 0: "wait" if a is None else state.action_to_string(player, a) for a in own}
                for player, own in enumerate(legal)
            )
            row, column = (generator.randrange(len(own)) for own in legal)
            edge = layout.first_edges[node] + row * len(legal[1]) + column
            outcomes, paid = [table[edge] for table in tables], state.returns()[0]
            state = by_history.play(state, (legal[0][row], legal[1][column]))
        assert state.is_terminal()


def test_transpositions_are_merged():
    # 5,478 positions, less 958 in which the game is over.
    assert imported("tic_tac_toe").num_states == 4520


def test_every_trusted_game_is_compared_with_its_histories():
    # Tic-tac-toe is too slow for that, and is mnk(m=3,n=3,k=3).
    assert {spec.partition("(")[0] for spec in SMALL} | {"tic_tac_toe"} == TELLING_STRINGS


@pytest.mark.parametrize("spec", SMALL)
def test_trusting_strings_equals_playing_out_every_history(spec):
    trusted, played_out = imported(spec), from_openspiel(spec, trust_strings=False)
    assert jax.tree.structure(trusted) == jax.tree.structure(played_out)
    jax.tree.map(np.testing.assert_array_equal, trusted, played_out)


def test_states_that_differ_only_in_their_past_stay_apart():
    game = imported(KO)
    assert game.num_states > from_openspiel(KO, trust_strings=True).num_states
    assert_same_responses(pyspiel.load_game(KO), game)


def test_a_python_game_is_not_trusted_for_its_name():
    left, right = Position(1, (ending(1), ending(0))), Position(1, (ending(-1), ending(0)))
    game = from_openspiel(ScriptedGame(Position(0, (left, right, left)), name="nim"))
    assert game.layout.layer_sizes.tolist() == [1, 2]


def test_namesakes_among_chance_outcomes_are_told_apart():
    low, high = (Position(0, (ending(pays), ending(0))) for pays in (-1, 1))
    dice = Position(CHANCE, (high, low, high))
    for root in (dice, Position(1, (dice, Position(CHANCE, (low, high))))):
        source = ScriptedGame(root)
        assert_same_responses(source, from_openspiel(source))


def _positions(children):
    def of(movers, least, most):
        below = st.lists(children, min_size=least, max_size=most).map(tuple)
        return st.builds(
            Position,
            st.sampled_from(movers),
            below,
            st.sampled_from([0, 0, 1]),
            st.sampled_from("ab"),
        )

    return of([0, 1, CHANCE], 1, 3) | of([BOTH], 4, 4)


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(st.recursive(st.sampled_from([-2, 0, 1]).map(ending), _positions, max_leaves=20))
def test_any_tree_with_misleading_strings_is_imported_soundly(root):
    source = ScriptedGame(root, total=3)
    game = from_openspiel(source)
    assert_same_responses(source, game)
    game_file.write(io.BytesIO(), game)  # checks the bounds


@pytest.mark.parametrize("spec", [PIG, "markov_soccer(horizon=3)", REPEATED])
def test_playback_finds_every_state(spec):
    assert_same_responses(pyspiel.load_game(spec), imported(spec))


@pytest.mark.parametrize("spec", [NIM, GOOFSPIEL])
def test_openspiels_nash_conv_agrees_on_exported_policies(spec, tmp_path):
    sejax.save_game(tmp_path / "game.npz", imported(spec))
    game, source = sejax.load_game(tmp_path / "game.npz"), pyspiel.load_game(spec)
    exported = to_openspiel_policy(game, sejax.solve(game).policy)
    assert isinstance(exported, openspiel_policy.Policy)
    assert exploitability.nash_conv(source, exported) < 1e-5
    policy = jax.tree.map(jax.numpy.asarray, random_policy(game))
    expected = exploitability.nash_conv(source, to_openspiel_policy(game, policy))
    assert sejax.nash_conv(game, policy) == pytest.approx(expected, abs=1e-5)


def test_playback_refuses_what_it_cannot_answer():
    game = imported(GOOFSPIEL)
    exported = to_openspiel_policy(game, sejax.uniform_policy(game))
    with pytest.raises(ValueError, match="give player_id"):
        exported.action_probabilities(pyspiel.load_game(GOOFSPIEL).new_initial_state())
    with pytest.raises(ValueError, match="no such state"):
        exported.action_probabilities(pyspiel.load_game("tic_tac_toe").new_initial_state())
    with pytest.raises(ValueError, match="no OpenSpiel names"):
        to_openspiel_policy(dataclasses.replace(game, names=None), sejax.uniform_policy(game))
    with pytest.raises(ValueError, match="this game's policies"):
        to_openspiel_policy(game, sejax.uniform_policy(imported(NIM)))


def test_names_survive_transformations_without_compiling_again():
    game, traces = imported(PIG), []

    @jax.jit
    def identity(game):
        traces.append(game)
        return game

    for copy in (game, from_openspiel(PIG), pickle.loads(pickle.dumps(game))):
        assert identity(copy).names == game.names
    assert len(traces) == 1
    renamed = dataclasses.replace(game.names, states=game.names.states[::-1])
    assert identity(dataclasses.replace(game, names=renamed)).names == renamed != game.names
    assert jax.vmap(lambda _: game)(np.arange(2)).state_name(0, 0) == game.state_name(0, 0)


@pytest.mark.parametrize(
    ("spec", "reason"),
    [
        ("kuhn_poker", "hidden information"),
        ("goofspiel(num_cards=3,imp_info=True)", "hidden information"),
        ("turn_based_simultaneous_game(game=matrix_rps())", "the simultaneous game itself"),
        ("matrix_pd", "general-sum"),
        ("goofspiel(num_cards=3,returns_type=total_points)", "general-sum"),
        (ScriptedGame(Position(0, (ending(0), ending(1))), is_honest=False), "despite its type"),
        ("pig(players=3)", "players is 3"),
        ("catch", "players is 1"),
        ("chess", r"more than 1,000,000 transitions.*trust_strings"),
        ("go", "too large"),
        ("backgammon", "too large"),
        ("markov_soccer", "too large.*Lower its horizon from 1000.*discount="),
        ("pig", r"too large.*\(diceoutcomes, winscore\)"),
        ("blotto(coins=200,fields=8)", "too large.*fewer coins or fields"),
        ("repeated_game(stage_game=blotto(fields=99),num_repetitions=2)", "too large"),
        ("repeated_game(stage_game=matrix_rps(),num_repetitions=999999)", "Lower num_repetitions"),
        ("hex(num_cols=3,num_rows=2,swap=true)", "needs a square board"),
        ("misere(game=connect_four(rows=0))", "its rows is 0"),
        ("add_noise(game=nim(pile_sizes=1;2;2),epsilon=0.5,seed=1)", "every copy is another game"),
        (pyspiel.load_efg_game(BLANK_ACTIONS), "repeated numbers.*load_game"),
        (pyspiel.load_efg_game(BLANK_CHANCE), "repeated numbers"),
        ("pig(discount=0.9)", "Pass discount= to from_openspiel"),
        ("tictactoe", "Did you mean 'tic_tac_toe'"),
        ("pig(win_score=6)", "Did you mean 'winscore'"),
        ("pig(winscore=six)", "Wrong type"),
        ("pig(winscore=6", "brackets"),
        (7, "give a string"),
    ],
    ids=str,
)
def test_refusals_give_the_reason(spec, reason):
    with pytest.raises(ValueError, match=reason):
        from_openspiel(spec)


def test_a_gambit_file_that_openspiel_cannot_read_is_sent_to_load_game(tmp_path):
    (path := tmp_path / "fee.efg").write_text(BLANK_ACTIONS.replace("} 0", '} 3 "" { 1 -1 }'))
    with pytest.raises(ValueError, match=r"Read the file with sejax\.load_game"):
        from_openspiel(f"efg_game(filename={path})")
    assert sejax.load_game(path).return_bounds == (1, 2)


def test_a_game_with_chance_of_its_own_is_refused():
    class Restless(ScriptedGame):
        def new_initial_state(self):
            self.root = Position(0, (ending(self.root.children[0].pays + 1),))
            return super().new_initial_state()

    with pytest.raises(ValueError, match="played twice, ended differently"):
        from_openspiel(Restless(Position(0, (ending(0),))))


def test_a_game_whose_states_recur_is_refused_from_its_first_steps(monkeypatch):
    steps, after = set(), simulator.after
    monkeypatch.setattr(
        simulator, "after", lambda s, *a: steps.add(s.move_number()) or after(s, *a)
    )
    with pytest.raises(ValueError, match="Lower its horizon from 1000"):
        from_openspiel("oshi_zumo(coins=6,size=1)")
    assert 0 < len(steps) < 20


def test_the_size_limit_counts_transitions():
    edges = imported(NIM).num_edges
    assert from_openspiel(NIM, max_transitions=edges).num_edges == edges
    with pytest.raises(ValueError, match=f"more than {edges - 1} transitions"):
        from_openspiel(NIM, max_transitions=edges - 1)


def test_openspiel_is_optional():
    program = (
        "import sys, sejax.games; assert 'pyspiel' not in sys.modules; "
        "sys.modules['pyspiel'] = None; sejax.games.from_openspiel('nim')"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stderr.splitlines()[-1].startswith("ImportError")
    assert "sejax[openspiel]: pip install open_spiel" in result.stderr
