import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from tests.formats.support import SAVED, assert_read_or_refused, assert_same, load, mutations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PAYOFFS = [[3, -1.5], [-2, 0.25]]
NAMED = "A small game,,\n,gauche,à droite\nup,3,-1.5\ndown,-2,0.25\n"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("sheets") / "payoffs.CSV"


def payoffs_of(game):
    return game.to_dense()["rewards"][0, 0].tolist()


@pytest.mark.parametrize(
    ("content", "rows", "columns"),
    [
        ("3,-1.5\n-2,0.25", "12", "12"),
        ("3;-1,5\n-2;0,25\n", "12", "12"),
        ("3\t-1,5\n-2\t0,25\n", "12", "12"),
        ("3  -1.5\n-2 .25\n", "12", "12"),
        ('3,"-1,5"\n-2,"0,25"', "12", "12"),
        ("sep=;\n3;-1.5\n-2;0.25", "12", "12"),
        ("$3.00, -3/2\n(2), 25%", "12", "12"),
        ("+3,\u22121.5\n\u22122,2.5E-1", "12", "12"),
        ("Payoffs; in euros\n\n3,-1.5,,\n,,,\n-2,0.25,,\n\nSource: made up", "12", "12"),
        ("\uff13,\uff0d\uff11\uff0e\uff15\n-2,0.25", "12", "12"),
        ("Payoffs, in euros\n3;-1,5\n-2;0,25", "12", "12"),
        ("# a comment, as NumPy writes it\n3,-1.5\n-2,0.25", "12", "12"),
        ("L,R\n3,-1.5\n-2,0.25", "12", "LR"),
        ("U,3,-1.5\nD,-2,0.25", "UD", "12"),
        ("Title\nU,3,-1.5\nD,-2,0.25", "UD", "12"),
        ("Move;L;R\nU;3;-1,5\nD;-2;0,25", "UD", "LR"),
        ('"L","R"\n"U",3,-1.5\n"D",-2,0.25', "UD", "LR"),
        (",,,\n,Title,,\n,,L,R\n,U,3,-1.5\n,D,-2,0.25", "UD", "LR"),
        (",,Min,\n,,L,R\nMax,U,3,-1.5\n,D,-2,0.25", "UD", "LR"),
        (",L,R\n7,3,-1.5\n5,-2,0.25", "75", "LR"),
        ("Strategy,L,R\n7,3,-1.5\n5,-2,0.25", "75", "LR"),
        ("Action,7,5\nU,3,-1.5\nD,-2,0.25", "UD", "75"),
        (",7,5\nU,3,-1.5\nD,-2,0.25", "UD", "75"),
        ("Max\\Min,7,5\n9,3,-1.5\n4,-2,0.25", "94", "75"),
        (pd.DataFrame(PAYOFFS).to_csv(), "01", "01"),
        ("Unnamed: 0,L,R\n0,3,-1.5\n1,-2,0.25", "01", "LR"),
        ("| | L | R |\n|---|---:|:---:|\n| U | 3 | -1.5 |\n| D | -2 | 0.25 |", "UD", "LR"),
    ],
)
def test_forms_of_one_matrix(content, rows, columns, path):
    game = load(path, content)
    assert payoffs_of(game) == PAYOFFS
    assert ["".join(names.values()) for names in game.action_names(0, 0)] == [rows, columns]


@pytest.mark.parametrize("save", SAVED)
def test_files_read_alike_however_they_are_saved(save, path):
    assert_same(load(path, SAVED[save](NAMED)), load(path, NAMED))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('"1,250",0.5', [1250, 0.5]),
        ("1.250;0,5", [1250, 0.5]),
        ("1,250;2", [1.25, 2]),
        ("1.250,2", [1.25, 2]),
        ("1\u202f250,5;2", [1250.5, 2]),
    ],
)
def test_thousands_follow_from_the_rest_of_the_file(content, expected, path):
    assert payoffs_of(load(path, content)) == [expected]


@settings(max_examples=100)
@given(
    arrays(int, array_shapes(min_dims=2, max_dims=2, max_side=4), elements=st.integers(-999, 999)),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ",")]),
    st.sampled_from(["a", 'say "a", or; b', "two\nlines", "石"]),
    st.booleans(),
    st.booleans(),
)
def test_any_matrix_comes_back(path, quarters, marks, name, is_named, has_title):
    (delimiter, mark), content = marks, io.StringIO()
    rows = [[f"{entry / 4:.2f}".replace(".", mark) for entry in row] for row in quarters]
    if is_named:
        rows = [["", *(f"{name}{j}" for j in range(len(rows[0])))], *rows]
        rows[1:] = [[f"{name}{i}", *row] for i, row in enumerate(rows[1:])]
    else:
        assume(len(rows[0]) > 1 or mark == ".")  # or nothing shows that a comma is no delimiter
    csv.writer(content, delimiter=delimiter).writerows([["My game"]] * has_title + rows)
    game = load(path, content.getvalue())
    assert payoffs_of(game) == (quarters / 4).tolist()
    assert game.action_names(0, 0)[0][0] == (f"{name}0" if is_named else "1")


