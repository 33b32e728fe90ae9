import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import sejax
from sejax._support import checks
from sejax.formats import gambit, text
from tests.formats.support import SAVED, assert_read_or_refused, assert_same, load, mutations
from tests.oracle import planning

HEAD = 'EFG 2 R "A \\"small\\" game" { "Ann" "Bo" } "a comment\non two lines"\n'
# After a fee, Ann may stop. Otherwise Bo, unseen, guesses her hand; then comes a coin.
EFG = """EFG 2 R "" { "Ann" "Bo" }
p "début" 1 1 "" { "stop" "left" "right" } 1 "fee" { -1, 0 }
t "" 2 "" { 0, 3 }
p "" 2 1 "" { "" "" } 0
t "" 3 "" { 4 -1 }
c "" 1 "" { "" 1/3 "" 2/3 } 0
t "" 4 "" { -2, 5 }
t "" 5 "" { 1, 2 }
p "" 2 1 0
t "" 6 "" { -1, 4 }
t "" 7 "" { 2.0, 1e0 }
"""
BY_PAYOFF = 'NFG 1 R "" { "Ann" "Bo" } { 2 3 }\n3 -2 -2 3 -1 2 1 0 9/2 -7/2 4.5 -3.5\n'
BY_OUTCOME = """NFG 1 R "" { "Ann" "Bo" }
{ { "up" "down" } { "x" "" "x" } } "a comment"
{ { "" 3, -3 } { "" -2, 2 } { "" 1, -1 } }
1 2 0 3 1 1
"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("gambit") / "game.efg"


def test_an_extensive_game_by_its_names(path):
    game = load(path, EFG)
    value, policy = sejax.solve(game)
    ann, bo = policy.by_name(game, "début")
    assert value == pytest.approx(1 / 7)  # of [[-1, -1], [3, -1], [-2, 1]]
    assert ann == pytest.approx({"stop": 0, "left": 3 / 7, "right": 4 / 7})
    assert bo == pytest.approx({"1": 2 / 7, "2": 5 / 7})


def test_both_strategic_forms(path):
    assert load(path, BY_PAYOFF).to_dense()["rewards"].tolist() == [[[[3, -1, 4.5], [-2, 1, 4.5]]]]
    game = load(path, BY_OUTCOME)
    assert game.to_dense()["rewards"].tolist() == [[[[3, 0, 3], [-2, 1, 3]]]]
    assert game.action_names(0, 0) == ({0: "up", 1: "down"}, {0: "x (1)", 1: "2", 2: "x (3)"})


@pytest.mark.parametrize("save", SAVED)
@pytest.mark.parametrize("content", [EFG, BY_PAYOFF, BY_OUTCOME], ids=["efg", "payoff", "outcome"])
def test_files_read_alike_however_they_are_saved_and_named(content, save, path):
    assert_same(load(path.with_name("GAME.TXT"), SAVED[save](content)), load(path, content))


def test_a_legacy_code_page_is_read_with_a_warning(path):
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        assert load(path, EFG.encode("cp1252")).states[0] == "début"


def _branch(children):
    paid = st.integers(-2, 2)
    below = st.lists(children, min_size=1, max_size=3)
    square = st.lists(children, min_size=4, max_size=4)
    return st.tuples(st.sampled_from(["1", "2", "chance"]), paid, below) | st.tuples(
        st.sampled_from(["1 and 2", "2 and 1"]), paid, square
    )


TREES = st.recursive(st.tuples(st.none(), st.integers(-9, 9), st.just([])), _branch, max_leaves=12)


def written(tree, numbers):
    kind, paid, children = tree
    share = Fraction(paid, 3)
    outcome = f'{next(numbers)} "" {{ {share}, {(kind is None) - share} }}'
    below = [written(child, numbers) for child in children]
    blanks = '"" ' * len(children)
    if kind is None:
        return f't "" {outcome}\n'
    if kind == "chance":
        chances = f'"" 1/{len(children)} ' * len(children)
        return f'c "" {next(numbers)} "" {{ {chances}}} {outcome}\n' + "".join(below)
    if kind in "12":
        return f'p "" {kind} {next(numbers)} "" {{ {blanks}}} {outcome}\n' + "".join(below)
    reply = f'p "" {kind[-1]} {next(numbers)} "" {{ "" "" }} 0\n'
    first = f'p "" {kind[0]} {next(numbers)} "" {{ "" "" }} {outcome}\n'
    return "".join([first, reply, *below[:2], reply, *below[2:]])


def worth(tree):
    kind, paid, children = tree
    values = np.array([worth(child) for child in children] or [0])
    if kind and "and" in kind:
        matrix = values.reshape(2, 2)
        return paid / 3 + planning.minimax(matrix if kind[0] == "1" else matrix.T)[0]
    return paid / 3 + {"1": np.max, "2": np.min}.get(kind, np.mean)(values)


@settings(max_examples=60)
@given(TREES)
def test_any_tree_comes_back_with_its_value(path, tree):
    game = load(path, HEAD + written(tree, itertools.count(1)))
    assert planning.solve(game.to_dense()) == pytest.approx(worth(tree), abs=1e-5)


@settings(max_examples=50)
@given(
    arrays(int, array_shapes(min_dims=2, max_dims=2, max_side=4), elements=st.integers(-99, 99)),
    st.text('ab"\\{}, \n石'),
    st.booleans(),
)
def test_any_matrix_comes_back_from_either_strategic_form(path, quarters, label, by_outcome):
    pairs = [f"{entry}/4 {1 - entry / 4}" for entry in quarters.T.flat]
    quoted = label.replace("\\", "\\\\").replace('"', '\\"')
    rows, columns = (" ".join(f'"<{quoted}{i}"' for i in range(size)) for size in quarters.shape)
    if by_outcome:
        outcomes = "".join(f'{{ "" {pair} }}' for pair in reversed(pairs))
        body = f"{{ {outcomes} }} " + " ".join(map(str, range(len(pairs), 0, -1)))
    else:
        body = " ".join(pairs)
    game = load(path, f'NFG 1 R "" {{ "" "" }} {{ {{ {rows} }} {{ {columns} }} }} {body}')
    np.testing.assert_array_equal(game.to_dense()["rewards"][0, 0], quarters / 4)
    assert game.actions_at(0)[1][0] == f"<{label}0"


PIECES = ['"', "{", "}", "0", "1", "2", "-", "/0", "e999", "9" * 30, " p ", ' t "" 0 ', "\\", "\n"]


@settings(max_examples=400)
@given(st.one_of(mutations(content, PIECES) for content in (EFG, BY_PAYOFF, BY_OUTCOME)))
def test_a_damaged_file_is_read_or_refused(path, content):
    assert_read_or_refused(path, content)


ROOT, GUESS = 'p "" 1 1 "" { "a" "b" } 0\n', 'p "" 2 1 "" { "a" "b" } 0\nt "" 0\nt "" 0\n'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEAD + 'c "" 1 "" { "" .5 "" .5 } 0\n' + GUESS * 2, "line 4: .*hidden information"),
        (HEAD + ROOT.replace("1 1", "2 2") + GUESS * 2, "hidden information.*Player 2"),
        (HEAD + ROOT + GUESS + ROOT.replace("1 1", "1 2") + GUESS * 2, "hidden information"),
        (EFG.replace("4 -1", "4 0"), "general-sum.* 2 .*line 3.* 3 .*line 5"),
        (BY_PAYOFF.replace("-2 3", "-2 4"), "general-sum.*for 2 against 1"),
        (EFG.replace('"Bo"', '"Bo" "Cy"'), "number of players is 3"),
        (EFG.replace("1/3", ".333").replace("2/3", ".666"), "line 6: .*0.999.*fractions"),
        (EFG.replace("1/3", "1/0"), "line 6: expected a probability"),
        (EFG.replace("2 1 0", '2 1 "" { "" } 0'), "line 9: information set 1 .* on line 4"),
        (EFG.replace('"" 7', '"" 2'), "line 11: outcome 2 already pays 0 and 3"),
        (EFG.replace('""', "“”"), "line 1: .*straight double quotes"),
        (EFG[: EFG.index('t "" 7')], "line 10: expected a node.*cut short"),
        (EFG + 't "" 0', "line 12: expected the end"),
        (BY_PAYOFF + "1", "line 3: expected the end"),
        (BY_PAYOFF.replace("2 3 }", "99999 99999 }"), "more than 4,000,000 payoffs"),
        (BY_OUTCOME.replace("0 3", "0 4"), "line 4: .*from 0 to 3, but found '4'"),
        ("", "line 1: expected EFG or NFG"),
    ],
    ids=lambda value: value[-24:],
)
def test_refusals_give_the_line_and_the_reason(content, message, path):
    with pytest.raises(ValueError, match=f"cannot load .*game.efg: .*{message}"):
        load(path, content)


THIRDS = [
    'NFG 1 R "" {{ "" "" }} {{ 2 1 }} 0.333333 0.666667 {}',
    'NFG 1 R "" {{ "" "" }} {{ 2 1 }} {{ {{ "" 0.333333 0.666667 }} {{ "" {} }} }} 1 2',
    HEAD.replace("{", "{{").replace("}", "}}")
    + 'p "" 1 1 "" {{ "a" "b" }} 0 t "" 1 "" {{ 0.333333 0.666667 }} t "" 2 "" {{ {} }}',
]


@pytest.mark.parametrize("content", THIRDS, ids=["by payoff", "by outcome", "extensive"])
def test_sums_may_differ_by_the_rounding_of_the_digits_written(content, path):
    for payoffs in "0.166667 0.833334", "1.66667e-1 8.33334E-1":
        rewards = load(path, content.format(payoffs)).rewards[:2, 0]
        assert rewards.tolist() == pytest.approx([0.333333, 0.166667])
    for payoffs in "0.166667 0.833337", "0.5 0.6", "1/6 417/500":
        with pytest.raises(ValueError, match="general-sum"):
            load(path, content.format(payoffs))


def test_limits(path, monkeypatch):
    chain = HEAD + "".join(f'p "" 1 {n} "" {{ "" }} 0\n' for n in range(2000)) + 't "" 0'
    assert load(path, chain).horizon == 2000  # deeper than Python can recurse
    with checks.memory_limit(1e5), pytest.raises(ValueError, match="memory budget is 100 kB"):
        sejax.load_game(path)
    for module, limit, message in [
        (gambit, "MOST_DEPTH", "more than 1,500 moves deep"),
        (gambit, "MOST_NODES", "more than 1,500 nodes"),
        (text, "MOST_BYTES", "larger than 1.5 kB"),
    ]:
        monkeypatch.setattr(module, limit, 1500)
        with pytest.raises(ValueError, match=message):
            sejax.load_game(path)
