"""Asking a folder new questions: selections, other tolerances, the best settings, and removal."""

import pathlib
import shlex
import shutil
import warnings

import numpy as np
import pytest

import sejax
from sejax.cli import main
from sejax.sweep.protocol import OUTCOMES
from sejax.sweep.spec import make_spec
from tests.report.made_up import NEVER, made_up
from tests.sweep.support import FORMAT_1, FORMAT_2, HERE, snapshot

GAMES = "tree:depth=2", "tree:depth=3"
SOLVED = {
    "iql:epsilon=0.1": ([10, 10], [NEVER, 90]),
    "iql:epsilon=0.25": ([30, 30], [30, 40]),
    "iql": ([NEVER, 20], [20, 20]),
    "nash_vi:bonus=1": ([50, 50], [50, 50]),
}


@pytest.fixture
def grid(tmp_path):
    times = {(g, name): own[i] for i, g in enumerate(GAMES) for name, own in SOLVED.items()}
    return made_up(tmp_path / "grid", times)


def test_select_matches_names_and_settings(grid):
    before = snapshot(grid.folder)
    assert grid.select(learners="IQL").learners == tuple(SOLVED)[:3]
    chosen = grid.select(games="tree:depth=[3]", learners=["iql:epsilon=1/4", "nash-vi"])
    assert (chosen.games, chosen.learners) == (GAMES[1:], ("iql:epsilon=0.25", "nash_vi:bonus=1"))
    assert chosen.array("solved_episode")[0, :, :, 0].tolist() == [[30, 40], [50, 50]]
    assert len(sejax.report.plot_curves(chosen).lines) == 2
    assert len(list(grid)) == 8
    assert snapshot(grid.folder) == before


@pytest.mark.parametrize("wanted", ["iql:epsilon=0.3", "ulcb", ["iql", "x:"], [], "iql:rate=1"])
def test_a_selection_that_matches_nothing_lists_what_there_is(grid, wanted):
    with pytest.raises(ValueError, match=r"Choices: iql:epsilon=0\.1, .*nash_vi:bonus=1"):
        grid.select(learners=wanted)


def test_best_keeps_one_setting_of_each_algorithm_over_the_selected_games(grid):
    assert grid.best().learners == ("iql:epsilon=0.25", "nash_vi:bonus=1")
    for game, winner in zip(GAMES, ["iql:epsilon=0.1", "iql"], strict=True):
        assert grid.select(games=game).best(by="solved_episode").learners[0] == winner
    assert grid.best(by="regret").learners[0] == "iql:epsilon=0.25"
    assert "look better than they are" in sejax.report.format_summary(grid.best())
    with pytest.raises(ValueError, match="Did you mean 'solved_episode'"):
        grid.best(by="solved_episodes")


@pytest.mark.parametrize("on_second", ["iql:epsilon=0.5", "iql:epsilon=0.1"])
def test_best_does_not_choose_among_settings_that_ran_on_different_games(tmp_path, on_second):
    times = {(GAMES[0], "iql:epsilon=0.1"): [NEVER], (GAMES[0], "iql:epsilon=0.2"): [10]}
    results = made_up(tmp_path / "out", times | {(GAMES[1], on_second): [10]})
    with pytest.raises(ValueError, match=r"Select games .*tree:depth=2; or tree:depth=3"):
        results.best()
    assert results.select(games=GAMES[0]).best().learners == ("iql:epsilon=0.2",)


def test_best_passes_over_a_setting_that_lost_wherever_it_ran(tmp_path):
    times = {(GAMES[0], "iql:epsilon=0.1"): [NEVER]} | {(game, "iql"): [10] for game in GAMES}
    assert made_up(tmp_path / "out", times).best().learners == ("iql",)


def test_best_does_not_choose_among_settings_that_all_failed(tmp_path):
    times = {"iql:epsilon=0.1": [10], "iql": [10]}
    with pytest.raises(ValueError, match="No setting of iql has a finite final_nash_conv"):
        made_up(tmp_path / "out", times, failed={name: [0] for name in times}).best()


def test_best_ends_with_the_command_for_fresh_instances(grid, capsys):
    assert main(["report", str(grid.folder), "--best", "--game=tree:depth=2"]) == 0
    command, _, *flags = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert command == "sejax"
    assert flags[:3] == [
        "--game=tree:depth=2",
        "--learner=iql:epsilon=0.1",
        "--learner=nash_vi:bonus=1",
    ]
    assert flags[-2:] == ["--base-seed=1", f"--out={grid.folder}-fresh"]
    assert not (grid.folder / "curves.csv").exists()  # that file is for the whole folder


