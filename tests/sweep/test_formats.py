"""Folders of every format open with what they stored, and go on as they began."""

import csv
import json
import shutil

import jax
import numpy as np
import pytest

import sejax
from examples.bernstein import BernsteinULCB
from sejax.sweep.protocol import OUTCOMES
from sejax.sweep.spec import make_spec
from tests.sweep.support import FORMAT_1, FORMAT_2, FORMAT_3, HERE, snapshot

pytestmark = pytest.mark.filterwarnings("ignore:.*these runs may be wrong")

PRACTICAL = HERE / "practical"
CHANCE, SEA = (
    "stochastic:states=2,depth=2,actions=2,successors=2,moves=turn_based",
    "deep_sea:size=3",
)
BERNSTEIN = "examples.bernstein.BernsteinULCB"
FOLDERS = [FORMAT_1, FORMAT_2, FORMAT_3, PRACTICAL]
FOLDERS += [HERE / name for name in ("format1_mixed", "faulty", "rounding")]


def assert_has_the_stored_verdicts(results, folder):
    with open(folder / "runs.csv", newline="") as stream:
        rows = list(csv.DictReader(stream))
    for row in rows:
        runs, run = results[row["game"], row["learner"]], (int(row["instance"]), int(row["seed"]))
        for name in row.keys() & OUTCOMES:
            assert getattr(runs, name)[run] == pytest.approx(float(row[name] or "nan"), nan_ok=True)
    return len(rows)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_folder_opens_with_the_verdicts_that_it_stored(folder):
    results = sejax.load_results(folder)
    assert assert_has_the_stored_verdicts(results, folder) == results.array("finished").sum() > 0


def test_a_folder_warns_where_new_runs_joined_those_of_format_1():
    results = sejax.load_results(FORMAT_1)
    revised, other = results
    revised.record["revised"] = True
    assert not results.warnings
    revised.formats = other.formats = {1, 3}
    (warning,) = results.warnings
    assert warning.startswith(f"{revised.learner} on {revised.game}: ") and "corrected" in warning


def test_format_2_keeps_its_thresholds_and_owns_up_to_its_certificates():
    results = sejax.load_results(PRACTICAL)
    np.testing.assert_allclose(
        results[CHANCE, BERNSTEIN].tolerance, 0.3 * results[CHANCE, BERNSTEIN].spread
    )
    table = sejax.report.format_summary(results)
    assert "at most 0.156 to 0.248 (0.3 of the spread)" in table
    assert table.count("2/2, unproven") == 2
    assert any("certified runs without a proof" in text for text in results.warnings)
    again = results.with_tolerance(0.3)
    assert np.isnan(again.select(games=CHANCE).array("certified_episode")).all()
    np.testing.assert_array_equal(again.array("solved_episode"), results.array("solved_episode"))


def test_format_3_has_its_thresholds_and_no_certificate_without_a_proof():
    results = sejax.load_results(FORMAT_3)
    assert (results.manifest["format"], results.protocol["tolerance_of"]) == (3, "spread_up_to_1")
    small, large, chance = results
    assert small.tolerance == pytest.approx(1e-6 * 0.5) and 0.01 < large.tolerance < 1
    for runs in small, large:
        assert runs.certified_episode == runs.final_episode < 40
    assert chance.caveat and np.isnan(chance.certified_episode) and chance.final_episode == 40


def test_a_missing_key_of_the_protocol_has_its_default(tmp_path):
    folder = shutil.copytree(PRACTICAL, tmp_path / "out")
    manifest = json.loads((folder / "sweep.json").read_text())
    for key in "eval_at", "metrics", "tolerance_of":
        del manifest["protocol"][key]
    (folder / "sweep.json").write_text(json.dumps(manifest))
    assert sejax.load_results(folder).protocol == sejax.load_results(PRACTICAL).protocol


def test_a_command_finds_the_folder_that_it_chose_in_format_2():
    assert make_spec(games="tree").out.name == "sweep-987952"
    assert make_spec(games="tree", tolerance=0.01).out.name == "sweep-518e5c"


