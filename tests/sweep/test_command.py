"""The command's refusals, and what it prints."""

import json
import shutil
import subprocess
import sys

import pytest

import sejax
from sejax.errors import InputError
from sejax.sweep.resolve import resolve
from sejax.sweep.spec import make_spec
from tests.sweep.support import HERE, ROOT, SWEEP, finish, snapshot, start


def test_help_lists_every_name_without_importing_jax():
    program = [sys.executable, "-X", "importtime", ROOT / "experiments" / "sweep.py", "--help"]
    shown = subprocess.run(program, capture_output=True, text=True, check=True)
    assert all(name in shown.stdout for name in (*sejax.games.FAMILIES, *sejax.learners.LEARNERS))
    assert "argparse" in shown.stderr
    assert "numpy" not in shown.stderr


def test_game_too_large_is_one_line_and_leaves_no_folder(tmp_path):
    process = start("sweep", "--game", "tree:depth=30,actions=9", "--out", tmp_path / "out")
    stdout, stderr = finish(process, status=2)
    assert (stdout, stderr.count("\n")) == ("", 1)
    assert "too large for memory" in stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--episode", "5"], "Did you mean --episodes?"),
        (["--episodes", "0"], "episodes must be at least 1"),
        (["--episodes", "many"], "episodes must be a whole number, not 'many'"),
        (["--seeds", "1.5"], "seeds must be a whole number"),
        (["--tolerance", "nan"], "tolerance must be a finite number"),
        (["--memory", "4"], "with its unit"),
        (["--game", "tree:depth"], "NAME:setting=value"),
        (["--game", "tree:depth=2,depth=3"], "sets depth twice"),
        (["--game", "matrix:payoffs=[[1,2]"], "brackets"),
        (["--learner", "ideas/mine.py:Greedy"], "mine.Greedy"),
        (["absent.toml"], "Cannot read the sweep file absent.toml"),
    ],
)
def test_bad_arguments(command, tmp_path, arguments, message):
    printed = command("sweep", *arguments, "--out", tmp_path / "out", status=2)
    assert message in printed
    assert printed.count("\n") == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"games": "decoi"}, "Did you mean 'decoy'"),
        ({"games": "decoy:decoy=3"}, "Did you mean 'decoys'"),
        ({"games": "decoy:size=big"}, "size must be a whole number"),
        ({"games": "decoy:size=0"}, "size must be .* at least 1"),
        ({"games": "matrix:payoffs=[[1,2],[3]]"}, "payoffs"),
        ({"games": "absent.npz"}, "Cannot read absent.npz"),
        ({"games": "absent_module.game"}, "No module named 'absent_module'"),
        ({"games": "own.gate"}, "Did you mean 'gated'"),
        ({"games": "own.fatal"}, "manifest has no default"),
        ({"games": [lambda key: key]}, "not a Game"),
        ({"games": [3]}, "3 is not a Game"),
        ({"learners": "strategic_ucb"}, "Did you mean 'strategic_ulcb'"),
        ({"learners": "iql:epsilon=2"}, "epsilon"),
        ({"learners": "strategic_ulcb:ties=uniforn"}, "Did you mean 'uniform'"),
        ({"learners": "strategic_ulcb:bonus=none"}, "bonus must be a finite number"),
        ({"learners": "sejax.Learner"}, "has yet to define explore, init, observe, strategies"),
        ({"learners": [type("Plain", (sejax.IndependentQ,), {})]}, "register_dataclass"),
        ({"learners": "own.gated"}, "not a subclass of sejax.Learner"),
        ({"episodes": 2**30}, "at most 97,612,893 episodes"),
        ({"episodes": 10**7, "eval_every": 1}, "the memory budget is 100 MB"),
    ],
)
def test_bad_games_and_learners(settings, message, monkeypatch):
    monkeypatch.chdir(HERE)
    with pytest.raises(InputError, match=message):
        resolve(make_spec(**settings), budget=10**8)


def test_spelling_changes_the_label_but_not_the_runs():
    games = ["deep_sea:size=2", "Deep-Sea: SIZE = 2.0"]
    first, second = resolve(make_spec(games=games, learners="IQL"), budget=10**8).pairs
    assert [pair.record["game"] for pair in (first, second)] == games
    assert first.id == second.id


def test_conflicts_overwrite_nothing(reference, command, tmp_path):
    folder = shutil.copytree(reference, tmp_path / "copy")
    before = snapshot(folder)
    printed = command("sweep", *SWEEP, "--episodes=63", "--out", folder, status=2)
    assert "episodes = 62, not 63" in printed
    assert snapshot(folder) == before

    manifest = folder / "sweep.json"
    for content, message in [
        (json.dumps(json.loads(manifest.read_text()) | {"format": 3}), "Upgrade sejax"),
        ("{", "sweep.json is damaged"),
    ]:
        manifest.write_text(content)
        assert message in command("sweep", *SWEEP, "--out", folder, status=2)
        assert message in command("report", folder, status=2)
    manifest.unlink()
    assert "no sweep.json" in command("sweep", *SWEEP, "--out", folder, status=2)
    del before[manifest]
    assert snapshot(folder) == before


def test_dry_run_writes_nothing(command, tmp_path):
    printed = command("sweep", *SWEEP, "--memory=1GB", "--dry-run", "--out", tmp_path / "out")
    assert "24 runs of 62 episodes" in printed
    assert printed.count("in 2 batches of up to 4") == 4
    assert "Compilations: 2" in printed
    assert "of a budget of 1 GB" in printed
    assert not (tmp_path / "out").exists()
