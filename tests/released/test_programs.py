"""A program that was written against a release keeps working.

Change a line of names.txt only together with an upgrade step in CHANGELOG.md.
"""

import dataclasses
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import sejax
from sejax import cli

NAMES = Path(__file__).with_name("names.txt").read_text().splitlines()
EXAMPLES = dict(
    re.findall(
        r"^## (\w+)\s+```python\n(.*?)^```",
        Path(__file__).with_name("examples.txt").read_text(),
        re.DOTALL | re.MULTILINE,
    )
)
SWEEP_FLAGS = """
    --base-seed --batch-size --dry-run --episodes --eval-every --game --instances --learner --memory
    --out --quiet --save-policies --scheduler --seeds --stop-early --tolerance --workers
"""


def parameters(function):
    return inspect.signature(function).parameters


def test_the_sweeps_classes_need_no_import_of_their_own():
    subprocess.run([sys.executable, "-c", "import sejax; sejax.sweep.Results"], check=True)


@pytest.mark.parametrize("line", NAMES, ids=lambda line: line.partition("(")[0])
def test_a_name_takes_the_same_arguments(line):
    name, _, arguments = line.partition("(")
    found = pkgutil.resolve_name(name)
    if not arguments:
        return
    before = parameters(eval(f"lambda {arguments[:-1]}: None"))
    if hasattr(found, "_fields"):  # users unpack these, so they cannot even grow
        assert found._fields == tuple(before)
        assert tuple(found(*before)) == tuple(found(**{key: key for key in before})) == (*before,)
        return

    now = parameters(found)
    for place, old in enumerate(before.values()):
        new = now[old.name]
        assert new.kind == old.kind or new.kind == new.POSITIONAL_OR_KEYWORD
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(now)[place] == old.name
        assert old.default in (old.empty, ..., new.default)
    assert all(now[added].default is not inspect.Parameter.empty for added in now.keys() - before)
    if dataclasses.is_dataclass(found):
        assert before.keys() <= {field.name for field in dataclasses.fields(found)}


def test_the_commands_keep_their_flags_and_names(capsys):
    with pytest.raises(SystemExit):
        cli.main(["sweep", "--help"])
    assert set(SWEEP_FLAGS.split()) <= set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
    families = {"decoy", "deep_sea", "matrix", "simultaneous_tree", "stochastic", "tree"}
    assert families <= sejax.games.FAMILIES.keys()
    learners = {"iql", "nash_vi", "v_learning"} | {
        f"{rule}_{kind}" for rule in ("strategic", "optimistic") for kind in ("ulcb", "nash_q")
    }
    assert learners <= sejax.learners.LEARNERS.keys()


@pytest.mark.parametrize("name", ["strategic_ulcb", "optimistic_nash_q"])
def test_a_learners_state_counts_each_edges_visits(name):
    game, learner = sejax.games.deep_sea(size=3), sejax.learners.LEARNERS[name]()
    assert jax.eval_shape(learner.init, game).counts.shape == game.edge_table(0).shape


def test_loaded_runs_keep_their_attributes():
    results = sejax.load_results(Path(__file__).parents[1] / "sweep/format1")
    runs = results[results.games[0], results.learners[0]]
    outcomes = """
        solved_episode solved_samples certified_episode final_nash_conv final_episode final_samples
        failed finished
    """
    shape = runs.curve("nash_conv").shape
    assert {getattr(runs, name).shape for name in outcomes.split()} == {shape[:2]}
    assert len(results.episodes) == shape[2]
    assert isinstance(runs.game_settings, dict) and isinstance(runs.learner_settings, dict)


@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES)
def test_the_manuals_examples_and_their_assertions(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "__main__", module := type(sys)("__main__"))
    exec(compile(EXAMPLES[page], page, "exec"), vars(module))


def test_solve_compiles_ahead_of_time():
    game = sejax.games.matrix(payoffs=[[3.0, -1.0], [-2.0, 1.0]])
    sejax.solve.clear_cache()
    assert sejax.solve.eval_shape(game).value.shape == ()
    for lowered in sejax.solve.lower(game), sejax.solve.trace(game).lower():
        assert lowered.compile()(game).value == pytest.approx(1 / 7)