PIECES = ['"', ",", ";", "\t", "\n", " ", "-", "/0", "e999", "%", "#", "sep=\n", "x", "1", "\\"]


@settings(max_examples=400)
@given(st.one_of(mutations(content, PIECES) for content in (NAMED, "3;-1,5\n-2;0,25\n")))
def test_a_damaged_file_is_read_or_refused(path, content):
    assert_read_or_refused(path, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (NAMED.replace("-2", "two"), "line 4, column 2: 'two' is not a finite number"),
        (NAMED.replace("0.25", ""), "line 4, column 3: the cell is empty"),
        (NAMED.replace("-1.5", "-1,5"), "line 2 has 2 names for 3 columns"),
        (NAMED + "Total,1,-1.25", "line 5 is named 'Total'"),
        (NAMED.replace("3,-1.5", ","), "line 3, column 2: the cell is empty"),
        (NAMED.replace("3,-1.5", "a,b"), "line 3, column 2: 'a'"),
        ("-,-\n1,2", "line 1, column 1: '-' is not a"),
        ("1,2\n3\n", "line 2, column 2: the cell is empty"),
        ("x,2\n3,4", "line 1, column 1: 'x' is not a number"),
        (",-1,1\n1,0,-1\n-1,1,0", "line 1, column 1: the cell is empty"),
        ("-inf,1\n-inf,2", "line 1, column 1: .*delete its row or column"),
        ("#N/A,#N/A\n1,2", "line 1, column 1: '#N/A'"),
        ('"3,-3",1\n"1,-1",2', "Give only the row player's payoff"),
        ("1,5;2.5", "column 1 has a decimal comma.*column 2 a decimal point"),
        ("1.250;2", "line 1, column 1: '1.250' may be 1.25 or 1250"),
        ('"1,250",2', "'1,250' may be 1250 or 1.25"),
        ("row,column,payoff\n0,0,1\n0,1,2\n1,0,3\n1,1,4", "line 1 heads a list of pairs"),
        ("state,max,min,next,reward\nA,up,left,,1\nA,up,right,B,0", "no payoff matrix: line 1"),
        ("State;Row;Column;Payoff\n0;0;0;1\n0;0;1;2\n1;0;0;3", "no payoff matrix: line 1"),
        ("s,a,b,s',r\n0,0,0,1,1\n0,0,1,1,2\n1,0,0,,3", "no payoff matrix: line 1"),
        ("A,up,left,B,1\nA,up,right,,0", "no payoff matrix: column 2 holds text, such as 'up'"),
        ("a,b\nc,d", "no row of numbers"),
        ("", "no row of numbers"),
        ("0," * 5_000_000, "more than 4,000,000 payoffs"),
        (bytes(range(256)), "not a text file"),
        (NAMED.replace("up", "u\0p"), "holds null characters"),
    ],
    ids=lambda value: str(value[-20:]),
)
def test_refusals_name_the_cell(content, message, path):
    with pytest.raises(ValueError, match=message):
        load(path, content)


def test_actions_may_share_their_names_with_the_fields_of_a_transition(path):
    content = ",state,step,value,reward\nup,1,2,3,4\ndown,4,3,2,1"
    assert payoffs_of(load(path, content)) == [[1, 2, 3, 4], [4, 3, 2, 1]]


def test_what_may_be_two_tables_is_read_as_one_with_a_warning(path):
    with pytest.warns(UserWarning, match="from line 4 on are read as more actions"):
        assert np.shape(payoffs_of(load(path, "1,2\n3,4\n\n-1,-2\n-3,-4"))) == (4, 2)


@pytest.mark.parametrize("corner", ["", "about 3"])
def test_what_may_be_a_missing_first_payoff_gets_a_warning(corner, path):
    with pytest.warns(UserWarning, match="beside and below line 1, column 1 are read as names"):
        assert payoffs_of(load(path, f"{corner},10,20\n10,3,-1.5\n20,-2,0.25")) == PAYOFFS


def test_a_row_that_may_be_names_is_read_as_payoffs_with_a_warning(path):
    with pytest.warns(UserWarning, match=r"0, 1\.\.\. in line 1 are read as payoffs"):
        game = load(path, pd.DataFrame(PAYOFFS).to_csv(index=False))
    assert np.shape(payoffs_of(game)) == (3, 2)
    assert payoffs_of(load(path, "0,1\n1,0")) == [[0, 1], [1, 0]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("names", ["✊✋", "←→", "àé", "石布"])
def test_names_of_one_symbol_are_read_as_they_were_saved(path, names, encoding):
    first, second = names
    game = load(path, f",{first},{second}\n{first},0,1\n{second},1,0\n".encode(encoding))
    assert [*game.action_names(0, 0)[0].values()] == [first, second]
