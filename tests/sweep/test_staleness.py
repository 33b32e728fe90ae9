"""No cache, on disk or in memory, gives a sweep the results of data that has since changed."""

import functools
import json
import os
import subprocess
import sys
import warnings
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import sejax
from sejax.sweep.workers import compilation_cache
from tests.sweep.support import environment, snapshot

# JAX 0.12 keeps a constant of over 1,024 bytes beside the program, and a smaller one inside it.
SIZES = {"small": 3, "large": 300}
IDEAS = """
import dataclasses, jax, jax.numpy as jnp, numpy as np, sejax

RATES, WEIGHTS = np.load("rates.npy"), np.load("weights.npy")

def family(key):
    payoffs = np.load("payoffs.npy")[None, None, :, None] + jax.random.uniform(key) / 8
    ends = np.zeros((*payoffs.shape, 1))
    return sejax.Game.from_dense(ends, payoffs, return_bounds=(0, 10))

@jax.jit
def rate(count):
    return jnp.asarray(RATES)[count % len(RATES)] / 10

@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Mine(sejax.StrategicULCB):
    def bonus_at(self, game, counts):
        return rate(counts)

def weighted(game, state):
    return jnp.sum(state.counts[: len(WEIGHTS)] * WEIGHTS)
"""
NAMES = {"games": "ideas.family", "learners": "ideas.Mine", "metrics": "ideas.weighted"}
LENGTH = {"instances": 2, "episodes": 20, "eval_every": 5}
FLAGS = [f"--{key.removesuffix('s')}={name}" for key, name in NAMES.items()]
FLAGS += [f"--{key.replace('_', '-')}={number}" for key, number in LENGTH.items()]
FILES = "payoffs", "rates", "weights"


def write(name, size, level):
    np.save(name, (level + np.linspace(0, 1, size)).astype(np.float32))


def curves(folder):
    pairs = sejax.load_results(folder)
    return np.stack(
        [runs.curve(name) for runs in pairs for name in ("lower", "nash_conv", *runs.curves[5:])]
    )


def in_a_new_process(out, *flags, **variables):
    sweep = [sys.executable, "-m", "sejax", "sweep", *FLAGS, *flags, "--out", out]
    ended = subprocess.run(sweep, env=environment(**variables), capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return curves(out), ended.stderr


@pytest.fixture
def project(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ideas.py").write_text(IDEAS)
    for name in FILES:
        write(name, SIZES["large"], 1)


@pytest.mark.slow
@pytest.mark.parametrize("size", SIZES)
def test_a_sweep_after_any_edit_equals_a_fresh_one(project, tmp_path_factory, size):
    for name in FILES:
        write(name, SIZES[size], 1)
    objects = {"__name__": "notebook"}  # the same functions and class serve every sweep
    exec(IDEAS, objects)
    by_object = {key: [objects[name.removeprefix("ideas.")]] for key, name in NAMES.items()}
    seen = {}
    for name, level in [("payoffs", 1), ("payoffs", 5), ("rates", 4), ("weights", 3)]:
        write(name, SIZES[size], level)
        objects.update(RATES=np.load("rates.npy"), WEIGHTS=np.load("weights.npy"))
        out = tmp_path_factory.mktemp("sweeps")
        fresh, _ = in_a_new_process(out / "fresh", JAX_ENABLE_COMPILATION_CACHE="0")
        np.testing.assert_array_equal(in_a_new_process(out / "command")[0], fresh)
        for way, given_as in ("names", NAMES), ("objects", by_object):
            sejax.run_sweep(**given_as, **LENGTH, out=out / way, quiet=True)
            np.testing.assert_array_equal(curves(out / way), fresh)
        seen[tuple(np.load(f"{name}.npy")[0] for name in FILES)] = fresh.tobytes()
    assert len(set(seen.values())) == len(seen)  # every edit mattered


def test_an_edited_file_changes_a_new_sweep_and_stops_the_old_one(project, command):
    command("sweep", *FLAGS, "--out=first")
    before = snapshot(Path("first"))
    write("payoffs", SIZES["large"], 5)
    command("sweep", *FLAGS, "--out=second")
    assert curves("second")[0] == pytest.approx(curves("first")[0] + 4, abs=1e-5)
    printed = command("sweep", *FLAGS, "--instances=3", "--out=first", status=2)
    assert "instance 0 comes out differently" in printed
    assert snapshot(Path("first")) == before
    assert "ideas" not in sys.modules


@pytest.mark.slow
def test_a_second_command_finds_its_programs_and_replaces_damaged_ones(project):
    variables = {"JAX_COMPILATION_CACHE_DIR": "cache", "JAX_LOG_COMPILES": "1"}
    hit = "cache hit for 'jit_train_batch'"
    # Only a learner that is not `local` leaves XLA enough to do for it to keep the program.
    Path("padded.py").write_text(
        "import jax, sejax\n@jax.tree_util.register_dataclass\n"
        "class Padded(sejax.StrategicNashQ): local = False"
    )
    sweep = functools.partial(in_a_new_process, **variables)
    flag = "--learner=padded.Padded"
    cold, log = sweep("cold", flag)
    assert hit not in log
    warm, log = sweep("warm", flag)
    assert hit in log
    for path in Path("cache").glob("*-cache"):
        path.write_bytes(path.read_bytes()[:100])
    damaged, log = sweep("damaged", flag)
    assert hit not in log
    assert "cache entry" not in log + Path("damaged/sweep.json").read_text()
    repaired, log = sweep("repaired", flag)
    assert hit in log
    np.testing.assert_array_equal([warm, damaged, repaired], [cold] * 3)


def test_a_folder_keeps_the_games_warnings_and_not_those_of_jaxs_cache(tmp_path, monkeypatch):
    def fill_up(*_):
        raise OSError("the disk is full")

    def family(key):
        warnings.warn("a doubtful game", stacklevel=1)
        return sejax.games.matrix(payoffs=jax.random.uniform(key, (2, 1)) + 0.4321)

    monkeypatch.setattr("jax._src.compilation_cache.put_executable_and_time", fill_up)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    # Every compilation seems to take a second, which makes it worth keeping.
    monkeypatch.setattr("jax._src.compiler.time", SimpleNamespace(monotonic=count().__next__))
    with pytest.warns(UserWarning) as shown:
        (runs,) = sejax.run_sweep(games=family, learners="iql", episodes=2, out=tmp_path / "out")
    assert any("the disk is full" in str(warning.message) for warning in shown)
    assert [warning["text"] for warning in runs.record["warnings"]] == ["family: a doubtful game"]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="Windows has no such permissions")
@pytest.mark.parametrize("open_to_all", ["shared", "shared/cache"])
def test_no_cache_is_used_where_another_user_can_write(command, tmp_path, open_to_all):
    (cache := tmp_path / "shared/cache").mkdir(parents=True)
    (tmp_path / open_to_all).chmod(0o777)
    flags = "--game=tree:depth=2", "--learner=iql", "--episodes=7", "--out", tmp_path / "out"
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(cache))
    try:
        printed = command("sweep", *flags)
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
    assert f"another user can write to {tmp_path / open_to_all}" in printed
    assert not list(cache.iterdir())


