"""Sweep files, flags and grids."""

import dataclasses
import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sejax.errors import InputError
from sejax.sweep.entries import parse_entries
from sejax.sweep.spec import make_spec
from sejax.sweep.values import check_fields, parameters
from tests.sweep.support import QUICK, ROOT

FILE = """\
# Größe
instances = 3
episodes = 1e3
learners = ["strategic_ulcb:bonus=[0, 0.5]", { name = "iql", epsilon = [0.1] }]

[[games]]
name = "tree"
depth = [2, 3]
actions = 2

[[panels]]
title = "Größe"
games = ["tree:depth=3"]
learners = "strategic_ulcb"
also = [["tree:depth=2", "iql"]]
"""


@pytest.fixture
def read(tmp_path):
    def read(content, **arguments):
        path = tmp_path / "sweep.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return make_spec(path, **arguments)

    return read


def test_file_expands_its_grids_and_panels(read):
    spec = read(FILE)
    small, large = "tree:depth=2,actions=2", "tree:depth=3,actions=2"
    learners = ["strategic_ulcb:bonus=0", "strategic_ulcb:bonus=0.5", "iql:epsilon=0.1"]
    assert [game.label for game in spec.games] == [small, large]
    assert [learner.label for learner in spec.learners] == learners
    assert (spec.runs, spec.episodes, spec.out) == (18, 1000, Path("results/sweep"))
    pairs = [(large, learners[0]), (large, learners[1]), (small, learners[2])]
    assert spec.panels == ({"title": "Größe", "pairs": pairs},)


def test_arguments_override_the_file(read):
    spec = read(FILE, instances=7, learners=["iql"], seeds=None)
    assert (spec.instances, spec.seeds, spec.episodes, len(spec.learners)) == (7, 1, 1000, 1)


