"""The command's refusals, and what it prints."""

import json
import re
import shutil
import subprocess
import sys

import pytest

import sejax
from sejax.errors import InputError
from sejax.sweep.entries import parse_entries
from tests.sweep.support import (
    FORMAT_1,
    HERE,
    NUMERIC_SWEEP,
    ROOT,
    SWEEP,
    finish,
    make_pairs,
    snapshot,
    start,
)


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
        (["--episodes", "10.000"], "episodes = 10.000 is ambiguous"),
        (["--instances", "1,000"], "instances = 1,000 is ambiguous"),
        (["--memory", "1.500MB"], "memory = 1.500 is ambiguous"),
        (["--eval-at", "10,2.000"], "eval_at = 2.000 is ambiguous"),
        (["--eval-at", "1,20", "--episodes", "10"], "eval_at must lie between"),
        (["--eval-at", "1,20", "--eval-every", "10"], "Keep one"),
        (["--eval-every", "lin"], "a whole number or 'log'"),
        (["--metric", "regrets"], "Did you mean 'regret'"),
        (["--device", "cuda"], "Choices: auto, cpu, gpu"),
        (["--game", "matrix:payoffs=" + "[" * 2000 + "]" * 2000], "nest too deeply"),
        (["--game", "~nouser/x.npz"], "no home folder ~nouser"),
        (["~nouser/x.toml"], "no home folder ~nouser"),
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
        ({"games": "decoy:decoys=1.000"}, "decoys = 1.000 is ambiguous"),
        ({"games": "deep_sea:size=2", "metrics": "own.steps_seen"}, "'own.steps_seen' fails with"),
        ({"games": "deep_sea", "metrics": {"all": lambda game, _: game.initial}}, "one number"),
        ({"games": "decoy:size=0"}, "size must be .* at least 1"),
        ({"games": "matrix:payoffs=[[1,2],[3]]"}, "payoffs"),
        ({"games": "absent.npz"}, "Cannot read absent.npz"),
        ({"games": "absent_module.game"}, "No module named 'absent_module'"),
        ({"games": "own.gate"}, "Did you mean 'gated'"),
        ({"games": "own.demanding"}, "size has no default"),
        ({"games": [lambda key: key]}, "not a Game"),
        ({"games": [3]}, "3 is not a Game"),
        ({"learners": "strategic_ucb"}, "Did you mean 'strategic_ulcb'"),
        ({"learners": "iql:epsilon=2"}, "epsilon"),
        ({"learners": "nash_dqn:depth=101"}, "depth must be .* from 0 to 100"),
        ({"learners": "nash_dqn:width=1e15"}, "width must be .* to 100,?000"),
        ({"learners": "nash_dqn:batch_size=1e12"}, "batch_size must be .* to 1,?000,?000"),
        ({"learners": "nash_dqn:width=1e5,depth=100"}, "memory"),
        ({"learners": "strategic_ulcb:ties=uniforn"}, "Did you mean 'uniform'"),
        ({"learners": "strategic_ulcb:bonus=some"}, "bonus must be a finite number"),
        ({"learners": "sejax.Learner"}, "has yet to define init, observe, strategies"),
        ({"learners": [type("Plain", (sejax.IndependentQ,), {})]}, "register_dataclass"),
        ({"learners": "own.gated"}, "not a subclass of sejax.Learner"),
        ({"episodes": 2**30}, "at most 97,612,893 episodes"),
        ({"episodes": 10**7, "eval_every": 1}, "the memory budget is 100 MB"),
    ],
)
def test_bad_games_and_learners(settings, message, monkeypatch):
    monkeypatch.chdir(HERE)
    with pytest.raises(InputError, match=message):
        make_pairs(10**8, **settings)


def test_too_many_workers_are_refused(command):
    printed = command("sweep", "--game=deep_sea:size=2", "--workers=100000", "--dry-run", status=2)
    assert "workers must be at most" in printed


def test_spelling_changes_the_label_but_not_the_runs():
    games = ["deep_sea:size=2", "Deep-Sea: SIZE = 2.0"]
    first, second = make_pairs(10**8, games=games, learners="IQL")[1]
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
        (json.dumps(json.loads(manifest.read_text()) | {"format": 4}), "Upgrade sejax"),
        ("{", "sweep.json is damaged"),
    ]:
        manifest.write_text(content)
        assert message in command("sweep", *SWEEP, "--out", folder, status=2)
        assert message in command("report", folder, status=2)
    manifest.unlink()
    assert "no sweep.json" in command("sweep", *SWEEP, "--out", folder, status=2)
    del before[manifest]
    assert snapshot(folder) == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"tolerance"', '"tolerances"', "missing required field `tolerance`"),
        ('"episodes": ', '"episodes": 1', "was made with episodes = "),
        ('"episodes": ', '"episodes": -', ">= 1 - at `$.protocol.episodes`"),
        ('"eval_every": ', '"eval_every": 1', "was made with"),
        ('"seeds": 2', '"seeds": "2"', "got `str` - at `$.pairs[0].seeds`"),
        ('"panels": [', '"panels": [' + "[" * 20_000, "nest too deeply"),
    ],
)
def test_edited_manifest_is_one_line(reference, command, tmp_path, old, new, message):
    for source in reference, FORMAT_1:
        manifest = shutil.copytree(source, tmp_path / source.name) / "sweep.json"
        manifest.write_text(manifest.read_text().replace(old, new))
        printed = command("report", manifest.parent, status=2)
        assert message in printed
        assert printed.count("\n") == 1


def test_list_shows_names_as_they_can_be_typed(command):
    typed = [line.strip() for line in command("list").splitlines() if re.match(r"  \w+:", line)]
    names = {text.partition(":")[0]: text for text in typed}
    assert names["decoy"] == "decoy:decoys=50,size=20"
    for name, kind in sejax.learners.LEARNERS.items():
        (entry,) = parse_entries(names[name])
        assert kind(**entry.settings) == kind()


def test_solve_names_the_equilibrium(command, tmp_path):
    (tmp_path / "duel.csv").write_text(",left,right\nhigh,3,-1\nlow,-2,1\n")
    printed = command("solve", tmp_path / "duel.csv")
    assert "Value for the max player: 0.142857" in printed
    assert "max: high (0.4286), low (0.5714)\n  min: left (0.2857), right (0.7143)" in printed
    printed = command("solve", "own.corridor:length=4", "--states=2")
    assert "Value for the max player: 4\n" in printed
    assert printed.count("max: walk (1)") == 2
    assert "More states" in printed


def test_dry_run_writes_nothing(command, tmp_path):
    printed = command(
        "sweep", *NUMERIC_SWEEP, "--memory=1GB", "--dry-run", "--out", tmp_path / "out"
    )
    assert "24 runs of 62 episodes" in printed
    assert printed.count("in 2 batches of up to 4") == 4
    assert "Compilations: 2" in printed
    assert re.search(r"with \d+(\.\d+)? kB for each worker", printed)
    assert "of a budget of 1 GB" in printed
    assert not (tmp_path / "out").exists()