@pytest.mark.parametrize("flags", [[], ["--relative-tolerance=0.3"]])
def test_a_finished_folder_of_format_2_stays_as_it_is(command, tmp_path, flags):
    folder = shutil.copytree(PRACTICAL, tmp_path / "out")
    learners = "--learner=strategic_ulcb", "--learner=v_learning"
    printed = command("sweep", "practical.toml", *learners, *flags, "--out", folder)
    assert "all are finished" in printed
    assert ("keeps the tolerance that it began with" in printed) == (not flags)
    assert (folder / "sweep.json").read_bytes() == (PRACTICAL / "sweep.json").read_bytes()


def test_every_learner_of_format_2_can_go_on(command, tmp_path):
    folder = shutil.copytree(HERE / "every_learner", tmp_path / "out")
    printed = command("sweep", "every_learner.toml", "--instances=2", "--dry-run", "--out", folder)
    assert "9 are finished, and 9 are left" in printed


def test_other_settings_than_the_recorded_ones_are_refused(command, tmp_path):
    folder = shutil.copytree(PRACTICAL, tmp_path / "out")
    other = "--learner=strategic_ulcb:bonus=0.7 as strategic_ulcb"
    assert "its bonus changed" in command(
        "sweep", "practical.toml", other, "--out", folder, status=2
    )


@pytest.mark.slow
def test_format_2_goes_on_with_its_recorded_settings(command, tmp_path):
    folder = shutil.copytree(PRACTICAL, tmp_path / "out")
    before, batches = sejax.load_results(folder), snapshot(folder / "batches")
    for instances in 3, 4:  # the second time, from the manifest that today's sejax wrote
        printed = command("sweep", "practical.toml", f"--instances={instances}", "--out", folder)
        assert "8 are left" in printed and "keeping the stored bonus=" in printed
        assert "does not repeat" not in printed  # though another JAX may round the game otherwise
    results = sejax.load_results(folder)
    assert batches.items() < snapshot(folder / "batches").items()
    assert_has_the_stored_verdicts(results, PRACTICAL)
    for old, runs in zip(before, results, strict=True):
        assert old.learner_settings.items() <= runs.learner_settings.items()
        np.testing.assert_allclose(runs.tolerance, 0.3 * runs.spread)

    # What release 1493f4a gave for a third instance.
    for game, expected in (CHANCE, 0.269497633), (SEA, 0.2849948108):
        assert results[game, "v_learning"].final_nash_conv[2] == pytest.approx(expected, rel=1e-5)
    for label, kind in ("strategic_ulcb", sejax.StrategicULCB), (BERNSTEIN, BernsteinULCB):
        runs, learner = results[CHANCE, label], kind(**before[CHANCE, label].learner_settings)
        assert learner.bonus > 0
        game = jax.jit(lambda key, runs=runs: sejax.games.stochastic(key, **runs.game_settings))
        run = sejax.train(
            learner, game(runs.instance_key(3)), runs.run_key(3), episodes=300, eval_every=20
        )
        np.testing.assert_allclose(runs.curve("upper")[3, 0], run.upper, rtol=1e-6)
        assert np.isnan(runs.certified_episode[2:]).all() and (runs.final_episode[2:] == 300).all()


def test_a_game_that_is_new_to_the_folder_gets_todays_defaults(command, tmp_path):
    folder = shutil.copytree(PRACTICAL, tmp_path / "out")
    games = "--game=deep_sea:size=2", f"--game={SEA}"
    for _ in range(2):
        command("sweep", "practical.toml", *games, "--learner=strategic_ulcb", "--out", folder)
    runs = sejax.load_results(folder).select(learners="strategic_ulcb")
    bonuses = [own.learner_settings["bonus"] for own in runs]
    assert bonuses[0] > 0 and bonuses[1:] == [0, sejax.StrategicULCB().bonus]