def assert_same_verdicts(ours, theirs, names=(*OUTCOMES, "tolerance", "nash_conv")):
    for name in names:
        np.testing.assert_array_equal(ours.array(name), theirs.array(name), name)


@pytest.mark.parametrize("stop_early", [False, True])
def test_another_tolerance_gives_what_a_new_sweep_gives(tmp_path, stop_early):
    sweep = {
        "games": "stochastic:states=3,depth=2,moves=turn_based",
        "learners": "strategic_ulcb:confidence=0.5",
    }
    sweep |= {"instances": 6, "seeds": 2, "episodes": 4000, "stop_early": stop_early, "quiet": True}
    with warnings.catch_warnings(action="ignore"):
        fine, coarse, none = (
            sejax.run_sweep(**sweep, relative_tolerance=share, out=tmp_path / str(share))
            for share in (0.1, 0.3, 0)
        )
    assert np.nanmean(coarse.array("solved_episode")) < np.nanmean(fine.array("solved_episode"))
    assert_same_verdicts(fine.with_tolerance(0.3), coarse)
    assert_same_verdicts(none.with_tolerance(0.1), fine)
    assert "(0.3 of the spread)" in sejax.report.format_summary(fine.with_tolerance(0.3))
    assert any("stopped early" in x for x in coarse.with_tolerance(0.1).warnings) == stop_early
    if not stop_early:
        assert_same_verdicts(coarse.with_tolerance(0), none)

    (runs,) = none.with_tolerance(absolute=0.1)
    hits = runs.curve("nash_conv") <= 0.1
    expected = np.where(hits.any(-1), none.episodes[hits.argmax(-1)], np.nan)
    np.testing.assert_array_equal(runs.solved_episode, expected)