@pytest.mark.parametrize(
    "content",
    [
        FILE.encode("utf-8-sig"),
        FILE.replace("\n", "\r\n").encode(),
        FILE.replace("\n", "\r").encode(),
        FILE.replace("\n", "\r\n").encode("utf-16"),
        FILE.encode("utf-16-le"),
        FILE.encode("utf-16-be"),
        FILE.encode("utf-32"),
        FILE.replace("instances", "Instances").replace('"tree"', '" tree "').encode(),
        FILE.replace(" = ", "\xa0=\u202f").replace("\nepisodes", "\n\u200bepisodes").encode(),
        FILE.replace("= 3\n", '= " 3"\nstop_early = "False"\n').replace("1e3", "'1e3'").encode(),
    ],
    ids=[
        "bom",
        "crlf",
        "cr",
        "utf16",
        "utf16le",
        "utf16be",
        "utf32",
        "case and spaces",
        "odd spaces",
        "quoted",
    ],
)
def test_file_as_people_save_it(read, content):
    assert read(content) == read(FILE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FILE.encode("latin-1"), "Line 1 .* UTF-8"),
        (FILE.replace("instances", "instancs"), "Did you mean 'instances'"),
        (FILE.replace("title", "titel"), "Did you mean 'title'"),
        (FILE.replace("tree:depth=3", "tree:depth=4"), "Unknown game in a panel"),
        (FILE + 'y = "nash_conf"', "Did you mean 'nash_conv'"),
        (FILE.replace("= 3\n", "= 2.5\n"), "instances must be a whole number, not 2.5"),
        (FILE.replace("= 3\n", "= true\n"), "instances must be a whole number"),
        (FILE.replace("= 3\n", "= 3\nINSTANCES = 4\n"), "set twice"),
        (FILE.replace("= 3\n", "3\n"), "not valid TOML.*line 2"),
        (FILE.replace('"tree"', "\u201ctree\u201d"), r"reads 'name = \\u201ctree"),
        (FILE.replace("1e3", "10.000"), "episodes = 10.000 is ambiguous"),
        (FILE.replace("1e3", '"10,000"'), "episodes = 10,000 is ambiguous"),
        (FILE.replace("[2, 3]", "[" * 2000 + "]" * 2000), "nest too deeply"),
        (FILE.replace("[2, 3]", "[" * 100 + "]" * 100), "nest too deeply"),
        (FILE.replace("[2, 3]", "[]"), "depth is an empty list"),
        ('workers = 2\nscheduler = "elsewhere"\n' + FILE, "Drop it"),
        ("", "names no games"),
    ],
)
def test_bad_file_names_its_fault(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_huge_grid_is_refused_without_being_expanded():
    axes = ",".join(f"{name}={list(range(100))}" for name in "abcdefgh")
    with pytest.raises(InputError, match="limit is 10,000"):
        make_spec(games=f"tree:{axes}")
    with pytest.raises(InputError, match="limit is 10,000,000 runs"):
        make_spec(instances=10**6, seeds=10**6)


def test_a_list_of_lists_is_one_matrix_and_a_list_of_those_a_grid():
    (one,) = parse_entries("matrix: payoffs = [[1, -1], [-1, 0.5]], repeats=2")
    assert one.settings == {"payoffs": [[1, -1], [-1, 0.5]], "repeats": 2}
    grid = parse_entries({"name": "matrix", "payoffs": [[[1, 0]], [[0], [1]]]})
    assert [game.label for game in grid] == ["matrix:payoffs=[[1,0]]", "matrix:payoffs=[[0],[1]]"]
    assert parse_entries([game.label for game in grid]) == grid


VALUES = st.one_of(
    st.integers(), st.floats(allow_nan=False), st.booleans(), st.sampled_from(["uniform", "a-b"])
)


@QUICK
@given(
    st.dictionaries(st.sampled_from("abc"), st.lists(VALUES, min_size=1, max_size=3), min_size=1)
)
def test_a_grid_is_the_product_of_its_lists_and_each_label_names_its_point(axes):
    grid = parse_entries({"name": "family", **axes})
    points = [tuple(entry.settings.values()) for entry in grid]
    assert points == list(itertools.product(*axes.values()))
    assert parse_entries([entry.label for entry in grid]) == grid


@QUICK
@given(st.text(alphabet="ab1.:=,[]' \\", max_size=14))
def test_any_text_is_read_or_refused_as_bad_input(text):
    try:
        entries = parse_entries(f"tree:{text}")
    except InputError as error:
        assert "tree" in str(error)
    else:
        assert {entry.source for entry in entries} == {"tree"}


@pytest.mark.parametrize(
    ("episodes", "every"), [(1, 1), (399, 1), (400, 2), (10_000, 50), (30_000, 100), (50_000, 200)]
)
def test_default_evaluations_fall_on_round_numbers(episodes, every):
    assert make_spec(episodes=episodes).protocol.eval_every == every


def test_game_files_are_relative_to_the_sweep_file(read, tmp_path):
    spec = read('games = ["a:b.NPZ", "openspiel:goofspiel(num_cards=3,players=2)"]')
    assert [game.source for game in spec.games] == [
        tmp_path / "a:b.NPZ",
        "openspiel:goofspiel(num_cards=3,players=2)",
    ]


@pytest.mark.parametrize(
    ("text", "size"), [("4GB", 4 * 10**9), ("1.5 gib", 3 * 2**29), ("200m", 2 * 10**8), (5e6, 5e6)]
)
def test_memory_sizes(text, size):
    assert make_spec(memory=text).memory == size


def test_default_folders_part_sweeps_that_would_conflict():
    spec = make_spec(games="tree")
    assert make_spec(games="tree", seeds=2, learners="iql").out == spec.out
    assert spec.out.name == "sweep-987952"  # as in the first release
    assert make_spec(games="tree", episodes=5).out != spec.out
    assert make_spec(instances=200, workers=1).out == make_spec().out == Path("results/demo")
    assert dataclasses.replace(spec, eval_every=10**6).protocol.evaluations == 1


@pytest.mark.parametrize(("figure", "curves"), [(3, [6, 4, 4]), (4, [2, 2]), (5, [2, 3, 3])])
def test_paper_files(figure, curves):
    spec = make_spec(ROOT / "experiments" / "paper" / f"figure{figure}.toml")
    assert spec.instances >= 100
    assert [len(panel["pairs"]) for panel in spec.panels] == curves


def test_fractions_are_numbers_where_no_text_is_meant():
    def family(payoffs, discount: float, path: str):
        pass

    (entry,) = parse_entries("family:payoffs=[[1/4, \N{MINUS SIGN}3/2]],discount=9/10,path=20/5")
    settings = check_fields(entry.settings, parameters(family).values(), "setting")
    assert settings == {"payoffs": [[0.25, -1.5]], "discount": 0.9, "path": "20/5"}


@pytest.mark.parametrize(
    "make", [tuple, np.array, lambda axis: [*np.array(axis)], lambda axis: np.array(axis, "f4")]
)
def test_a_grid_may_be_a_tuple_or_hold_numpys_numbers(make):
    grid = parse_entries({"name": "iql", "epsilon": make([0.1, 0.5])})
    assert grid == parse_entries("iql:epsilon=[0.1,0.5]")
    for depths in range(1, 3), np.arange(1, 3), [np.int64(1), np.int32(2)]:
        assert parse_entries({"name": "tree", "depth": depths}) == parse_entries("tree:depth=[1,2]")
