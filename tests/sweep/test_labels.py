"""Each label has its own runs, within a sweep and from one sweep to the next."""

import csv
import functools
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import optax
import pandas
import pytest
import scipy.sparse

import sejax
from examples.bernstein import BernsteinULCB
from sejax.sweep.protocol import instance_key_data
from sejax.sweep.results import write_runs_csv
from tests.sweep.own import Methodical
from tests.sweep.support import FORMAT_1, HERE, make_pairs, snapshot

HELPERS = "def payoffs(): return [[0.0], [2.0], [8.0], [4.0]]\ndef turn(): return 1\n"
IDEAS = """
import dataclasses, jax, numpy, sejax
import helpers
from own import Methodical

SCALE = 1.0

def family(key):
    rows = [[SCALE * payoff for payoff in row] for row in helpers.payoffs()]
    rare = (jax.random.key_data(key)[0] == {second}) * numpy.loadtxt("extra.txt")
    return sejax.games.matrix(payoffs=jax.numpy.array(rows) + rare)

@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mine(Methodical):
    def explore(self, game, state, stage, noise):
        return stage.edge(helpers.turn() * state.steps % stage.rows, 0)
"""
IDEA = "sweep", "--game=ideas.family", "--learner=ideas.Mine", "--episodes=5", "--out=out"


def edit(path, old, new):
    assert old in Path(path).read_text()
    Path(path).write_text(Path(path).read_text().replace(old, new))


