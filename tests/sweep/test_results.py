"""Reading a results folder."""

import functools
import hashlib
import itertools
import json
import operator
import shutil

import jax
import numpy as np
import pytest

import sejax
from sejax.errors import InputError
from sejax.sweep.results import write_runs_csv
from tests.sweep.support import FORMAT_1, FORMAT_3, GAMES, LEARNERS


def test_arrays_and_frames_agree_with_the_csv_files(reference):
    pandas = pytest.importorskip("pandas")
    results = sejax.load_results(reference)
    table = pandas.read_csv(reference / "runs.csv")
    pandas.testing.assert_frame_equal(
        results.to_pandas()[table.columns].astype({"failed": int, "withheld": int}),
        table,
        check_dtype=False,
    )
    assert (results.games, results.learners) == (tuple(GAMES), tuple(LEARNERS))
    solved = table["solved_episode"].to_numpy().reshape(2, 2, 3, 2)
    np.testing.assert_array_equal(results.array("solved_episode"), solved)

    means = pandas.read_csv(reference / "curves.csv")
    groups = results.to_pandas(curves=True).groupby(["game", "learner", "episodes"], sort=False)
    for name in ("samples", "nash_conv", "lower", "upper", "target_share"):
        np.testing.assert_allclose(means[name], groups[name].mean(), atol=1e-9)
    np.testing.assert_allclose(means["nash_conv_std"], groups["nash_conv"].std(), atol=1e-9)


def test_wrong_selections_say_what_is_there(reference):
    results = sejax.load_results(reference)
    with pytest.raises(KeyError, match="Did you mean 'strategic_nash_q'"):
        results[GAMES[0], "strategic_nashq"]
    with pytest.raises(ValueError, match="Did you mean 'nash_conv'"):
        results.array("nashconv")
    with pytest.raises(ValueError, match="Use --save-policies"):
        results[GAMES[0], LEARNERS[0]].policy()
    with pytest.raises(ValueError, match=r"has no sweep\.json"):
        sejax.load_results(reference.parent)


def test_keys_are_as_documented(reference):
    runs = sejax.load_results(reference)[GAMES[0], LEARNERS[0]]
    for key, text in (runs.instance_key(2), b"game/0/2"), (runs.run_key(2, 1), b"run/0/2/1"):
        words = np.asarray(jax.random.key_data(key), "<u4")
        assert words.tobytes() == hashlib.blake2b(text, digest_size=8).digest()


def test_batch_that_holds_a_pickle_is_damaged_and_never_unpickled(reference, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    folder = shutil.copytree(reference, tmp_path / "copy")
    batch = next(folder.glob("batches/*.npz"))
    np.savez(batch, runs=np.array([Trap()]))
    assert sejax.load_results(folder).damaged == [batch]
    assert not (tmp_path / "sprung").exists()


def test_format_1_opens(command, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "copy")
    assert json.loads((folder / "sweep.json").read_text())["format"] == 1
    results = sejax.load_results(folder)
    assert results.array("finished").shape == (1, 2, 2, 2)
    assert results.array("finished").all()
    runs = results["decoy:decoys=1,size=2", "strategic_ulcb"]
    game = sejax.games.decoy(runs.instance_key(1), **runs.game_settings)
    assert runs.policy(1, 1).at(game, 0, 0)[0][game.target] == 1

    command("report", folder)
    write_runs_csv(results)
    assert (folder / "curves.csv").read_text() == (FORMAT_1 / "curves.csv").read_text()
    now, then = ((at / "runs.csv").read_text().splitlines() for at in (folder, FORMAT_1))
    assert [row.rsplit(",", 3)[0] for row in now] == then
    stayed, solved = (results.array(f"{kind}solved_episode") for kind in ("stayed_", ""))
    np.testing.assert_array_equal(stayed, solved)


def test_instances_and_seeds_may_be_whole_floats_and_must_exist():
    results = sejax.load_results(FORMAT_1)
    runs = next(iter(results))
    assert runs.run_key(6.0, np.float32(2)) == runs.run_key(6, 2)
    assert runs.instance_key(np.float64(1)) == runs.instance_key(1)
    assert results.instance(runs.game, 1.0).target == results.instance(runs.game, 1).target
    for wrong in -1, 0.5, np.nan, "1", 2:
        with pytest.raises(ValueError, match="instance"):
            results.instance(runs.game, wrong)


def places_in(value, path=()):
    """The path to each part of a JSON value, leaving out the later items of lists."""
    inner = value.items() if isinstance(value, dict) else ()
    for key, item in enumerate(value[:1]) if isinstance(value, list) else inner:
        yield (*path, key)
        yield from places_in(item, (*path, key))


@pytest.mark.parametrize("source", [FORMAT_1, FORMAT_3], ids=lambda folder: folder.name)
def test_an_edited_manifest_is_read_or_refused(source, tmp_path):
    text = (source / "sweep.json").read_text()
    wrong = None, -1, float("nan"), "\ud800", [[]], {}, "deleted"
    for (*path, key), value in itertools.product(places_in(json.loads(text)), wrong):
        manifest = json.loads(text)
        holder = functools.reduce(operator.getitem, path, manifest)
        holder[key] = value
        if value == "deleted":
            del holder[key]
        (tmp_path / "sweep.json").write_text(json.dumps(manifest))
        try:
            assert repr(sejax.load_results(tmp_path))
        except InputError as error:
            assert "sweep.json is damaged" in str(error)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"tolerance": float("inf")}, "protocol.tolerance"),
        ({"tolerance": float("nan")}, "protocol.tolerance"),
        ({"tolerance_of": "range"}, "protocol.tolerance_of"),
        ({"episodes": 2**31}, "protocol.episodes"),
        ({"episodes": 2**30, "eval_every": 1}, "does not fit its evaluations"),
        ({"episodes": 9, "eval_every": None, "eval_at": [5, 3, 9]}, "does not fit its evaluations"),
        ({"seeds": 2}, "protocol.seeds is no setting"),
    ],
)
def test_an_impossible_protocol_is_named(tmp_path, settings, words):
    manifest = json.loads((FORMAT_3 / "sweep.json").read_text())
    manifest["protocol"] |= settings
    (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    with pytest.raises(ValueError, match=words):
        sejax.load_results(tmp_path)
