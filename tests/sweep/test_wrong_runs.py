"""Folders with runs that an earlier release may have got wrong, or rounded differently."""

import shlex
import shutil
import warnings

import numpy as np
import pytest

import sejax
from tests.sweep import rounding
from tests.sweep.faulty import sweep
from tests.sweep.support import FORMAT_1, FORMAT_2, HERE, snapshot

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(HERE / "faulty", tmp_path / "out")


def doubts(folder):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        results = sejax.load_results(folder)
    texts = [str(warning.message) for warning in raised]
    assert set(texts) <= set(results.warnings)
    return [text.partition(": these runs may be wrong")[0] for text in texts]


def test_it_opens_whole_and_names_the_runs_in_doubt(folder, command):
    tree = "tree:depth=2,actions=3"
    assert doubts(folder) == [
        "iql on uneven and iql on even",
        f"own on {tree} and scaled on {tree}",
    ]
    assert [runs.finished.sum() for runs in sejax.load_results(folder)] == [1] * 5
    assert command("report", folder, "--table", "markdown").count("may be wrong") == 2
    assert doubts(FORMAT_1) == doubts(FORMAT_2) == []


@pytest.mark.parametrize(("name", "cause"), [("uneven", "differ in shape"), ("own", "bonus_at")])
def test_wrong_runs_are_not_extended_until_they_are_removed(folder, command, name, cause):
    before = snapshot(folder)
    with pytest.raises(ValueError, match=f"cannot be trusted.*{cause}") as refusal:
        sweep(name, folder, seeds=2)
    assert snapshot(folder) == before
    command(*shlex.split(str(refusal.value).partition("with: sejax ")[2]))
    assert sum(runs.finished.sum() for runs in sweep(name, folder, seeds=2)) == 6
    assert len(doubts(folder)) == 2 and name not in str(doubts(folder))


def test_sound_runs_are_cleared_and_extended(folder):
    sweep("even", folder)
    assert doubts(folder)[0] == "iql on uneven"
    assert sum(runs.finished.sum() for runs in sweep("scaled", folder, seeds=2)) == 6
    assert doubts(folder) == ["iql on uneven", "own on tree:depth=2,actions=3"]


def test_a_users_learner_goes_on_though_the_last_release_rounded_differently(tmp_path):
    folder = shutil.copytree(HERE / "rounding", tmp_path / "out")
    before = [runs.curve("nash_conv") for runs in sejax.load_results(folder)]
    after = rounding.sweep(folder, seeds=2)
    assert [runs.finished.sum() for runs in after] == [4, 4]
    for old, runs in zip(before, after, strict=True):
        np.testing.assert_array_equal(runs.curve("nash_conv")[:, :1], old)


@pytest.mark.parametrize("flags", [[], ["--instances=3"], ["--dry-run"]])
def test_a_folder_of_format_1_is_only_read(command, tmp_path, flags):
    folder = shutil.copytree(FORMAT_1, tmp_path / "out")
    before = snapshot(folder)
    printed = command("sweep", "format1.toml", *flags, "--out", folder, status=2)
    assert "began in format 1" in printed and "another --out" in printed
    assert snapshot(folder) == before
