"""A signal or an error ends the process with the right status, whatever its threads are in."""

import signal

import pytest

from tests.sweep.support import finish, start, start_python

ONE_RUN = "--game=deep_sea:size=2", "--instances=1", "--episodes=1"
SCRIPT = """
import atexit, sys
atexit.register(print, "tidied")
import jax, own, sejax

notes = open(sys.argv[1] + "/notes.txt", "w")
notes.write("kept")
out = sys.argv[1] + "/out"
game, keys = sejax.games.deep_sea(size=2), jax.random.split(jax.random.key(0), 1)
"""
SWEEP = "sejax.run_sweep(games=game, learners=own.Restless(), instances=1, episodes=1, out=out)"
MAP = "sejax.parallel_map(lambda key: sejax.train(own.Restless(), game, key, episodes=1), keys)"


def signalled(process, sent):
    line = process.stdout.readline()
    process.send_signal(sent)
    assert line == "running\n", process.communicate(timeout=60)[1]
    return process


def ending(process):
    try:
        stdout, stderr = process.communicate(timeout=240)
    finally:
        process.kill()
    assert "Fatal" not in stderr
    return process.returncode, stdout, stderr


@pytest.mark.parametrize(
    ("learner", "sent", "status"),
    [("own.Restless", signal.SIGINT, 130), ("own.Endless", signal.SIGTERM, 143)],
)
def test_a_signal_ends_a_sweep_in_the_middle_of_a_long_call(tmp_path, learner, sent, status):
    sweep = signalled(start("sweep", *ONE_RUN, "--learner", learner, "--out", tmp_path), sent)
    assert "Repeat the command to resume" in finish(sweep, status)[1]


def test_a_signal_ends_a_sweep_whose_main_thread_is_in_native_code(tmp_path):
    sweep = signalled(start("sweep", "--game=own.stuck", "--out", tmp_path), signal.SIGTERM)
    assert "terminated" in finish(sweep, 143)[1]


def test_a_failed_write_ends_a_sweep_in_the_middle_of_a_long_call(tmp_path):
    flags = *ONE_RUN, "--learner=own.Restless", "--learner=own.Late", "--workers=2"
    sweep = start("sweep", *flags, "--out", tmp_path / "out", GATE=str(tmp_path))
    line = sweep.stdout.readline()
    (tmp_path / "out" / "batches").touch()  # a file, where a folder is needed
    (tmp_path / "open").touch()
    assert "Repeat the command to resume" in finish(sweep, 1)[1]
    assert line == "running\n"


@pytest.mark.parametrize(
    "call", [SWEEP, pytest.param(MAP, marks=pytest.mark.slow)], ids=["sweep", "map"]
)
def test_ctrl_c_ends_a_script_and_loses_nothing(tmp_path, call):
    script = signalled(start_python("-c", SCRIPT + call, tmp_path), signal.SIGINT)
    status, stdout, stderr = ending(script)
    assert (status, stdout) == (-signal.SIGINT, "tidied\n"), stderr
    assert (tmp_path / "notes.txt").read_text() == "kept"


@pytest.mark.slow
def test_a_script_that_catches_ctrl_c_waits_for_its_call_until_the_next(tmp_path):
    caught = f"try:\n    {SWEEP}\nexcept KeyboardInterrupt:\n    pass"
    script = signalled(start_python("-c", SCRIPT + caught, tmp_path), signal.SIGINT)
    assert any("waiting for calls that still run" in line for line in script.stderr)
    script.send_signal(signal.SIGINT)
    assert ending(script)[0] == -signal.SIGINT