@pytest.fixture
def project(command, tmp_path, monkeypatch):
    """A user's folder, as the current one."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.dont_write_bytecode", False)  # and edits come within a second
    shutil.copy(HERE / "own.py", tmp_path)
    return tmp_path


def test_objects_that_inspection_cannot_tell_apart_get_their_own_runs(tmp_path):
    def family(key, data):
        if isinstance(data, Path):
            data = np.loadtxt(data)
        elif callable(data):
            data = data(np.array([1.0, 7.0]))
        values = data.toarray() if scipy.sparse.issparse(data) else data
        values = list(values) if isinstance(values, set) else values
        return sejax.games.matrix(payoffs=np.asarray(values, float).reshape(-1, 1))

    for name, text in ("a.csv", "1 2"), ("b.csv", "1 70"):
        (tmp_path / name).write_text(text)
    best = [
        *((tmp_path / "a.csv", 2), (tmp_path / "b.csv", 70)),
        *((range(3), 2), (range(4), 3), ({1, 5}, 5), ({1, 6}, 6)),
        *((pandas.DataFrame([1, top]), top) for top in (8, 9)),
        *((scipy.sparse.csr_array([[1, top]]), top) for top in (10, 11)),
        *((np.square, 49), (np.negative, -1)),
    ]
    games = [functools.partial(family, data=data) for data, _ in best]
    settings = {"instances": 1, "episodes": 4, "out": tmp_path / "out", "workers": 1}
    results = sejax.run_sweep(games=games, learners=Methodical(), save_policies=True, **settings)
    assert len(results.games) == len(best)
    for runs, (_, value) in zip(results, best, strict=True):
        assert results.instance(runs.game).rewards[runs.policy().max_player.argmax(), 0] == value


def test_learners_with_opaque_settings_are_never_merged():
    schedules = [optax.exponential_decay(1.0, 10, rate) for rate in (0.5, 0.6)]
    rates = [*schedules, np.reciprocal, np.sign]
    learners = [sejax.StrategicNashQ(learning_rate=rate) for rate in rates]
    learners.append(learners[-1])  # only the very same object is a repeat
    pairs = make_pairs(games="deep_sea:size=2", learners=learners)[1]
    assert len({pair.id for pair in pairs}) == len({pair.labels for pair in pairs}) == 4


def test_a_schedule_with_an_unassigned_variable_runs(tmp_path):
    learner = sejax.StrategicNashQ(learning_rate=optax.exponential_decay(1.0, 10, 0.5))
    settings = {"instances": 1, "episodes": 30, "eval_every": 1, "out": tmp_path}
    (runs,) = sejax.run_sweep(games="deep_sea:size=2", learners=learner, **settings)
    assert runs.final_nash_conv == 0


@pytest.mark.slow
def test_edits_that_no_digest_sees_are_refused(command, project):
    Path("helpers.py").write_text(HELPERS)
    Path("ideas.py").write_text(IDEAS.format(second=f"numpy.uint32({instance_key_data(0, 1)[0]})"))
    Path("extra.txt").write_text("0")
    command(*IDEA, "--instances=2", "--workers=1")
    before = snapshot(project / "out")
    for path, old, new, message in [
        ("helpers.py", "8.0", "9.0", "'ideas.family' is not the one"),
        ("ideas.py", "SCALE = 1.0", "SCALE = 2.0", "instance 0 comes out differently"),
        ("extra.txt", "0", "1", "instance 1 comes out differently"),
        ("helpers.py", "return 1", "return 3", "'ideas.Mine' is not the one"),
    ]:
        edit(path, old, new)
        assert message in command(*IDEA, "--instances=3", "--workers=1", status=2)
        assert snapshot(project / "out") == before
        edit(path, new, old)

    edit("ideas.py", "rows", "matrix_rows")  # only what a family builds matters
    edit("ideas.py", "stage.matrix_rows", "stage.rows")
    printed = command(*IDEA, "--instances=3", "--workers=1")
    assert "2 are finished" in printed
    assert "warning" not in printed
    printed = command("sweep", "--game=deep_sea:size=2", *IDEA[2:], "--workers=1")
    assert "Cannot fully check that ideas.Mine" in printed


def test_settings_in_another_order_find_the_stored_runs(command, tmp_path):
    sweep = "sweep", "--episodes=20", "--out", tmp_path
    labels = "tree:depth=2,actions=2", "strategic_ulcb:bonus=0.3,replan=0.1"
    swapped = "tree:actions=2,depth=2", "strategic_ulcb:replan=0.1,bonus=0.3"
    command(*sweep, "--game", labels[0], "--learner", labels[1])
    assert "all are finished" in command(*sweep, "--game", swapped[0], "--learner", swapped[1])
    results = sejax.load_results(tmp_path)
    assert [(runs.game, runs.learner) for runs in results] == [labels]
    assert results[swapped] is results[labels]


def test_a_folder_that_is_no_full_grid_says_how_to_complete_it(command, tmp_path):
    sweep = "sweep", "--game=deep_sea:size=2", "--learner=iql", "--episodes=9", "--out", tmp_path
    command(*sweep, "--instances=10")
    assert "--instances 10 --seeds 3" in command(*sweep, "--instances=2", "--seeds=3")
    assert "partial" not in command(*sweep, "--instances=10", "--seeds=3")


def test_stored_settings_rebuild_an_instance():
    runs = sejax.load_results(HERE / "format1_mixed")["matrix:rows=4,columns=1", "own.Methodical"]
    game = sejax.games.matrix(runs.instance_key(1), **runs.game_settings)
    payoffs = np.asarray(game.rewards[:4, 0])
    assert runs.curve("nash_conv")[1, 0, 0] == pytest.approx(payoffs.max() - payoffs[0])
    (pair,) = make_pairs(games="matrix", learners="iql")[1]
    assert "key" not in pair.record["game_definition"]["settings"]


def test_a_setting_that_a_folder_lacks_counts_as_its_default(command, tmp_path):
    sweep = "sweep", "--game=deep_sea:size=2", "--learner=iql:epsilon=0.5", "--episodes=9"
    command(*sweep, "--out", tmp_path)
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    for setting, status, words in [
        ("learning_rate", 0, "all are finished"),
        ("epsilon", 2, "its epsilon changed"),
    ]:
        del manifest["pairs"][0]["learner_definition"]["settings"][setting]
        (tmp_path / "sweep.json").write_text(json.dumps(manifest))
        assert words in command(*sweep, "--out", tmp_path, "--dry-run", status=status)


@pytest.mark.parametrize("label", ["a\rb", "a\nb", "a\r\nb", '"a", b', "\r=1", "a\u2028b"])
def test_a_label_is_one_cell(label, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "copy")
    edit(folder / "sweep.json", '"iql:epsilon=0.5"', json.dumps(label))
    with warnings.catch_warnings(action="error"):
        write_runs_csv(sejax.load_results(folder))
    with open(folder / "runs.csv", newline="", encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["learner"].removeprefix("'") for row in rows[4:]] == [label] * 4


def test_a_default_that_a_learner_fills_in_is_no_part_of_its_label():
    (pair,) = make_pairs(games="deep_sea:size=2", learners=BernsteinULCB())[1]
    assert pair.labels[1] == "BernsteinULCB"


def test_a_learner_and_its_name_are_one():
    both = [sejax.StrategicULCB(), "strategic_ulcb"]
    chance = "stochastic:states=2,depth=2,actions=2,successors=2,moves=turn_based"
    (pair,) = make_pairs(games=chance, learners=both)[1]
    assert pair.learner == sejax.StrategicULCB()
    _, (first, second) = make_pairs(games=chance, learners=dict(zip("ab", both, strict=True)))
    assert first.id == second.id
