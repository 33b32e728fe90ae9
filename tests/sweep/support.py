"""What the sweep and report tests share."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import hypothesis
import hypothesis.configuration
import numpy as np
import psutil

from sejax.sweep import pairs, user_code
from sejax.sweep.results import load_results
from sejax.sweep.runs import CURVES
from sejax.sweep.spec import make_spec

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
QUICK = hypothesis.settings(max_examples=40, derandomize=True, deadline=None, database=None)

# Written by release 0.1.0 from format1.toml. Never regenerate it: add a folder for a new format.
FORMAT_1 = HERE / "format1"
FORMAT_2 = HERE / "format2"  # from format2.toml, with the payoffs 0, 2, 8 and 4 in payoffs.txt
FORMAT_3 = HERE / "format3"  # from format3.toml

GAMES = ["decoy:decoys=2,size=3", "own.gated"]
LEARNERS = ["strategic_nash_q", "strategic_nash_q:bonus=0.25"]
SWEEP = [
    *(f"--game={game}" for game in GAMES),
    *(f"--learner={learner}" for learner in LEARNERS),
    *("--instances=3", "--seeds=2", "--episodes=62", "--eval-every=4", "--tolerance=0.01"),
    *("--batch-size=4", "--workers=1"),
]
# The same with numbers for both bonuses, so that the learners share their programs.
NUMERIC_SWEEP = [f"{flag}:bonus=0" if flag.endswith("nash_q") else flag for flag in SWEEP]


def make_pairs(budget=10**9, **settings):
    """A sweep's specification and its checked pairs, without running it."""
    spec = make_spec(**settings)
    with user_code.importing_afresh(spec.folders):
        return spec, pairs.make_pairs(spec, budget, "cpu")


def environment(**changes):
    search = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    return {**os.environ, "PYTHONPATH": search, **changes}


def start(*arguments, **changes):
    """The real command, in the folder that holds `own.py`."""
    return start_python("-m", "sejax", *arguments, **changes)


def start_python(*arguments, **changes):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=HERE,
        env=environment(**changes),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process, status=0):
    try:
        stdout, stderr = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == status, stderr
    assert "Traceback" not in stderr
    assert not re.search(r"sejax.*\.py:\d+: \w*Warning", stderr), stderr
    return stdout, stderr


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


def has_ended(process_id):
    try:
        return psutil.Process(process_id).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def snapshot(folder, pattern="*"):
    """Each file's identity and content. A file that is written again gets another inode."""
    files = (path for path in folder.rglob(pattern) if path.is_file() and path.name != ".lock")
    return {
        path: (path.stat().st_ino, path.stat().st_mtime_ns, path.read_bytes()) for path in files
    }


def assert_same_results(folder, expected):
    for table in ("runs.csv", "curves.csv"):
        assert (folder / table).read_bytes() == (expected / table).read_bytes()
    for name in CURVES:
        actual = load_results(folder).array(name)
        assert np.isfinite(actual).all()
        np.testing.assert_array_equal(actual, load_results(expected).array(name))


class Gate:
    """Holds a sweep at its second game, so that a test can interfere at a known moment."""

    def __init__(self, folder):
        self.out, self._closed = folder / "out", folder / "closed"
        self._closed.touch()
        self.environment = {"GATE": str(folder)}

    def held_process(self):
        """Wait until a process is held and a batch is stored, and return that process's id."""
        marker = wait_for(lambda: next(self.out.parent.glob("held-*"), None))
        wait_for(lambda: any(self.out.glob("batches/*.npz")))
        return int(marker.name.removeprefix("held-"))

    def open(self):
        self._closed.unlink(missing_ok=True)