@pytest.mark.parametrize(("folder", "file"), [(FORMAT_1, "format1"), (FORMAT_2, "format2")])
def test_another_tolerance_on_earlier_formats(folder, file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("payoffs.txt", [0, 2, 8, 4])
    old = sejax.load_results(folder)
    with warnings.catch_warnings(action="ignore"):
        new = sejax.run_sweep(HERE / f"{file}.toml", relative_tolerance=0.6, out="new", quiet=True)
    assert_same_verdicts(old.with_tolerance(0.6), new, (*OUTCOMES, "tolerance"))
    assert (new.array("solved_episode") < old.array("solved_episode")).any()
    (panel,) = sejax.report.draw_figure(new).axes  # which the sweep has stored
    assert panel.get_title() == f"Format {file[-1]}"


def test_the_reports_tolerance_is_in_the_games_units_unless_it_is_relative(capsys):
    def threshold(*flags):
        assert main(["report", str(FORMAT_2), "--game=own.from_file", "--table=latex", *flags]) == 0
        return capsys.readouterr().out.partition("NashConv at most ")[2].partition("}")[0]

    assert threshold() == "8e-06 (1e-06 of the spread)"  # as it was stored
    assert threshold("--tolerance=4") == threshold("--absolute-tolerance=4") == "4"
    assert threshold("--relative-tolerance=0.25") == "2 (0.25 of the spread)"
    assert main(["report", str(FORMAT_2), "--tolerance=4", "--relative-tolerance=0.5"]) == 2
    assert "Give one tolerance" in capsys.readouterr().err


@pytest.mark.parametrize("flag", ["--tolerance=2.0", "--relative-tolerance=0.5"])
def test_the_command_for_fresh_instances_has_the_same_tolerance(grid, capsys, flag):
    assert main(["report", str(grid.folder), "--best", "--table=markdown", flag]) == 0
    assert flag in shlex.split(capsys.readouterr().err.splitlines()[-1])


def test_what_another_tolerance_refuses():
    results = sejax.load_results(HERE / "format1_mixed")
    for arguments in {}, {"share": 0.1, "absolute": 1}, {"share": 1}, {"absolute": -1}:
        with pytest.raises(ValueError, match="tolerance"):
            results.with_tolerance(**arguments)
    with pytest.raises(ValueError, match="Give an absolute tolerance"):
        results.with_tolerance(0.1)
    assert (
        results.with_tolerance(absolute=100).array("solved_episode") == results.episodes[0]
    ).all()


def test_remove_takes_a_label_alone_and_otherwise_all_with_the_name(grid, capsys):
    def remove(*flags, status=0):
        assert main(["remove", str(grid.folder), *flags]) == status
        return "".join(capsys.readouterr())

    assert "Say what to remove" in remove(status=2)
    assert "Choices: " in remove("--learner=ulcb", status=2)
    assert (
        remove("--learner=iql", "--game=tree:depth=3") == "Removed 2 runs of iql on tree:depth=3.\n"
    )
    assert remove("--learner=iql").count("Removed") == 1
    assert remove("--learner=iql").count("Removed") == 4
    left = sejax.load_results(grid.folder)
    assert left.array("finished").shape == (2, 1, 2, 1) and left.array("finished").all()
    assert len(list(grid.folder.glob("batches/*"))) == 2
    assert (grid.folder / "runs.csv").read_text().count("\n") == 5
    remove("--game=tree")
    assert {path.name for path in grid.folder.iterdir()} <= {".lock"}


@pytest.mark.parametrize("folder", [FORMAT_1, FORMAT_2])
def test_an_interrupted_removal_leaves_every_other_run(folder, tmp_path, monkeypatch):
    whole = sejax.load_results(folder)
    gone, kept = whole.learners
    for steps in range(100):
        copy, countdown = shutil.copytree(folder, tmp_path / str(steps)), iter(range(steps))

        def interrupting(method, countdown=countdown):
            def call(path, *arguments, **options):
                if path.suffix not in (".partial", "") and next(countdown, None) is None:
                    raise KeyboardInterrupt
                return method(path, *arguments, **options)

            return call

        with monkeypatch.context() as patch:
            patch.setattr(pathlib.Path, "unlink", interrupting(pathlib.Path.unlink))
            status = main(["remove", str(copy), "--learner", gone])
        assert_same_verdicts(
            sejax.load_results(copy).select(learners=kept), whole.select(learners=kept)
        )
        if status == 0:
            break
    assert steps > 2
    assert sejax.load_results(copy).learners == (kept,)


def test_an_edited_learner_is_offered_the_command_that_removes_it(tmp_path, capsys):
    sweep = {"games": "deep_sea:size=2", "episodes": 9, "out": tmp_path / "my runs", "quiet": True}
    sejax.run_sweep(learners={"it's mine": "iql", "other": "iql:epsilon=1"}, **sweep)
    edited = {"learners": {"it's mine": "iql:epsilon=0.5"}} | sweep
    with pytest.raises(ValueError, match="its epsilon changed") as refusal:
        sejax.run_sweep(**edited)
    assert main(shlex.split(str(refusal.value).partition("with: sejax ")[2])) == 0
    results = sejax.run_sweep(**edited)
    assert [runs.learner_settings["epsilon"] for runs in results] == [1, 0.5]


def test_labels_in_a_sweep_file_and_in_a_flag(tmp_path):
    (file := tmp_path / "labels.toml").write_text(
        'games = [{name = "tree", depth = 2, Label = "Small: a, b"}]\n'
        'learners = [{name = "iql", epsilon = [0.1, 1], learning_rate = 1, label = "IQL"}]\n'
        '[[panels]]\ngames = "Small: a, b"\nlearners = "iql:epsilon=1"'
    )
    spec = make_spec(file)
    assert [entry.label for entry in spec.learners] == ["IQL (epsilon=0.1)", "IQL (epsilon=1)"]
    assert spec.panels[0]["pairs"] == [("Small: a, b", "IQL (epsilon=1)")]
    (flagged,) = make_spec(games="tree:depth=2 as Small: a, b").games
    assert (flagged.label, flagged.settings) == ("Small: a, b", spec.games[0].settings)


def test_a_family_with_a_setting_called_label_still_gets_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pathlib.Path("mine.py").write_text(
        "import sejax\ndef game(label='a'): return sejax.games.matrix(payoffs=[[0], [len(label)]])"
    )
    games = {"name": "mine.game", "label": "four"}
    (runs,) = sejax.run_sweep(games=games, learners="iql", episodes=9, out="out", quiet=True)
    assert (runs.game, runs.spread[0, 0]) == ("four", 4)