CHANGES = {
    "jax_threefry_partitionable": False,
    "jax_legacy_random_uniform": False,
    "jax_random_normal_mode": "high",
}
TREES = "sweep", "--game=tree:depth=3", "--learner=iql", "--episodes=30", "--out"


@pytest.mark.parametrize("name", [name for name in CHANGES if name in jax.config.values])
@pytest.mark.parametrize("is_recorded", [True, False], ids=["recorded", "unknown to the folder"])
def test_other_random_numbers_are_refused(command, tmp_path, name, is_recorded):
    command(*TREES, tmp_path, "--instances=2")
    if not is_recorded:
        manifest = json.loads((tmp_path / "sweep.json").read_text())
        del manifest["pairs"][0]["jax_settings"]
        manifest["pairs"][0]["game_definition"]["jax"] = None
        (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    first, before = sejax.load_results(tmp_path).instance("tree:depth=3"), jax.config.values[name]
    jax.config.update(name, CHANGES[name])
    try:
        if is_recorded:
            assert name.upper() in command(*TREES, tmp_path, "--instances=3", status=2)
            again = sejax.load_results(tmp_path).instance("tree:depth=3")
            np.testing.assert_array_equal(again.rewards, first.rewards)
        elif "normal" not in name:  # a tree draws no normal number
            assert "comes out differently" in command(*TREES, tmp_path, "--instances=3", status=2)
    finally:
        jax.config.update(name, before)


def test_the_default_cache_drops_its_oldest_entries(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("sejax._support.cache._MOST_BYTES", 25)
    (folder := tmp_path / "sejax/compiled").mkdir(parents=True)
    for age, name in enumerate(["new-cache", "old-cache", "oldest-cache", "notes"]):
        (folder / name).write_text("ten bytes.")
        os.utime(folder / name, (0, 1000 - age))
    with compilation_cache(pytest.fail):
        assert jax.config.values["jax_compilation_cache_dir"] == str(folder)
    assert jax.config.values["jax_compilation_cache_dir"] is None
    assert {path.name for path in folder.iterdir()} == {"new-cache", "old-cache", "notes"}
